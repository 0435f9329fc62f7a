"""A call about a channel with renditions: which one each query means, its segments and stalls."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache

from rrvq_common.reference import announcement
from rrvq_common.reference.rendition_quality import pack_errors
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.adaptive.rendition import Entry
from rrvq_headend.channels.adaptive.served import ServedRendition
from rrvq_headend.channels.archive import Archive
from rrvq_headend.channels.channel import Reference
from rrvq_headend.rpc.limits import Account

# An answer goes on until it has so many seconds, as each message has about 110 bytes of framing.
AHEAD_S = 4
# At up to 9 bytes each, these fit one answer.
MOST_FRAMES = 100_000
_PACKED_SEGMENTS = 256


class Consultation:
    """One call. `plain` answers what any stream can, and `wait` holds a query until it is ready.

    A receiver without a player names no rendition, so the call keeps to the one that it plays.
    """

    def __init__(
        self,
        renditions: Sequence[ServedRendition],
        plain: Callable[[Reference, pb.Query, Account], Awaitable[pb.Answer]],
        wait: Callable[[Reference, Callable[[], bool], int], Awaitable[pb.Progress]],
    ) -> None:
        self._renditions = renditions
        self._plain = plain
        self._wait = wait
        self._best = next(each for each in renditions if each.is_best)
        self._played: ServedRendition | None = None

    async def answer(self, query: pb.Query, account: Account) -> pb.Answer:
        kind, named = query.WhichOneof("kind"), query.HasField("rendition")
        if query.rendition >= len(self._renditions):
            raise ValueError(f"the channel has only {len(self._renditions)} renditions")
        rendition = self._renditions[query.rendition]
        if kind == "segments":
            among = [rendition] if named else self._renditions
            return pb.Answer(segments=await self._segments(among, query.segments, account))
        if kind == "stall":
            return pb.Answer(stall=_judge_stall(rendition, query.stall))
        if kind == "describe":
            answer = await self._plain(self._best, query, account)
            answer.describe.renditions.extend(each.label for each in self._renditions)
            return answer
        if kind in ("seek", "sketch") or query.announce.with_signatures:
            # A copy is compared with the best.
            self._played = self._best
        elif kind == "locate" and not named and self._played is None:
            await self._find_played(query.locate, account)
        return await self._plain(rendition if named else self._played or rendition, query, account)

    async def _find_played(self, query: pb.LocateQuery, account: Account) -> None:
        def found() -> bool:
            started_s = time.thread_time()
            having = (it for it in self._renditions if it.archive.locate(query)[0] is not None)
            self._played = next(having, None)
            account.worked_since(started_s)
            return self._played is not None

        await self._wait(self._best, found, query.wait_ms)
        query.wait_ms = 0
        found()

    async def _segments(
        self, among: Sequence[ServedRendition], query: pb.SegmentQuery, account: Account
    ) -> pb.Segments:
        def look() -> pb.Segments:
            started_s = time.thread_time()
            found = _find_segments(among, query)
            account.worked_since(started_s)
            return found

        def may_come() -> bool:
            return query.HasField("digest") or any(
                it.segments.may_come(query.number) for it in among
            )

        wait_ms = query.wait_ms * may_come()
        progress = await self._wait(among[0], lambda: bool(look().segments), wait_ms)
        coming = may_come()
        if not (found := look()).segments:
            found.progress = progress if coming else pb.PROGRESS_ENDED
        return found


def _find_segments(renditions: Sequence[ServedRendition], query: pb.SegmentQuery) -> pb.Segments:
    """The answer from the first of these renditions that has the segment, without its progress."""
    for rendition in renditions:
        if query.HasField("digest"):
            frame = rendition.archive.latest_with(query.digest)
            entries = [] if frame is None else rendition.segments.holding(frame)
        else:
            entries = rendition.segments.numbered(query.number)
        found, length_s, frames = pb.Segments(rendition=rendition.index), 0.0, 0
        for entry in entries:
            frames += entry.count
            if length_s >= AHEAD_S or frames > MOST_FRAMES:
                break
            if (packed := _packed(rendition.archive, entry)) is None:
                break
            found.segments.append(packed)
            length_s += entry.segment.duration_s
        if found.segments:
            return found
    return pb.Segments()


def _judge_stall(rendition: ServedRendition, query: pb.StallQuery) -> pb.StallVerdict:
    if rendition.recorder is None:
        return pb.StallVerdict()
    now_s = rendition.now_s()
    began_s, at_s = now_s - query.began_ago_ms / 1000, now_s - query.ago_ms / 1000
    stalled = rendition.segments.punctuality.stalled(query.after, began_s, at_s, now_s)
    return pb.StallVerdict(origin_stalled=stalled)


# The homes of a live channel all ask for the same few segments.
@lru_cache(_PACKED_SEGMENTS)
def _packed(archive: Archive, entry: Entry) -> pb.Segment | None:
    """None if the archive no longer has all its frames."""
    frames = archive.announced(entry.first, entry.count) if entry.count else []
    if frames and frames[0].frame != entry.first:
        return None
    psnr = pack_errors(entry.mse, entry.segment.duration_s)
    packed = pb.Segment(number=entry.segment.number, psnr=psnr, vmaf=entry.vmaf)
    while frames:
        packed.frames.append(announcement.pack(frames))
        packed.frames[-1].progress = pb.PROGRESS_ENDED
        frames = frames[len(packed.frames[-1].digests) :]
    return packed
