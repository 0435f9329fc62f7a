from dataclasses import replace
from functools import cache

import pytest

from rrvq_common.decode.stamping import LIVE_WAIT_S, with_timestamps
from rrvq_common.media.picture import SignalLoss
from support.muxing import encoded, field_coded, stamped_only, telecined, transport, units_of
from support.structures import pictures_of

STREAMS = {
    "pyramid": lambda: ("h264", units_of(encoded("h264", "b-pyramid=normal"))),
    "open": lambda: ("h264", units_of(encoded("h264", "open-gop=1"))),
    "frame numbers": lambda: ("h264", units_of(encoded("h264", b_frames=0))),
    "bottom first": lambda: ("h264", units_of(encoded("h264", "interlaced=1:bff=1", b_frames=2))),
    "fields 0": lambda: ("h264", field_coded(0)),
    "fields 1": lambda: ("h264", field_coded(1)),
    "fields 2": lambda: ("h264", field_coded(2)),
    "hevc": lambda: ("hevc", units_of(encoded("hevc", b_frames=7))),
    "hevc closed": lambda: ("hevc", units_of(encoded("hevc", "open-gop=0"))),
    "no rate": lambda: ("hevc", units_of(encoded("hevc", "vui-timing-info=0"))),
    "mpeg2": lambda: ("mpeg2video", units_of(encoded("mpeg2video", b_frames=2))),
    "film": lambda: ("mpeg2video", telecined("mpeg2video", (3, 2))[0]),
}
SPARSE = {"keys": lambda unit: unit.key, "sevenths": lambda unit: unit.frame % 7 == 0}


@cache
def stream(name):
    return STREAMS[name]()


def sparse(name, keep, lost=()):
    codec, units = stream(name)
    return pictures_of(transport(codec, stamped_only(units, keep), lost))


def assert_times_true(name, keep, lost=()):
    true = [picture.pts for picture in pictures_of(transport(*stream(name), lost))]
    pictures = sparse(name, keep, lost)
    assert sum(picture.pts is None for picture in pictures) > len(true) / 2
    found = [picture.pts for picture in with_timestamps(pictures, live=False)]
    # Film's fields last no whole number of ticks.
    assert found == pytest.approx(true, abs=20 * (name == "film"))


@pytest.mark.parametrize("keep", SPARSE)
@pytest.mark.parametrize("name", STREAMS)
def test_every_picture_gets_its_time(name, keep):
    assert_times_true(name, SPARSE[keep])


@pytest.mark.parametrize("lost", [range(2, 3), range(6, 9), range(16, 22), range(8, 30)], ids=str)
@pytest.mark.parametrize("name", [name for name in STREAMS if name != "no rate"])
def test_and_after_a_loss(name, lost):
    if name.startswith("fields"):
        lost = range(2 * lost.start, 2 * lost.stop)
    assert_times_true(name, SPARSE["sevenths"], lost)


@pytest.mark.parametrize("name", ["pyramid", "frame numbers", "hevc", "mpeg2"])
def test_a_key_pictures_timestamp_is_enough_to_place_a_lost_one(name):
    assert_times_true(name, SPARSE["keys"], range(15, 21))


def test_pictures_before_the_first_timestamp():
    assert_times_true("pyramid", lambda unit: unit.frame == 30)


def delays(events, *, live=True):
    """How many further events were taken before each came out."""
    taken = []
    counted = (taken.append(event) or event for event in events)
    return [len(taken) - 1 - n for n, _ in enumerate(with_timestamps(counted, live=live))]


def test_a_whole_stream_waits_only_for_its_second_timestamp():
    found = delays(sparse("pyramid", SPARSE["keys"]))
    assert found[1] == 17 and not any(found[18:])


def test_without_timestamps_none_are_made_up_and_the_wait_ends():
    pictures = sparse("pyramid", lambda _: False)
    assert {picture.pts for picture in with_timestamps(pictures, live=True)} == {None}
    found = delays(pictures)
    assert max(found) == 50 * LIVE_WAIT_S and found[-1] == found[-20] == 0


def test_a_loss_of_signal_overtakes_no_picture():
    events = [*sparse("pyramid", SPARSE["keys"])[:5], SignalLoss(0, 1)]
    *pictures, loss = with_timestamps(events, live=True)
    assert loss is events[-1]
    assert [picture.pts - events[0].pts for picture in pictures] == [0, 1800, 3600, 5400, 7200]


@pytest.mark.parametrize("shift", [2**33 - 270_000, -90_000])
def test_timestamps_wrap_or_jump(shift):
    codec, units = stream("pyramid")
    moved = [replace(u, pts=u.pts + shift * (shift > 0 or u.frame >= 18) + 150_000) for u in units]
    pictures = pictures_of(transport(codec, stamped_only(moved, SPARSE["keys"])))
    found = [picture.pts % 2**33 for picture in with_timestamps(pictures, live=False)]
    assert found == [unit.pts % 2**33 for unit in sorted(moved, key=lambda unit: unit.frame)]
