"""Encodes clips as a broadcaster would: transport streams with short GOPs and a capped rate."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, cycle, islice
from pathlib import Path

import av
import numpy as np
import xxhash

from rrvq_common.errors import RrvqError
from rrvq_common.sources.opening import open_video
from rrvq_lab.files import replacing


@dataclass(frozen=True)
class Setting:
    """How a clip is encoded. `options` are the encoder's own, as pairs of name and value."""

    width: int
    height: int
    frames: int
    bit_rate: int
    encoder: str
    options: tuple[tuple[str, str], ...] = ()
    gop: int = 15
    b_frames: int = 2
    fps: int = 30


# Otherwise x264's rate control depends on the processor's instruction set.
_PORTABLE = "cpu-independent=1"
# Slices of at most 1300 bytes are about a datagram each, so a loss takes little of a picture.
SLICED_H264 = (
    ("profile", "main"),
    ("preset", "fast"),
    ("x264-params", f"slice-max-size=1300:scenecut=0:{_PORTABLE}"),
)
QUICK_H264 = (("preset", "veryfast"), ("x264-params", _PORTABLE))
# With more than one worker, x265's rate control depends on their timing.
QUICK_HEVC = (("preset", "ultrafast"), ("x265-params", "log-level=none:pools=1"))

SETTINGS = {
    "sd": Setting(704, 576, 220, 3_000_000, "libx264", SLICED_H264),
    "hd": Setting(1920, 1080, 120, 8_000_000, "libx264", QUICK_H264),
    "hevc": Setting(1280, 720, 120, 3_000_000, "libx265", QUICK_HEVC),
    "mpeg2": Setting(720, 576, 220, 4_000_000, "mpeg2video"),
}


def encode(clip: Path, target: Path, setting: Setting) -> None:
    encode_pictures(clip_pictures(clip, setting), target, setting)


def encode_pictures(pictures: Iterable[np.ndarray], target: Path, setting: Setting) -> None:
    """Encode at most `setting.frames` yuv420p pictures, each uint8 (height * 3 / 2, width)."""
    options = dict(setting.options)
    limits = {"maxrate": setting.bit_rate, "bufsize": setting.bit_rate}
    for name, value in {"g": setting.gop, "bf": setting.b_frames, **limits}.items():
        options.setdefault(name, str(value))
    with replacing(target) as file, av.open(file, "w", format="mpegts") as container:
        stream = container.add_stream(setting.encoder, rate=setting.fps, options=options)
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height = setting.width, setting.height
        stream.bit_rate = setting.bit_rate
        stream.codec_context.thread_count = 1
        for index, picture in enumerate(islice(pictures, setting.frames)):
            frame = av.VideoFrame.from_ndarray(picture, format="yuv420p")
            frame.pts, frame.time_base = index, Fraction(1, setting.fps)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def encoded(clip: Path, setting: Setting) -> Path:
    """The clip's stream from the cache, encoded first if need be. Treat it as read-only."""
    # Another PyAV has other encoders, and so gives other bytes.
    key = xxhash.xxh3_64(f"{setting} {av.__version__}".encode())
    try:
        with clip.open("rb") as file:
            while data := file.read(1 << 20):
                key.update(data)
    except OSError as error:
        raise RrvqError(f"cannot read {clip}: {error.strerror}") from None
    path = cache_folder() / f"{key.hexdigest()}.ts"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        encode(clip, path, setting)
    return path


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rrvq" / "streams"


def clip_pictures(clip: Path, setting: Setting) -> Iterator[np.ndarray]:
    """A clip's pictures, scaled and as many as the setting asks for.

    A short clip plays forwards and backwards, with no cut.
    """
    count = 0
    for picture in islice(_scaled_pictures(clip, setting), setting.frames):
        count += 1
        yield picture
    if count == setting.frames:
        return
    # Playing backwards needs every picture, so they wait on disk rather than in memory.
    with tempfile.TemporaryFile() as spool:
        spool.writelines(each.tobytes() for each in _scaled_pictures(clip, setting))
        turns = cycle(chain(range(count), range(count - 2, 0, -1)))
        for index in islice(turns, count, setting.frames):
            spool.seek(index * picture.size)
            yield np.frombuffer(spool.read(picture.size), np.uint8).reshape(picture.shape)


def _scaled_pictures(clip: Path, setting: Setting) -> Iterator[np.ndarray]:
    with open_video(str(clip)) as video:
        for picture in video:
            yield picture.frame.reformat(setting.width, setting.height, "yuv420p").to_ndarray()
