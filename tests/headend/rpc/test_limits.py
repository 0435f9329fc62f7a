"""Receivers that ask too much, beside others that must not notice."""

import asyncio
import queue
import threading
from dataclasses import replace
from types import SimpleNamespace

import grpc
import pytest
from grpc import StatusCode

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import build_syndrome_stream
from rrvq_common.results.codec import MAX_BATCH_BLOCKS, MAX_BATCH_SECONDS
from rrvq_common.storage import tokens
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.reference_pb2_grpc import ReferenceStub
from rrvq_headend import server
from rrvq_headend.channels.channel import Channel
from rrvq_headend.rpc import (
    committer,
    gate,
    limits,
    reference_service,
    results_service,
    syndrome_cache,
)
from rrvq_headend.rpc.limits import Limits
from rrvq_receiver.client.connection import connect
from support.clocks import WORK_S, StillClock
from support.guarded import DESCRIBE, SCHEME, Consultation, eventually, headend, upload
from support.sample_seconds import clean, damaged
from support.streams import small_stream

pytestmark = pytest.mark.usefixtures("brisk")

ALL_FRAMES = pb.Query(announce=pb.AnnounceQuery(at_least=60, at_most=60, wait_ms=2000))


def second_at(start):
    return replace(clean(0), start=int(start))


def streams(frames, part, length):
    count = len(frames)
    lists = {"parts": [part] * count, "starts": [0] * count, "lengths": [length] * count}
    return pb.Query(ladder=pb.LadderQuery(frames=frames, **lists))


@pytest.fixture
def clock(monkeypatch):
    return StillClock(monkeypatch, limits, gate, reference_service, results_service)


@pytest.fixture
def pair(central, clock, request):
    """Two receivers' connections, under the limits that the test names, with nothing spent."""
    chosen = Limits(**getattr(request, "param", {}))
    with (
        headend(central, require_tokens=True, limits=chosen) as address,
        connect(address, token=tokens.issue(central, "greedy")) as greedy,
        connect(address, token=tokens.issue(central, "honest")) as honest,
    ):
        waiting = Consultation(honest)

        def has_all_frames():
            digests = waiting.ask(ALL_FRAMES).announce.digests
            clock.now_s += 10_000
            return len(digests) == 60

        eventually(has_all_frames)
        waiting.queries.put(None)
        assert list(waiting.answers) == []
        yield greedy, honest


@pytest.fixture
def written(monkeypatch):
    """For each answer that the headend has begun to write, the name of its receiver."""
    names, write = [], gate.Call.write

    def counted(call, message):
        names.append(call.account.name)
        return write(call, message)

    monkeypatch.setattr(gate.Call, "write", counted)
    return names


def limited(**chosen):
    return pytest.mark.parametrize("pair", [chosen], indirect=True)


@limited(calls=3, calls_per_receiver=2)
def test_calls_are_limited_for_each_receiver_and_in_all(pair):
    greedy, honest = pair
    calls, refusals = [], []
    for connection in (greedy, greedy, greedy, honest, honest):
        calls.append(Consultation(connection))
        refusals.append(calls[-1].refusal())
    full = StatusCode.RESOURCE_EXHAUSTED
    assert refusals == [None, None, full, None, full]
    calls[0].answers.cancel()
    eventually(lambda: Consultation(honest).refusal() is None)


@pytest.mark.parametrize(
    ("pair", "query", "earned"),
    [
        ({"requests_per_s": 1 / 100, "burst_s": 1050}, DESCRIBE, 2),
        ({"bytes_per_s": 100, "burst_s": 1050}, streams([0] * 10, 127, 1000), 2),
        # Reading a query that had to wait is a piece of work too.
        ({"work_share": WORK_S / 100, "burst_s": 1050}, streams([0, 1], 127, 4), 1),
    ],
    indirect=["pair"],
    ids=["requests", "bytes", "work"],
)
def test_a_greedy_receiver_waits_and_the_other_does_not(pair, clock, written, query, earned):
    """A query costs 100 s of the allowance, so the eleventh overdraws it."""
    greedy, honest = Consultation(pair[0]), Consultation(pair[1])
    for _ in range(30):
        greedy.queries.put(query)
    for count in (11, earned):
        for _ in range(count):
            next(greedy.answers)
        eventually(clock.holds_somebody)
        assert honest.refusal(query) is None
        assert written.count("greedy") == count and greedy.answers.is_active()
        written.clear()
        clock.now_s += 200
    greedy.answers.cancel()


def test_answers_that_are_not_read_do_not_pile_up(pair, written):
    deaf, other, query = Consultation(pair[0]), Consultation(pair[1]), streams([0] * 30, 127, 3000)
    for _ in range(100):
        deaf.queries.put(query)
    eventually(lambda: "greedy" in written)
    # Calls take turns, so the deaf one has the time for as many answers.
    for _ in range(30):
        other.ask(query)
    assert written.count("greedy") <= 3


