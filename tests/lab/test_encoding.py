import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.sources.opening import open_video
from rrvq_lab.encoding import Setting, clip_pictures, encode, encoded
from rrvq_lab.footage import SAMPLE_NAMES, clips_in, sample_clip
from rrvq_lab.scene import scene
from support.streams import SMALL_SETTINGS

TINY = Setting(64, 48, 4, 200_000, "mpeg2video")


@pytest.mark.parametrize("name", SMALL_SETTINGS)
def test_encoding_is_as_set_and_reproducible(tmp_path, name):
    setting = replace(SMALL_SETTINGS[name], width=176, height=144, frames=20)
    first, second = tmp_path / "a.ts", tmp_path / "b.ts"
    for target in (first, second):
        encode(sample_clip("carphone_pristine"), target, setting)
    assert first.read_bytes() == second.read_bytes()
    with open_video(str(first)) as video:
        pictures = list(video)
    assert [picture.luma.shape for picture in pictures] == [(144, 176)] * 20
    assert [picture.kind for picture in pictures].count("I") == 2


@pytest.mark.parametrize(
    ("length", "order"), [(1, [0] * 5), (2, [0, 1, 0, 1, 0]), (4, [0, 1, 2, 3, 2, 1, 0, 1])]
)
def test_a_short_clip_plays_to_and_fro(tmp_path, length, order):
    greys = b"".join(b"FRAME\n" + bytes([40 * (n + 1)]) * 72 * 64 for n in range(length))
    (clip := tmp_path / "clip.y4m").write_bytes(b"YUV4MPEG2 W64 H48 F25:1\n" + greys)
    pictures = clip_pictures(clip, replace(TINY, frames=len(order)))
    assert [round(picture.mean() / 40) - 1 for picture in pictures] == order


def test_the_cache_goes_by_content_and_setting(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    clip = shutil.copy(sample_clip("bikes"), tmp_path / "clip.mp4")
    with ThreadPoolExecutor(3) as pool:
        (path,) = set(pool.map(encoded, [clip] * 3, [TINY] * 3))
    assert list(path.parent.iterdir()) == [path] and path.is_relative_to(tmp_path)
    inode = path.stat().st_ino
    assert encoded(sample_clip("bikes"), TINY).stat().st_ino == inode
    assert encoded(clip, replace(TINY, gop=2)) != path
    shutil.copy(sample_clip("carphone_pristine"), clip)
    assert encoded(clip, TINY) != path


def test_a_failure_keeps_the_old_target(tmp_path):
    (target := tmp_path / "old.ts").write_text("old")
    with pytest.raises(RrvqError, match="no such file"):
        encode(tmp_path / "absent.mp4", target, TINY)
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "old"


def test_the_scene_moves_and_repeats():
    pictures = np.array(list(scene(176, 144, 3)))
    assert pictures.shape == (3, 216, 176)
    assert np.array_equal(pictures, list(scene(176, 144, 3)))
    assert (pictures[0] != pictures[2]).mean() > 0.2


def test_clips_are_found(tmp_path):
    assert set(map(sample_clip, SAMPLE_NAMES)) <= set(clips_in(sample_clip().parent))
    for name in ("notes.txt", "._b.mp4"):
        (tmp_path / name).touch()
    with pytest.raises(RrvqError, match="no video files"):
        clips_in(tmp_path)
