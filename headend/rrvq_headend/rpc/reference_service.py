"""The gRPC service that hands out the reduced reference."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import accumulate

import grpc

from rrvq_common import wire
from rrvq_common.reference import announcement
from rrvq_common.reference.projections import sample
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.archive import Archive
from rrvq_headend.channels.channel import Channel
from rrvq_headend.rpc.gate import Call, Refusal
from rrvq_headend.rpc.limits import Account, Limits
from rrvq_headend.rpc.syndrome_cache import SyndromeCache

# Building syndrome streams takes the event loop for this long before other calls get their turn.
TURN_S = 0.002
PACKED_ANNOUNCEMENTS = 1024


class ReferenceService:
    def __init__(self, channels: Mapping[str, Channel], limits: Limits) -> None:
        self._channels = channels
        self._limits = limits
        self._streams = SyndromeCache()
        # The homes of a live channel all ask for the same few runs of frames.
        self._packed = lru_cache(PACKED_ANNOUNCEMENTS)(_pack)

    async def consult(self, call: Call) -> None:
        if call.channel not in self._channels:
            known = ", ".join(map(repr, sorted(self._channels)[:20]))
            message = f"the headend has no channel {call.channel[:100]!r}; it has {known}"
            raise Refusal(grpc.StatusCode.NOT_FOUND, message)
        while (query := await call.read(pb.Query, wire.MAX_QUERY_BYTES)) is not None:
            call.end_in(self._limits.idle_s)
            try:
                answer = await self._answer(self._channels[call.channel], query, call.account)
            except ValueError as error:
                raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
            await call.write(answer)

    async def _answer(self, channel: Channel, query: pb.Query, account: Account) -> pb.Answer:
        match query.WhichOneof("kind"):
            case "describe":
                return pb.Answer(describe=channel.scheme.to_message())
            case "locate":
                return pb.Answer(locate=await _locate(channel, query.locate, account))
            case "announce":
                return await self._announce(channel, query.announce, account)
            case "ladder":
                return pb.Answer(ladder=await self._syndrome_bytes(channel, query.ladder, account))
        raise ValueError("the headend does not know this kind of query")

    async def _announce(
        self, channel: Channel, query: pb.AnnounceQuery, account: Account
    ) -> pb.Answer:
        archive, count = channel.archive, min(query.at_most, wire.MAX_ANNOUNCED_FRAMES)
        wanted = query.first + min(query.at_least, count)
        progress = await _wait(channel, lambda: archive.end >= wanted, query.wait_ms)
        started_s = time.thread_time()
        answer = pb.Answer(announce=self._packed(archive, query.first, count, archive.end))
        answer.announce.progress = progress
        account.worked_since(started_s)
        return answer

    async def _syndrome_bytes(
        self, channel: Channel, query: pb.LadderQuery, account: Account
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


async def _locate(channel: Channel, query: pb.LocateQuery, account: Account) -> pb.Location:
    archive, pts = channel.archive, query.pts if query.HasField("pts") else None

    def by_time() -> int | None:
        return archive.at_time(pts) if query.damaged and pts is not None else None

    def found() -> bool:
        started_s = time.thread_time()
        there = archive.locate(query.digest, pts)[0] is not None or by_time() is not None
        account.worked_since(started_s)
        return there

    progress = await _wait(channel, found, query.wait_ms)
    started_s = time.thread_time()
    frame, ambiguous = archive.locate(query.digest, pts)
    evidence = b""
    if frame is None and (timed := by_time()) is not None and (kept := archive.projections(timed)):
        frame, evidence = timed, sample(kept[0].reshape(channel.scheme.projections, -1)).tobytes()
    account.worked_since(started_s)
    return pb.Location(
        frame=frame,
        progress=progress,
        ambiguous=ambiguous,
        end=archive.end,
        age_ms=round(min(1000 * channel.age_s, 2**31)),
        sample=evidence,
    )


def _pack(archive: Archive, first: int, count: int, _end: int) -> pb.Announcement:
    """The archive's end is there for the cache, since the answer may change with each frame."""
    frames = archive.announced(first, count)
    return announcement.pack(frames) if frames else pb.Announcement(first=first)


async def _wait(channel: Channel, ready: Callable[[], bool], wait_ms: int) -> pb.Progress:
    """Returns the progress from before the caller looks, so that ENDED never hides a late frame."""
    progress = channel.progress
    if wait_ms and progress != pb.PROGRESS_ENDED and not ready():
        due_s = asyncio.get_running_loop().time() + min(wait_ms, wire.MAX_WAIT_MS) / 1000
        await _until(channel, ready, due_s)
        progress = channel.progress
    return progress


POLL_S = 0.05
_watches: dict[Channel, _Watch] = {}


async def _until(channel: Channel, ready: Callable[[], bool], due_s: float = math.inf) -> None:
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
    def __init__(self, channel: Channel) -> None:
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
