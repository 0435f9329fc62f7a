import wave

import av
import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import read_planes
from rrvq_common.sources.opening import open_video
from support.structures import FRAMES, coded, packets_of, pictures_of, unit_rows, without


def read(folder, data):
    (folder / "no:suffix").write_bytes(data)
    with open_video(str(folder / "no:suffix")) as video:
        return list(video)


@pytest.mark.parametrize("container", ["mpegts", "matroska"])
@pytest.mark.parametrize("structure", ["pyramid", "mpeg2", "hevc"])
def test_pictures_equal_a_plain_decode(tmp_path, structure, container):
    pictures = read(tmp_path, coded(structure, container))
    with av.open(str(tmp_path / "no:suffix")) as plain:
        expected = [frame.to_ndarray().ravel() for frame in plain.decode()]
    for picture, pixels in zip(pictures, expected, strict=True):
        assert np.array_equal(np.concatenate(picture.planes, axis=None), pixels)
    assert {picture.duration for picture in pictures} == {3600}
    assert set(np.diff([picture.pts for picture in pictures])) == {3600}
    assert sorted(picture.coded.order for picture in pictures) == list(range(FRAMES))
    assert {picture.coded.gaps for picture in pictures} == {() if container == "mpegts" else None}
    assert {picture.kind for picture in pictures} == set("IPB")


@pytest.mark.parametrize("container", ["mpegts", "matroska"])
def test_a_file_hints_at_its_length(tmp_path, container):
    (tmp_path / "file").write_bytes(coded("pyramid", container))
    with open_video(str(tmp_path / "file")) as video:
        assert video.frame_count == FRAMES


def test_a_lost_pes_header_costs_only_its_own_time_stamp():
    data = coded("sliced")
    sent = {picture.coded.order: picture.pts for picture in pictures_of(data)}
    received = {p.coded.order: p for p in pictures_of(without(data, unit_rows(data, 4)[:1]))}
    assert {order: picture.pts for order, picture in received.items()} == sent | {4: None}
    assert [order for order, picture in received.items() if picture.coded.gaps] == [3]


def test_a_change_of_codec_is_followed(tmp_path):
    codecs = [p.coded.codec for p in read(tmp_path, coded("mpeg2") + coded("sliced"))]
    assert codecs == ["mpeg2video"] * FRAMES + ["h264"] * FRAMES


@pytest.mark.parametrize("container", ["mpegts", "matroska"])
def test_a_truncated_file_is_read_as_far_as_it_goes(tmp_path, container):
    data = coded("sliced", container)
    assert FRAMES // 4 < len(read(tmp_path, data[: len(data) // 2])) < FRAMES


def write_audio(path):
    with wave.open(str(path), "wb") as out:
        out.setparams((1, 2, 8000, 0, "NONE", ""))
        out.writeframes(bytes(8000))


def write_scrambled(path):
    packets = packets_of(coded("sliced")).copy()
    packets[packets[:, 1] & 0x1F == 1, 3] |= 0x80
    path.write_bytes(packets.tobytes())


UNUSABLE = {
    "no such file": lambda path: None,
    "is a folder": lambda path: path.mkdir(),
    "is empty": lambda path: path.touch(),
    "not a video": lambda path: path.write_text("Dear reader,\n" * 500),
    "no video stream": write_audio,
    "encrypted": write_scrambled,
    "no packets": lambda path: path.write_bytes(coded("sliced")[: 3 * 188] * 9),
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_an_unusable_source_names_its_cause(tmp_path, cause):
    UNUSABLE[cause](tmp_path / "input.txt")
    with pytest.raises(RrvqError, match=cause):
        open_video(str(tmp_path / "input.txt"))


@pytest.mark.parametrize(
    ("name", "bit_depth", "chroma_shape"),
    [
        ("yuv420p", 8, (9, 17)),
        ("yuv422p10le", 10, (18, 17)),
        ("nv12", 8, (9, 17)),
        ("p010le", 10, (9, 17)),
        ("yuyv422", 8, (18, 17)),
        ("gray", 8, (9, 17)),
        ("rgb24", 8, (18, 34)),
    ],
)
def test_any_pixel_format_becomes_planar_yuv(name, bit_depth, chroma_shape):
    grey = av.VideoFrame.from_ndarray(np.full((18, 34, 3), 128, np.uint8), format="rgb24")
    planes, depth = read_planes(grey.reformat(format=name))
    assert depth == bit_depth
    assert [plane.shape for plane in planes] == [(18, 34), chroma_shape, chroma_shape]
    assert all(np.allclose(plane / 2 ** (depth - 8), 127, atol=3) for plane in planes)
