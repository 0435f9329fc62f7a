"""What the outbox sends, and what it keeps, when the disk or the headend lets it down."""

import time
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest

from rrvq_common.clock import Clock
from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import MAX_BATCH_BLOCKS, encode_second
from rrvq_common.results.second import Cause
from rrvq_common.storage.store import Pending
from rrvq_common.v1.results_pb2 import SecondResult, UploadRequest
from rrvq_headend.rpc import results_service
from rrvq_headend.server import serve
from rrvq_receiver.client.connection import connect
from rrvq_receiver.upload import outbox, write_buffer
from rrvq_receiver.upload.outbox import Outbox
from support.clocks import StillClock
from support.guarded import eventually
from support.sample_seconds import T0, clean

pytestmark = pytest.mark.usefixtures("brisk")


@pytest.fixture
def line(central):
    with serve({}, "127.0.0.1:0", central) as port, connect(f"127.0.0.1:{port}") as connection:
        yield connection


def refuse(*_, **__):
    raise RrvqError("the disk is full")


@pytest.mark.parametrize(
    "third",
    [
        SecondResult(metrics=bytes(outbox.BATCH_BYTES // 3 - 10)),
        SecondResult(worst_map={"rows": 1000, "columns": MAX_BATCH_BLOCKS // 3000}),
    ],
    ids=["bytes", "blocks"],
)
def test_a_batch_ends_before_it_is_too_large(third):
    entries = [Pending(number, "one", third) for number in range(5)]
    assert outbox._first_batch(entries) == entries[:3]


def test_a_refused_batch_is_sent_again_after_an_hour(local, central, line, monkeypatch):
    clock, refused = StillClock(monkeypatch, outbox), []

    def check(*_):
        if not refused:
            refused.append(clock.now_s)
            raise RrvqError("not today")

    monkeypatch.setattr(results_service.ResultsService, "_check", check)
    with Outbox(local, "home", "one", line, interval_s=0.01) as out:
        out.add([clean(0)])
        eventually(lambda: refused)
        out.add([clean(1)])
        eventually(lambda: central.load("home", "one"))
        assert central.load("home", "one") == [clean(1)]
        clock.now_s += outbox.RETRY_REFUSED_S + 1
        eventually(lambda: not local.pending("home", 1))
    assert central.load("home", "one") == [clean(0), clean(1)]


@pytest.mark.parametrize("disk_is_full", [False, True])
def test_interleaved_channels_go_in_one_call_each_and_a_refused_one_holds_up_no_other(
    local, central, line, monkeypatch, disk_is_full
):
    calls = []

    def check(_, request, call):
        calls.append((call.channel, len(request.seconds)))
        if call.channel == "refused":
            raise RrvqError("not today")

    monkeypatch.setattr(results_service.ResultsService, "_check", check)
    if disk_is_full:
        monkeypatch.setattr(local, "save_many", refuse)
    out = Outbox(local, "home", "one", line, threaded=False)
    channels = ("one", "refused", "two")
    for offset in range(5):
        for channel in channels:
            out.add([clean(offset)], channel)
    out.upload()
    assert calls == [(channel, 5) for channel in channels]
    assert central.load("home", "one") == central.load("home", "two") == list(map(clean, range(5)))
    out.add([clean(5)], "two")
    out.upload()
    assert calls[3:] == [("refused", 5)] * disk_is_full + [("two", 1)]


def test_the_seconds_of_several_channels_share_a_commit(local, monkeypatch):
    clock = StillClock(monkeypatch, write_buffer)
    with Outbox(local, "home", "one", None, gather_s=1) as out:
        for channel in "abc":
            out.add([clean(0)], channel)
        assert [each.channel for each in local.latest()] == ["a"]
        clock.now_s += 1.1
        out.add([clean(0)], "d")
        assert len(local.latest()) == 4
        out.add([clean(0)], "e")
    assert [entry.channel for entry in local.pending("home", 9)] == list("abcde")


def test_seconds_in_memory_are_safe_only_once_the_headend_has_them(
    local, central, line, monkeypatch
):
    monkeypatch.setattr(local, "save_many", refuse)
    with Outbox(local, "home", "one", line) as out:
        out.add([clean(0)])
    assert central.load("home", "one") == [clean(0)]
    monkeypatch.setattr(central, "save_many", refuse)
    out = Outbox(local, "home", "one", line)
    out.add([clean(1)])
    with pytest.raises(RrvqError, match="1 seconds of results are lost"):
        out.close()


@pytest.mark.parametrize("headend_s", [0, 10**15])
def test_a_headend_that_tells_no_sensible_time_sets_no_clock(local, line, monkeypatch, headend_s):
    wrong = SimpleNamespace(time=lambda: headend_s, thread_time=time.thread_time)
    monkeypatch.setattr(results_service, "time", wrong)
    Outbox(local, "home", "one", line, clock=(clock := Clock())).close()
    assert not clock.checked


@pytest.mark.parametrize(
    ("live", "fails", "last"), [(True, False, "ENDED"), (True, True, "LIVE"), (False, False, None)]
)
def test_a_live_receiver_calls_without_results_and_takes_leave_unless_it_fails(
    local, line, monkeypatch, live, fails, last
):
    told = []

    def check(_, request, call):
        told.append(UploadRequest.Presence.Name(request.presence).removeprefix("PRESENCE_"))

    monkeypatch.setattr(results_service.ResultsService, "_check", check)
    clock = Clock() if live else None
    with suppress(OSError), Outbox(local, "home", "one", line, clock=clock, interval_s=0.01) as out:
        if live:
            eventually(lambda: told.count("LIVE") > 4)
        else:
            out.add([clean(0)])
        if fails:
            raise OSError
    assert told[-1] == last if live else told == ["UNSTATED"]


def test_the_start_of_an_outage_does_not_wait_for_the_next_round(local, central, line, monkeypatch):
    monkeypatch.setattr(outbox, "URGENT_INTERVAL_S", 0.01)
    with Outbox(local, "home", "one", line, clock=Clock(), interval_s=3600) as out:
        out.add([replace(clean(0), missing_frames=25, cause=Cause.NO_SIGNAL)])
        eventually(central.latest)


class Disk:
    """Takes a write buffer's seconds, once it is no longer `full`."""

    def __init__(self):
        self.full, self.saved = True, []

    def save(self, seconds, *, synced, for_upload):
        if self.full:
            refuse()
        self.saved += [(second.start - T0, for_upload) for second in seconds["one"]]


def test_only_what_was_acknowledged_from_memory_is_not_uploaded_again():
    disk = Disk()
    buffer = write_buffer.WriteBuffer(disk.save, None, follows_headend=False)
    buffer.add("one", [clean(0), clean(1), clean(2)])
    buffer.acknowledge(buffer.pending(2))
    assert buffer.at_risk == 1
    disk.full = False
    buffer.flush()
    assert disk.saved == [(0, False), (1, False), (2, True)]


def test_a_second_in_memory_gets_its_time_once_and_is_not_sent_before():
    clock = SimpleNamespace(checked=False, shift_s=0)
    buffer = write_buffer.WriteBuffer(Disk().save, clock, follows_headend=True)
    buffer.add("one", [clean(0)])
    assert buffer.pending(9) == []
    for clock.shift_s in (100, 500):
        clock.checked = True
        (entry,) = buffer.pending(9)
        assert entry.message == encode_second(replace(clean(0), start=T0 + 100))
