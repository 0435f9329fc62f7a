"""Wrong and stepped clocks, injected into a receiver whose headend has the true time."""

import socket
import time
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from rrvq_common.clock import Clock
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import SignalLoss
from rrvq_headend.rpc import results_service
from rrvq_headend.server import serve
from rrvq_receiver import session
from rrvq_receiver.client.connection import connect
from rrvq_receiver.client.link import Link
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.upload.outbox import Outbox
from rrvq_receiver.upload.unsynced import Unsynced
from support.broadcast import START_S, arriving, decoded, timed_events, tiny_stream
from support.guarded import eventually
from support.sample_seconds import T0, damaged

pytestmark = pytest.mark.usefixtures("brisk")


class Box:
    """A machine that booted at the true time T0, and whose clock is off by `error_s`."""

    def __init__(self, error_s):
        self.true_s = self.booted_s = T0
        self.error_s = error_s

    def clock(self):
        local_s, steady_s = lambda: self.true_s + self.error_s, lambda: self.true_s - self.booted_s
        return Clock(local_s, steady_s, boot=str(self.booted_s))

    def measure(self, clock, outbox, count):
        for _ in range(count):
            start = round(clock.steady_time(self.true_s + self.error_s) + clock.trim_s)
            outbox.add([replace(damaged(0), start=start)])
            self.true_s += 1


@pytest.fixture
def box(monkeypatch):
    box = Box(-T0)
    true_time = SimpleNamespace(time=lambda: box.true_s, thread_time=time.thread_time)
    monkeypatch.setattr(results_service, "time", true_time)
    return box


@pytest.fixture
def line(central):
    with serve({}, "127.0.0.1:0", central) as port, connect(f"127.0.0.1:{port}") as connection:
        yield connection


@contextmanager
def dead_line():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with connect(f"127.0.0.1:{unused.getsockname()[1]}") as connection:
            yield connection


def run_offline(box, local, count):
    with (
        dead_line() as dead,
        Outbox(local, "home", "one", dead, clock=(clock := box.clock())) as out,
    ):
        box.measure(clock, out, count)


def starts(store):
    return [second.start - T0 for second in store.load("home", "one")]


@pytest.mark.parametrize("error_s", [0, 1, -3, 3600, -T0])
def test_seconds_take_the_headends_time(box, line, local, central, caplog, error_s):
    box.error_s = error_s
    clock = box.clock()
    with Outbox(local, "home", "one", line, clock=clock) as outbox:
        eventually(lambda: clock.checked)
        assert ("this machine's clock is" in caplog.text) == (abs(error_s) > 2)
        box.measure(clock, outbox, 2)
        box.error_s -= 500
        box.measure(clock, outbox, 2)
    assert starts(central) == starts(local) == [0, 1, 2, 3]


def test_seconds_from_1970_are_placed_by_a_later_run(box, line, local, central):
    run_offline(box, local, 3)
    box.true_s, box.error_s = T0 + 100, 0
    Outbox(local, "home", "one", line, clock=box.clock()).close()
    assert starts(central) == starts(local) == [0, 1, 2]
    assert [latest.receiver for latest in local.latest()] == ["home"]


def test_seconds_from_both_sides_of_a_step_while_offline_are_placed(box, line, local, central):
    with (
        dead_line() as dead,
        Outbox(local, "home", "one", dead, clock=(clock := box.clock())) as outbox,
    ):
        box.measure(clock, outbox, 2)
        box.error_s += 500
        box.measure(clock, outbox, 2)
    Outbox(local, "home", "one", line, clock=box.clock()).close()
    assert starts(central) == [0, 1, 2, 3]


def test_a_crash_while_syncing_doubles_nothing(box, line, local, central, monkeypatch):
    def crash(_):
        raise RrvqError("the power went")

    run_offline(box, local, 3)
    with monkeypatch.context() as failing:
        failing.setattr(local, "acknowledge", crash)
        Outbox(local, "home", "one", line, clock=box.clock()).close()
    assert starts(local) == [0, 1, 2] and starts(central) == []
    box.true_s = box.booted_s = T0 + 100
    Outbox(local, "home", "one", line, clock=box.clock()).close()
    assert starts(central) == [0, 1, 2] and central.load_set_aside("home", "one") == []


@pytest.mark.parametrize(
    ("before_s", "after_s", "synced"), [(0, 0, [0, 1]), (-T0, 0, []), (-50, -50, []), (3600, 0, [])]
)
def test_after_a_reboot_only_a_good_clock_is_believed(
    box, line, local, central, caplog, before_s, after_s, synced
):
    box.error_s = before_s
    run_offline(box, local, 2)
    box.true_s = box.booted_s = T0 + 100
    box.error_s = after_s
    Outbox(local, "home", "one", line, clock=box.clock()).close()
    assert starts(central) == synced
    assert ("cannot be synced" in caplog.text) == (not synced)
    assert bool(Unsynced(local, "home", box.clock()).waiting()) == (not synced)


def test_a_slow_reply_moves_nothing_and_drift_moves_no_whole_second():
    clock = Box(0).clock()
    clock.learn(T0 + 1, sent_s=0, received_s=20)
    assert (clock.shift_s, clock.steady_time(T0) + clock.trim_s) == (0, T0)
    for hour in range(1, 49):
        clock.learn(T0 + 3600.2 * hour, 3600 * hour - 0.01, 3600 * hour + 0.01)
    assert clock.shift_s == 0 and clock.steady_time(T0) + clock.trim_s == pytest.approx(
        T0 + 9.6, abs=0.02
    )
    clock.learn(T0 - 1000, 0, 0)
    assert clock.shift_s + clock.steady_time(T0) + clock.trim_s == pytest.approx(T0 - 1000)


@pytest.mark.parametrize("step_s", [START_S, -3600, 7])
def test_a_step_of_the_clock_changes_no_live_result(monkeypatch, step_s):
    """It comes in an outage, while the events of a second before it are still queued."""
    pictures = decoded(tiny_stream())
    events = list(timed_events(arriving(pictures[:15]) + arriving(pictures[30:45], 4)))

    def run(step_s):
        box = Box(START_S - T0 - step_s)
        clock, seconds = box.clock(), []
        monkeypatch.setattr(session, "CLOCK", clock)

        def stamp(true_s):
            return clock.steady_time(true_s - step_s * (true_s < START_S + 2.7))

        def stamped():
            for time_s, event in events:
                box.true_s = T0 + time_s + 1
                box.error_s = START_S - T0 - step_s * (time_s + 1 < 2.7)
                if isinstance(event, SignalLoss):
                    # Off the frames' own times, where rounding would decide.
                    yield SignalLoss(stamp(event.since_s), stamp(event.until_s + 0.01))
                else:
                    yield replace(event, arrival_s=stamp(event.arrival_s))

        video = SimpleNamespace(live=True, backlog_s=0, events=stamped)
        session.measure(video, Link(None, ""), None, OutputPaths(), lambda s, _: seconds.append(s))
        return [(s.start + clock.shift_s - START_S, s.frames, s.cause) for s in seconds]

    steady = run(0)
    assert [start for start, *_ in steady] == [0, 1, 2, 3, 4]
    assert run(step_s) == steady
