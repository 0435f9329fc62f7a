"""The gRPC service that hands out the reduced reference."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import accumulate

import grpc

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean
from rrvq_common.reference import announcement
from rrvq_common.reference.projections import sample
from rrvq_common.storage import records
from rrvq_common.storage.store import Store
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.archive import Archive
from rrvq_headend.channels.channel import Reference
from rrvq_headend.rpc.copy_answers import signed, sketched, sought
from rrvq_headend.rpc.gate import Call, Refusal
from rrvq_headend.rpc.limits import Account, Limits
from rrvq_headend.rpc.segment_answers import Consultation
from rrvq_headend.rpc.syndrome_cache import SyndromeCache

# Building syndrome streams takes the event loop for this long before other calls get their turn.
TURN_S = 0.002
PACKED_ANNOUNCEMENTS = 1024
POLL_S = 0.05


Wait = Callable[[Reference, Callable[[], bool], int], Awaitable[pb.Progress]]


class ReferenceService:
    """Answers a receiver's queries about a channel. It keeps no state for any receiver.

    Without a `store` no record is kept. `wait` holds a query until it can be answered.
    """

    def __init__(
        self,
        channels: Mapping[str, Reference],
        limits: Limits,
        store: Store | None = None,
        wait: Wait | None = None,
    ) -> None:
        self._channels = channels
        self._store = store
        self._wait = wait or _wait
        self._limits = limits
        self._streams = SyndromeCache()
        # The homes of a live channel all ask for the same few runs of frames.
        self._packed = lru_cache(PACKED_ANNOUNCEMENTS)(_pack)

    async def consult(self, call: Call) -> None:
        if (channel := self._channels.get(call.channel)) is None:
            known = ", ".join(map(repr, sorted(self._channels)[:20]))
            asked = call.channel[:100]
            advice = did_you_mean(asked, self._channels)
            has = f"{advice} It has" if advice else "; it has"
            message = f"the headend has no channel {asked!r}{has} {known}"
            raise Refusal(grpc.StatusCode.NOT_FOUND, message)
        if channel.renditions is None:
            raise Refusal(grpc.StatusCode.UNAVAILABLE, "the channel's playlist cannot be read yet")
        answer_to = partial(self.answer, channel)
        if channel.renditions:
            answer_to = partial(Consultation(channel.renditions, self.answer, self._wait).answer)
        while (query := await call.read(pb.Query, wire.MAX_QUERY_BYTES)) is not None:
            call.end_in(self._limits.idle_s)
            try:
                answer = await answer_to(query, call.account)
            except ValueError as error:
                raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
            finally:
                # Whatever a closed channel answered or raised, the receiver has to begin anew.
                if self._channels.get(call.channel) is not channel:
                    raise Refusal(grpc.StatusCode.ABORTED, "the channel was changed or removed")
            await call.write(answer)

    async def answer(self, channel: Reference, query: pb.Query, account: Account) -> pb.Answer:
        match query.WhichOneof("kind"):
            case "describe":
                answer = pb.Answer(describe=channel.scheme.to_message())
                answer.describe.recorded = bool(self._store and channel.recorder)
                answer.describe.without_grain = True
                answer.describe.signatures = channel.signatures is not None
                return answer
            case "locate":
                return pb.Answer(locate=await self._locate(channel, query.locate, account))
            case "announce":
                return await self._announce(channel, query.announce, account)
            case "seek":
                return pb.Answer(seek=await sought(channel, query.seek, account))
            case "sketch":
                return pb.Answer(sketch=sketched(channel, query.sketch))
            case "ladder":
                return pb.Answer(ladder=await self._syndrome_bytes(channel, query.ladder, account))
            case "record":
                if (
                    query.record.seconds > wire.MAX_RECORD_SECONDS
                    or abs(query.record.start) > 2**40
                ):
                    raise ValueError("the query asks for more of the record than there can be")
                return pb.Answer(
                    record=await asyncio.to_thread(self._record, channel, query.record)
                )
        raise ValueError("the headend does not know this kind of query")

    async def _announce(
        self, channel: Reference, query: pb.AnnounceQuery, account: Account
    ) -> pb.Answer:
        archive, count = channel.archive, min(query.at_most, wire.MAX_ANNOUNCED_FRAMES)
        wanted = query.first + min(query.at_least, count)
        progress = await self._wait(channel, lambda: archive.end >= wanted, query.wait_ms)
        if query.with_signatures:
            return await signed(channel, query, progress)
        started_s = time.thread_time()
        packed = self._packed(
            archive,
            query.first,
            count,
            archive.end,
            with_lineages=query.with_lineages,
            with_synopses=query.with_synopses,
        )
        answer = pb.Answer(announce=packed)
        answer.announce.absent = bool(
            not packed.digests and channel.recorder and channel.recorder.absent
        )
        answer.announce.progress = progress
        account.worked_since(started_s)
        return answer

    async def _syndrome_bytes(
        self, channel: Reference, query: pb.LadderQuery, account: Account
    ) -> pb.LadderBytes:
        if (
            len(query.frames) > wire.MAX_SYNDROME_RANGES
            or sum(query.lengths) > wire.MAX_SYNDROME_BYTES
        ):
            raise ValueError("the query asks for too much at once")
        pieces, gone = [], []
        frames = accumulate(query.frames)
        ranges = zip(frames, query.parts, query.starts, query.lengths, strict=True)
        left, more = enumerate(ranges), True
        while more:
            async with account.turn():
                until_s, more = time.perf_counter() + TURN_S, False
                for index, (frame, part, start, length) in left:
                    stream = self._streams.get(channel, frame, part)
                    if stream is None:
                        gone.append(index)
                    elif start + length > len(stream):
                        raise ValueError(
                            f"frame {frame}'s syndrome stream has only {len(stream)} bytes"
                        )
                    else:
                        pieces.append(stream[start : start + length])
                    if more := time.perf_counter() > until_s:
                        break
        return pb.LadderBytes(data=b"".join(pieces), gone=gone)

    async def _locate(
        self, channel: Reference, query: pb.LocateQuery, account: Account
    ) -> pb.Location:
        archive = channel.archive

        def look() -> pb.Location:
            started_s = time.thread_time()
            frame, ambiguous = archive.locate(query)
            found = pb.Location(frame=frame, ambiguous=ambiguous)
            if frame is None and query.damaged and query.HasField("pts"):
                timed = archive.at_time(query)
                if timed is not None and (kept := archive.projections(timed)):
                    projections = kept[0].reshape(channel.scheme.projections, -1)
                    found = pb.Location(frame=timed, sample=sample(projections).tobytes())
            account.worked_since(started_s)
            return found

        progress = await self._wait(channel, lambda: look().HasField("frame"), query.wait_ms)
        found = look()
        found.progress, found.end = progress, archive.end
        found.age_ms = round(min(1000 * channel.age_s, 2**31))
        return found

    def _record(self, channel: Reference, query: pb.RecordQuery) -> pb.Record:
        """An empty one while the database is down, which is not for a receiver to know."""
        if self._store is not None:
            with suppress(RrvqError), self._store.database.reading() as connection:
                found = records.read(
                    connection, channel.name, query.start, query.start + query.seconds
                )
                return pb.Record(states=found.states, first=found.first)
        return pb.Record()


def _pack(
    archive: Archive, first: int, count: int, _end: int, *, with_lineages: bool, with_synopses: bool
) -> pb.Announcement:
    """The archive's end is there for the cache, since the answer may change with each frame."""
    if frames := archive.announced(first, count):
        return announcement.pack(frames, with_lineages=with_lineages, with_synopses=with_synopses)
    return pb.Announcement(first=first)