def test_a_call_that_reads_nothing_is_revoked_without_a_fault(pair, central, caplog):
    deaf, other = Consultation(pair[0]), Consultation(pair[0])
    deaf.queries.put(streams([0] * 300, 127, 3000))
    for _ in range(20):
        other.ask(streams([0] * 300, 127, 4))
    tokens.revoke(central, "greedy")
    assert other.answers.code() == StatusCode.UNAUTHENTICATED
    with pytest.raises(grpc.RpcError, match="revoked"):
        list(deaf.answers)
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.fixture
def stick(pair, monkeypatch):
    """Makes a call of the first receiver whose time runs out while its large answer is unread."""
    overdue, write, ring = [], gate.Call.write, gate.Call._ring

    def hurried(call, message):
        if message.ByteSize() > 500_000:
            call.end_in(0)
        return write(call, message)

    def make():
        deaf, before = Consultation(pair[0]), len(overdue)
        deaf.queries.put(streams([0] * 300, 127, 3000))
        eventually(lambda: len(overdue) > before)
        return deaf

    monkeypatch.setattr(gate.Call, "write", hurried)
    monkeypatch.setattr(gate.Call, "_ring", lambda call: ring(call) or overdue.append(call))
    return make


@limited(calls=2)
def test_a_call_that_never_reads_its_answer_loses_its_place(pair, stick, caplog):
    deaf = stick()
    others = [Consultation(pair[1]), Consultation(pair[1])]
    assert [other.refusal() for other in others] == [None, None]
    for other in others:
        other.queries.put(None)
        assert list(other.answers) == []
    assert deaf.answers.is_active()
    with pytest.raises(grpc.RpcError, match="idle"):
        list(deaf.answers)
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@limited(calls_per_receiver=1, unread_bytes=1 << 20)
def test_unread_answers_keep_their_places_beyond_a_bound_on_memory(pair, stick):
    first, second = stick(), stick()
    assert Consultation(pair[0]).refusal() == StatusCode.RESOURCE_EXHAUSTED
    first.answers.cancel()
    eventually(lambda: Consultation(pair[0]).refusal() is None)
    assert second.answers.is_active()
    second.answers.cancel()


def test_an_idle_call_is_ended(central, monkeypatch):
    # For the gate alone: gRPC would also hang up on a connection whose first call comes late.
    monkeypatch.setattr(server, "Gate", lambda _, roster: gate.Gate(Limits(idle_s=0.01), roster))
    with headend(central) as address, connect(address) as connection:
        assert "idle" in Consultation(connection).answers.details()


@pytest.mark.parametrize(
    ("method", "data", "code"),
    [
        ("Reference/Consult", b"\xff\xff", StatusCode.INVALID_ARGUMENT),
        ("Reference/Consult", b"", StatusCode.INVALID_ARGUMENT),
        ("Reference/Consult", bytes(wire.MAX_QUERY_BYTES + 1), StatusCode.RESOURCE_EXHAUSTED),
        ("Results/Upload", b"\xff\xff", StatusCode.INVALID_ARGUMENT),
        ("Results/Upload", bytes(wire.MAX_UPLOAD_BYTES + 1), StatusCode.RESOURCE_EXHAUSTED),
    ],
    ids=["broken query", "empty query", "long query", "broken upload", "long upload"],
)
def test_a_bad_message_is_refused(central, method, data, code):
    with headend(central) as address, connect(address) as connection:
        send = connection.unary_unary(f"/rrvq.v1.{method}")
        assert send.future(data, 60, wire.channel_metadata("one")).code() == code
        assert Consultation(connection).refusal() is None


@limited(channels_per_receiver=2)
def test_uploads_are_limited_in_time_and_channels(pair, central, clock):
    now_s = clock.time()
    assert "future" in upload(pair[0], "greedy", [second_at(now_s + 90_000)]).details()
    codes = [upload(pair[0], "greedy", [second_at(now_s + 80_000)], name).code() for name in "abca"]
    assert codes == [StatusCode.OK, StatusCode.OK, StatusCode.INVALID_ARGUMENT, StatusCode.OK]
    assert central.load("greedy", "c") == []


@limited(seconds_per_s=1, burst_s=1)
def test_uploads_beyond_the_rate_wait(pair, clock):
    assert upload(pair[0], "greedy", map(second_at, range(100))).code() == StatusCode.OK
    held = upload(pair[0], "greedy", [second_at(100)])
    eventually(clock.holds_somebody)
    assert upload(pair[1], "honest", [second_at(0)]).code() == StatusCode.OK
    assert clock.sleepers == [clock.now_s + 99] and not held.done()
    clock.now_s += 99
    assert held.code() == StatusCode.OK


