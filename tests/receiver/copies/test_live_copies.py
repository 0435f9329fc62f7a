"""Live copies on a simulated clock, two seconds behind their headend."""

from dataclasses import replace

import pytest

from rrvq_common.results.origin import Reception
from rrvq_lab.copying import on_screen, write_copy
from rrvq_lab.encoding import encoded
from rrvq_lab.footage import sample_clip
from support.broadcast import FPS, START_S, Broadcast, arriving, decoded
from support.copies import REFERENCE, through

LIVE = replace(REFERENCE, frames=250, fps=FPS, gop=FPS, b_frames=0, bit_rate=200_000)
DELAY_S = 2


@pytest.fixture(scope="module")
def channel():
    return decoded(encoded(sample_clip("bikes"), LIVE))


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    """The pictures of a transcode and of a capture, by their files' endings."""
    folder = tmp_path_factory.mktemp("copies")
    sent = list(on_screen(encoded(sample_clip("bikes"), LIVE)))
    small = through(sent, "scale=160:112")
    return {end: decoded(write_copy(small, folder / f"copy.{end}", LIVE)) for end in ("ts", "y4m")}


@pytest.fixture
def broadcast(monkeypatch):
    broadcast = Broadcast(monkeypatch, copy=True)
    yield broadcast
    broadcast.stop_headend()


def without(arrivals, start_s, end_s):
    return [each for each in arrivals if not start_s <= each[0] < end_s]


def seconds_that_are(broadcast, outcome):
    return [s.start - START_S for s in broadcast.seconds if s.outcome == outcome]


def test_a_dark_home_is_blamed_for_just_that_time(broadcast, channel, copies):
    broadcast.start_headend(arriving(channel))
    broadcast.receive(without(arriving(copies["ts"], DELAY_S), 13, 17))
    assert broadcast.statuses()[-3:] == ["similar", "missing", "similar"]
    assert broadcast.count("missing") == 4 * FPS and broadcast.count("unmeasured") <= 8 * FPS
    assert seconds_that_are(broadcast, "errored") == [13, 14, 15, 16]
    assert "no_signal" in broadcast.causes() and broadcast.longest_backlog_s < 3


@pytest.mark.parametrize("kind", ["ts", "y4m"])
def test_dead_air_is_upstream_though_a_box_holds_its_picture(kind, broadcast, channel, copies):
    broadcast.start_headend(without(arriving(channel), 12, 16))
    home = arriving(copies[kind], DELAY_S)
    if kind == "ts":
        home = without(home, 14, 18)
    else:
        held = home[12 * FPS - 1][1]
        home = [(at, replace(held, pts=p.pts) if 14 <= at < 18 else p) for at, p in home]
    broadcast.receive(home)
    assert not seconds_that_are(broadcast, "errored")
    assert seconds_that_are(broadcast, "upstream") == [14, 15, 16, 17]
    assert broadcast.statuses()[-1] == "similar"


def test_an_outage_of_the_headends_own_input_is_nobodys_fault(broadcast, channel, copies):
    broadcast.start_headend(without(arriving(channel), 12, 16))
    broadcast.receive(arriving(copies["y4m"], DELAY_S))
    assert {second.outcome for second in broadcast.seconds} == {"clean", "no_reference"}
    assert broadcast.statuses()[-3:] == ["similar", "unmeasured", "similar"]


@pytest.mark.parametrize(("kind", "vouched"), [("ts", Reception.WHOLE), ("y4m", None)])
def test_out_of_touch_only_a_bitstream_vouches_for_itself(
    kind, vouched, broadcast, channel, copies
):
    broadcast.start_headend(arriving(channel))
    broadcast.receive(arriving(copies[kind], DELAY_S), actions=[(16, broadcast.stop_headend)])
    assert broadcast.statuses()[-2:] == ["similar", "unmeasured"]
    assert {frame.unsettled for frame in broadcast.frames[-5 * FPS :]} == {vouched}
    last = broadcast.frames[-1]
    assert last.time_s - last.channel_time_s == pytest.approx(DELAY_S, abs=0.2)