async def _wait(channel: Reference, ready: Callable[[], bool], wait_ms: int) -> pb.Progress:
    """Returns the progress from before the caller looks, so that ENDED never hides a late frame."""
    progress = channel.progress
    if wait_ms and progress != pb.PROGRESS_ENDED and not ready():
        due_s = asyncio.get_running_loop().time() + min(wait_ms, wire.MAX_WAIT_MS) / 1000
        await _until(channel, ready, due_s)
        progress = channel.progress
    return progress


_watches: dict[Reference, _Watch] = {}


async def _until(channel: Reference, ready: Callable[[], bool], due_s: float = math.inf) -> None:
    """Return when `ready` (asked after new frames), when the channel ends, or at `due_s`."""
    if channel not in _watches:
        _watches[channel] = _Watch(channel)
    waiting, woken = _watches[channel].waiting, asyncio.get_running_loop().create_future()
    waiting[woken] = ready, due_s
    try:
        await woken
    finally:
        del waiting[woken]
        if not waiting:
            _watches.pop(channel).timer.cancel()


class _Watch:
    """One poll of a channel for all the queries that wait for its next frames."""

    def __init__(self, channel: Reference) -> None:
        self.waiting: dict[asyncio.Future[None], tuple[Callable[[], bool], float]] = {}
        self.timer = asyncio.get_running_loop().call_later(POLL_S, self._poll)
        self._channel = channel
        self._end = -1

    def _poll(self) -> None:
        loop = asyncio.get_running_loop()
        self.timer = loop.call_later(POLL_S, self._poll)
        ended, end = self._channel.progress == pb.PROGRESS_ENDED, self._channel.archive.end
        grown, self._end, now_s = end != self._end, end, loop.time()
        for woken, (ready, due_s) in self.waiting.items():
            if (ended or now_s >= due_s or (grown and ready())) and not woken.done():
                woken.set_result(None)
