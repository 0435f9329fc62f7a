"""Streams that are legal but unusual: film grain, few timestamps, repeats, crops, two frames."""

import io

import av
import numpy as np
import pytest

from rrvq_common.reference.announcement import pack, unpack
from rrvq_common.reference.digest import digest
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_headend.channels.announcing import announce
from rrvq_headend.channels.extraction import PixelExtractor
from rrvq_lab import api
from rrvq_lab.impair.packetising import cut, video_packets
from rrvq_lab.rig.truth import block_mse
from rrvq_receiver.client.link import Link
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure as measure_alone
from rrvq_receiver.tracking.tracker import Tracker
from support.broadcast import decoded
from support.captures import pcap, udp
from support.listening import rtp
from support.measuring import measure
from support.muxing import (
    encoded,
    remuxed,
    stamped_only,
    telecined,
    transport,
    units_of,
    with_grain,
)
from support.structures import coded, pictures_of, unit_rows, without

CODECS = ["h264", "hevc", "mpeg2video"]


@pytest.fixture
def saved(tmp_path):
    def save(data):
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        path.write_bytes(data)
        return path

    return save


def statuses(sent, received):
    return [row["status"] for row in api.compare(sent, received).frames]


def alone(path):
    frames = []
    with open_video(str(path), motion=True) as video:
        measure_alone(video, Link(None, ""), 0, OutputPaths(), lambda _, new: frames.extend(new))
    return frames


def digests(pictures):
    return [digest(picture.planes) for picture in pictures]


def by_ffmpeg(data, **options):
    with av.open(io.BytesIO(data)) as container:
        container.streams.video[0].codec_context.options = options
        return [frame.to_ndarray()[: frame.height] for frame in container.decode(video=0)]


def not_references(codec, units):
    """The places in decoding order of the pictures that no other is predicted from."""
    if codec == "mpeg2video":
        return [n for n, u in enumerate(units) if u.frame < max(e.frame for e in units[: n + 1])]
    start = b"\0\0\1\x01" if codec == "h264" else b"\0\0\1\0\1"
    return [n for n, unit in enumerate(units) if start in unit.data]


@pytest.mark.parametrize("container", ["mpegts", "matroska", "mp4"])
@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_film_grain_is_left_out(saved, codec, container):
    plain = encoded(codec, "open-gop=1")
    data = transport(codec, [with_grain(codec, unit) for unit in units_of(plain)])
    assert not np.array_equal(by_ffmpeg(data)[5], by_ffmpeg(plain)[5])
    pictures = decoded(saved(data if container == "mpegts" else remuxed(data, container)))
    assert digests(pictures) == digests(pictures_of(plain))
    assert all(picture.grain for picture in pictures)


def test_film_grain_is_left_out_of_av1(saved):
    data = encoded("av1", "film-grain=30", frames=4, container="matroska")
    pictures = decoded(saved(data))
    assert pictures[0].grain and not np.array_equal(pictures[0].luma, by_ffmpeg(data)[0])


def test_a_late_home_is_intact_despite_film_grain(saved):
    units = [with_grain("hevc", unit) for unit in units_of(encoded("hevc", "open-gop=1"))]
    found = statuses(saved(transport("hevc", units)), saved(transport("hevc", units, range(20))))
    assert set(found) == {"intact"} and len(found) >= 36


@pytest.mark.parametrize("codec", CODECS)
def test_with_few_timestamps_the_right_frames_are_missing(saved, codec):
    units = units_of(encoded(codec))
    lost = not_references(codec, units)[8:30:5]
    units = stamped_only(units, lambda unit: unit.key)
    sent, received = saved(transport(codec, units)), saved(transport(codec, units, lost))
    missing = [n in {units[order].frame for order in lost} for n in range(72)]
    assert statuses(sent, received) == ["missing" if each else "intact" for each in missing]
    assert [not frame.fresh for frame in alone(received)] == missing


@pytest.mark.parametrize("container", ["mpegts", "matroska", "mp4"])
@pytest.mark.parametrize("cadence", [(3, 2), (4, 6)], ids=str)
@pytest.mark.parametrize("codec", CODECS)
def test_repeated_fields_lengthen_a_picture(saved, codec, cadence, container):
    units, times = telecined(codec, cadence)
    data = transport(codec, units)
    pictures = decoded(saved(data if container == "mpegts" else remuxed(data, container)))
    assert [picture.duration for picture in pictures] == pytest.approx(np.diff(times), abs=1)


@pytest.mark.parametrize("codec", CODECS)
def test_repeated_fields_invent_no_frames(saved, codec):
    units, times = telecined(codec, (2, 3))
    lost = not_references(codec, units)[10:16]
    sent, received = saved(transport(codec, units)), saved(transport(codec, units, lost))
    missing = [n in {units[order].frame for order in lost} for n in range(72)]
    assert statuses(sent, received) == ["missing" if each else "intact" for each in missing]
    assert [not frame.fresh for frame in alone(received)] == missing
    frames = alone(sent)
    assert "freeze" not in {frame.cause for frame in frames}
    assert [90_000 * f.time_s + times[0] for f in frames] == pytest.approx(times[:-1], abs=40)


@pytest.mark.parametrize("first", [11, 12, 13])
def test_a_long_gap_in_film_holds_as_many_frames_as_were_lost(saved, first):
    units, _ = telecined("mpeg2video", (2, 3))
    lost = [n for n, unit in enumerate(units) if first <= unit.frame < 34]
    assert len(alone(saved(transport("mpeg2video", units, lost)))) == 72