@limited(seconds_per_s=1, burst_s=1)
@pytest.mark.parametrize(
    ("seconds", "cost_s"),
    [
        (
            [replace(damaged(0, shape=(100, 100)), start=0)],
            1 + 100 * 100 * MAX_BATCH_SECONDS / MAX_BATCH_BLOCKS,
        ),
        ([second_at(0), second_at(2**33)], MAX_BATCH_SECONDS),
        ([*map(second_at, range(MAX_BATCH_SECONDS))], MAX_BATCH_SECONDS),
    ],
    ids=["a map", "refused for one second in the future", "the largest"],
)
def test_what_an_upload_costs_is_owed_after_its_call(
    pair, clock, central, monkeypatch, seconds, cost_s
):
    refused = upload(pair[0], "greedy", seconds).code() != StatusCode.OK
    assert refused == (seconds[-1].start > clock.time()) == (central.load("greedy", "one") == [])
    # The next call makes the gate forget the accounts that are paid up, which this one is not.
    monkeypatch.setattr(gate, "_SWEEP_EVERY_S", 0)
    clock.now_s += 0.5
    held = upload(pair[0], "greedy", [second_at(0)])
    eventually(lambda: clock.holds_somebody() or held.done())
    assert clock.sleepers == [pytest.approx(clock.now_s + cost_s - 1.5)]
    held.cancel()


@limited(bytes_per_s=100, burst_s=1)
def test_the_bytes_that_a_receiver_sends_count_too(pair, clock):
    assert upload(pair[0], "greedy", map(second_at, range(100))).code() == StatusCode.OK
    held = upload(pair[0], "greedy", [second_at(100)])
    eventually(lambda: clock.holds_somebody() or held.done())
    assert not held.done()
    held.cancel()


@limited(calls_per_receiver=1)
def test_a_call_that_has_ended_gives_its_place_back(pair):
    first = Consultation(pair[0])
    assert first.refusal() is None
    first.answers.cancel()
    eventually(lambda: Consultation(pair[0]).refusal() is None)


def test_an_upload_that_never_comes_is_ended_sooner_than_an_idle_call(central):
    with headend(central, limits=Limits(upload_s=0.01)) as address, connect(address) as connection:
        nothing = queue.SimpleQueue()
        send = connection.stream_unary("/rrvq.v1.Results/Upload")
        call = send.future(iter(nothing.get, None), 60, wire.channel_metadata("one"))
        details = call.details()
        nothing.put(None)
    assert "idle" in details


def test_uploads_share_a_commit_but_no_fault_and_their_queue_is_bounded(central, monkeypatch):
    groups, save_many, go_on = [], central.save_many, threading.Event()

    def slow(uploads):
        groups.append(len(uploads))
        go_on.wait(60)
        if any(each.receiver == "cursed" for each in uploads):
            raise RrvqError("no")
        save_many(uploads)

    monkeypatch.setattr(central, "save_many", slow)
    monkeypatch.setattr(committer, "MAX_WAITING_BYTES", 24_000)
    with headend(central) as address, connect(address) as connection:
        first = upload(connection, "first", [clean(0)])
        eventually(lambda: groups)
        calls = {name: upload(connection, name, [clean(0)]) for name in ["cursed", *"abcdefghijk"]}
        eventually(lambda: sum(call.done() for call in calls.values()) == 2)
        go_on.set()
        codes = {name: call.code() for name, call in calls.items()}
    assert first.code() == StatusCode.OK and groups[:2] == [1, 10]
    assert list(codes.values()).count(StatusCode.RESOURCE_EXHAUSTED) == 2
    assert all(code != StatusCode.ABORTED for name, code in codes.items() if name != "cursed")
    for name, code in codes.items():
        assert bool(central.load(name, "one")) == (code == StatusCode.OK)


def test_500_receivers_from_one_address_are_served(central):
    async def consult(connection):
        call = ReferenceStub(connection).Consult(metadata=wire.channel_metadata("one"), timeout=120)
        await call.write(DESCRIBE)
        return call, await call.read()

    async def all_at_once(address):
        async with grpc.aio.insecure_channel(address) as connection:
            return await asyncio.gather(*(consult(connection) for _ in range(500)))

    with headend(central) as address:
        answers = [answer.describe for _, answer in asyncio.run(all_at_once(address))]
    assert [Scheme.from_message(answer) for answer in answers] == [SCHEME] * 500


def test_the_syndrome_cache_counts_bytes(monkeypatch):
    built = []
    monkeypatch.setattr(
        syndrome_cache,
        "build_syndrome_stream",
        lambda *a: built.append(1) or build_syndrome_stream(*a),
    )
    channel, cache = (
        Channel("one", str(small_stream()), SCHEME),
        syndrome_cache.SyndromeCache(20_000),
    )
    eventually(lambda: channel.progress == pb.PROGRESS_ENDED)
    sizes = [len(cache.get(channel, frame, 127)) for frame in (*range(20), 19, 0)]
    assert cache.get(channel, 60, 0) is None
    channel.close()
    assert len(built) == 21 and sizes[0] < cache.size_bytes <= 20_000 < sum(sizes)


def test_waiting_queries_are_looked_at_only_after_new_frames():
    class Live:
        progress, archive = pb.PROGRESS_LIVE, SimpleNamespace(end=0)

    live, looks = Live(), []

    async def wait():
        def ready():
            looks.append(live.archive.end)
            return live.archive.end

        waiting = asyncio.gather(*(reference_service._until(live, ready) for _ in range(500)))
        while not looks:
            await asyncio.sleep(4 * reference_service.POLL_S)
        live.archive.end = 1
        await waiting

    asyncio.run(wait())
    assert looks == [0] * 500 + [1] * 500
