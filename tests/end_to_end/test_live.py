"""What receivers and headends do on live channels, on a simulated clock."""

import logging
from dataclasses import replace

import pytest

from support.broadcast import FPS, START_S, Broadcast, arriving, decoded, tiny_stream
from support.measuring import damaged

SETTING = {"clip": "bikes", "width": 128, "height": 96, "frames": 240, "fps": FPS, "gop": 10}
BLAME = {"transmission", "freeze", "no_signal"}


@pytest.fixture(scope="module")
def sent():
    return arriving(decoded(tiny_stream(**SETTING)))


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    path = damaged(tiny_stream(**SETTING), tmp_path_factory.mktemp("lossy"), 3)
    return arriving([picture for picture in decoded(path) if picture.pts is not None])


@pytest.fixture
def air(monkeypatch):
    broadcast = Broadcast(monkeypatch)
    yield broadcast
    broadcast.stop_headend()


def later(arrivals, delay_s):
    return [(time_s + delay_s, picture) for time_s, picture in arrivals]


@pytest.mark.parametrize("delay_s", [-8, 0, 60])
def test_a_receiver_ahead_or_behind_is_measured(air, sent, delay_s, caplog):
    filler = later(sent[100:], -10)
    rest = [pair for lap in range(5) for pair in later(filler, 20 + 14 * lap)]
    air.start_headend(later(sent[:100], 10) + rest)
    air.receive(later(sent[:100], 10 + delay_s), since_s=10 + delay_s)
    assert air.runs() == [("intact", 100)]
    assert air.frames[0].time_s == pytest.approx(START_S + 10 + delay_s)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_the_headend_forgets_old_frames(air, sent):
    air.start_headend([pair for lap in range(5) for pair in later(sent, 24 * lap)])
    air._run_to(120)
    archive = air._feed.archive
    assert 60 * FPS < archive.end - archive.announced(0, 1)[0].frame <= 90 * FPS
    assert archive.projections(0) is None


@pytest.mark.parametrize("end", [80, 150, 153])
def test_an_outage_is_measured_and_written_while_it_lasts(air, sent, end):
    air.start_headend(sent)
    air.receive(sent[:50] + sent[end:200])
    assert air.runs()[:2] == [("intact", 50), ("missing", end - 50)]
    assert [frame.frame for frame in air.frames] == list(range(200))
    assert air.seconds[6].cause == "no_signal" and air.seconds[6].estimate.mse > 0
    assert end < 150 or air.written_s[6] < end / FPS


def test_a_sender_that_never_starts_is_an_outage_once_the_headend_is_steady(air, sent):
    air.start_headend(sent + later(sent, 24))
    air.receive([], until_s=20)
    assert air.statuses() == ["unmeasured", "missing"]
    assert air.causes() == {"no_signal"}
    assert [second.start - START_S for second in air.seconds] == list(range(len(air.seconds)))


@pytest.mark.parametrize(("delay_s", "pause_s"), [(0, 3), (0, 12), (6, 12), (20, 4)])
def test_a_restart_of_the_encoder_blames_no_home(air, sent, delay_s, pause_s):
    again = [(s, replace(picture, pts=picture.pts - 900_000)) for s, picture in sent[100:200]]
    both = sent[:100] + later(again, pause_s)
    air.start_headend(both)
    air.receive(later(both, delay_s), since_s=delay_s)
    assert air.statuses() == ["intact", "unmeasured", "intact"]
    assert air.count("intact") == 200
    measured = [second for second in air.seconds if not second.unmeasured_frames]
    # The clip by itself reaches 0.05.
    assert max(second.metrics["borer_jerkiness"] for second in measured) < 0.06


def test_a_home_may_come_back_a_gop_after_the_encoder(air, sent):
    air.start_headend(sent[:90] + later(sent[90:200], 5))
    air.receive(sent[:90] + later(sent[105:200], 5))
    assert air.statuses() == ["intact", "unmeasured", "intact"]


@pytest.mark.parametrize("delay_s", [0, 20])
@pytest.mark.parametrize("fault", ["absent", "damaged"])
def test_faults_in_the_headends_own_input_blame_no_home(air, sent, lossy, fault, delay_s):
    air.start_headend(lossy if fault == "damaged" else sent[:55] + sent[123:])
    air.receive(later(sent, delay_s), since_s=delay_s)
    assert set(air.statuses()) == {"intact", "unmeasured"} and air.statuses()[-1] == "intact"
    assert not air.causes() & BLAME
    assert len(air.frames) >= len(lossy)


def test_a_receiver_outlasts_a_restart_of_the_headend(air, sent, caplog):
    air.start_headend(sent)
    air.receive(sent, actions=[(6, air.stop_headend), (11, lambda: air.start_headend(sent[110:]))])
    assert air.statuses() == ["intact", "unmeasured", "intact"]
    assert len(air.frames) == len(sent) and not air.causes() & BLAME
    assert "without a reference" in caplog.text


def test_a_stalled_headend_is_given_up_and_found_again(air, sent, caplog):
    air.start_headend(sent)
    stall = [(s, lambda on=on: setattr(air, "stalled", on)) for s, on in ((5, True), (12, False))]
    air.receive(sent, actions=stall)
    assert "does not answer" in caplog.text
    assert air.statuses()[-1] == "intact" and set(air.statuses()) <= {"intact", "unmeasured"}
    assert len(air.frames) == len(sent)


def test_a_slow_receiver_sheds_maps_and_says_so(air, sent, lossy, caplog):
    air.start_headend(sent + later(sent, 24))
    caplog.set_level(logging.INFO)
    air.receive(lossy, work_s=lambda time_s: 0.5 if time_s < 4 else 0)
    assert "cannot keep up" in caplog.text and "caught up" in caplog.text
    assert air.count("damaged") > 0 and len(air.frames) == len(sent)


def test_a_receivers_own_overload_is_never_loss(air, sent, lossy):
    # The news of a drop comes with the next picture out of the decoder, which is still right.
    flags = [any(p.shows_loss for _, p in lossy[at : at + 4]) for at in range(len(lossy))]
    first = [flag and not before for before, flag in zip([False, *flags], flags, strict=False)]
    air.start_headend(sent)
    air.receive([(s, replace(p, overloaded=f)) for (s, p), f in zip(lossy, first, strict=True)])
    assert set(air.statuses()) == {"intact", "unmeasured"} and not air.causes() & BLAME


def test_another_channel_with_later_timestamps_does_not_hold_the_receiver_up(air, sent, caplog):
    other = decoded(tiny_stream(**SETTING | {"clip": "carphone_pristine", "frames": 60}))
    other = [replace(picture, pts=picture.pts + 300 * 90_000) for picture in other]
    air.start_headend(sent + later(sent, 24))
    air.receive(sent[:50] + arriving(other, 5))
    assert air.runs() == [("intact", 50), ("unmeasured", 60)]
    assert air.longest_backlog_s < 15
    assert "not the reference's stream" in caplog.text