def test_a_second_of_film_is_announced_in_one_small_message():
    units, times = telecined("h264", (3, 2))
    extract = PixelExtractor(Scheme.for_channel("test", "default"))
    frames = [frame for frame, _ in announce(pictures_of(transport("h264", units)), extract)][:24]
    message = pack(frames)
    assert [frame.duration for frame in unpack(message)] == pytest.approx(
        np.diff(times[:25]), abs=1
    )
    assert message.duration == 3754 and 8 * message.ByteSize() < 2000


def cropped(structure, left, top, right=0, bottom=0):
    codec = "hevc" if structure == "hevc" else "h264"
    window = f"crop_left={left}:crop_top={top}:crop_right={right}:crop_bottom={bottom}"
    return transport(codec, units_of(coded(structure), f"{codec}_metadata={window}"))


@pytest.mark.parametrize("container", ["mpegts", "mp4"])
@pytest.mark.parametrize("crop", [(2, 0, 0, 0), (22, 12, 6, 4), (64, 36, 0, 20)], ids=str)
@pytest.mark.parametrize("structure", ["sliced", "mbaff", "hevc"])
def test_pictures_are_cropped_as_the_stream_says(saved, structure, crop, container):
    data, (left, top, right, bottom) = cropped(structure, *crop), crop
    pictures = decoded(saved(data if container == "mpegts" else remuxed(data, container)))
    expected = [
        digest(
            plane[top // n : (192 - bottom) // n, left // n : (320 - right) // n]
            for plane, n in zip(whole.planes, (1, 2, 2), strict=True)
        )
        for whole in pictures_of(coded(structure))
    ]
    assert digests(pictures) == expected
    assert {picture.crop for picture in pictures} == {crop}


def tracks(data):
    tracker, pictures = Tracker(), pictures_of(data)
    found = [t for n, p in enumerate(pictures) for t in tracker.push(n, p, intact=False)]
    return sorted(found + tracker.flush(), key=lambda track: track.frame)


def with_hole(data):
    rows = unit_rows(data, 1)
    return without(data, rows[len(rows) * 6 // 10 :][:2])


@pytest.mark.parametrize("structure", ["sliced", "mbaff", "hevc"])
def test_marks_and_vectors_move_with_the_crop(structure):
    whole, moved = (tracks(with_hole(cropped(structure, *c))) for c in ((0, 0), (48, 32, 32)))
    assert any(track.marks.any() for track in whole)
    for theirs, ours in zip(whole, moved, strict=True):
        np.testing.assert_allclose(ours.lost, theirs.lost[2:, 3:-2], atol=0.05)
        np.testing.assert_allclose(ours.marks, theirs.marks[2:, 3:-2], atol=0.05)
        if theirs.motion:
            np.testing.assert_array_equal(ours.motion.vectors, theirs.motion.vectors[:, 2:, 3:-2])


def test_marks_find_the_damage_in_a_picture_cropped_off_the_grid():
    data = cropped("sliced", 38, 42)
    sent, received = pictures_of(data), pictures_of(with_hole(data))
    truth = np.array([block_mse(a.luma, b.luma, 16) for a, b in zip(sent, received, strict=True)])
    marked = np.array([track.marks >= 0.5 for track in tracks(with_hole(data))])
    assert truth[marked].sum() > 0.95 * truth.sum() > 0 and marked.mean() < 0.25


def test_maps_are_as_good_for_a_picture_cropped_off_the_grid(saved):
    def map_r(data):
        run = measure(saved(data), saved(with_hole(data)))
        pairs = zip(pictures_of(data), pictures_of(with_hole(data)), strict=True)
        truth = [block_mse(a.luma, b.luma, run.block) for a, b in pairs]
        return np.corrcoef(run.maps.ravel(), np.ravel(truth))[0, 1]

    found = map_r(cropped("sliced", 38, 42)), map_r(cropped("sliced", 0, 0))
    assert found[0] > found[1] - 0.05


def tiny(codec, frames):
    """So few bytes that each picture fits one transport packet."""
    units = units_of(
        encoded(
            codec,
            "qp=51:info=0" if codec == "hevc" else "qp=51",
            b_frames=0,
            frames=30,
            size=(32, 32),
            rate=25,
        ),
        "filter_units=remove_types=6" if codec == "h264" else "null",
    )
    return transport(codec, units[:frames])


FORMS = {
    "ts": lambda data: data,
    "m2ts": lambda data: b"".join(bytes(4) + packet for packet in cut(data, 188)),
    "udp": lambda data: pcap(udp(cut(data))),
    "rtp": lambda data: pcap(udp(rtp(cut(data)))),
}


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("codec", CODECS)
def test_a_frame_or_two_in_a_few_packets_are_a_video(saved, codec, form, frames):
    assert len(decoded(saved(FORMS[form](tiny(codec, frames))))) == frames


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("container", ["mpegts", "mp4", "matroska", "mpeg"])
@pytest.mark.parametrize("codec", ["h264", "mpeg2video"])
def test_a_frame_or_two_are_measured(saved, codec, container, frames):
    path = saved(encoded(codec, frames=frames, container=container, size=(64, 48), rate=25))
    assert [picture.duration for picture in decoded(path)] == [3600] * frames
    assert statuses(path, path) == ["intact"] * frames


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_a_frame_or_two_directly_in_rtp_are_a_video(saved, codec):
    data = transport(codec, units_of(encoded(codec, b_frames=0))[:2])
    assert len(decoded(saved(pcap(udp(video_packets(data)))))) == 2
