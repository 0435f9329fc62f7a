"""What a player asks its headend: a segment's frames, and whether the origin has stalled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from rrvq_common import wire
from rrvq_common.reference import announcement
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.rendition_quality import unpack_errors
from rrvq_common.results.origin import Condition
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.client.link import Link

_LINEAGES_AT_ONCE = 30


@dataclass(frozen=True)
class Expected:
    """A segment as the headend had it. It has no `frames` if the headend could not get it.

    `mse` has each frame's error against the best rendition, where that is known.
    """

    rendition: int
    number: int
    frames: list[Announced]
    mse: list[float | None]
    vmaf: float | None


class SegmentInquiry:
    """Asks through a link, and keeps what came unasked. `now_s` tells the run time.

    `at_edge` says that the receiver has lately had to wait for a segment to reach the headend.
    """

    def __init__(self, link: Link, now_s: Callable[[], float]) -> None:
        self.at_edge = False
        self._link = link
        self._now_s = now_s
        self.forget()

    def forget(self) -> None:
        """Frames are numbered anew from here on."""
        self._ahead: dict[tuple[int, int], Expected] = {}
        self._lineages: dict[tuple[int | None, int], int | None] = {}

    def by_number(self, rendition: int, number: int, deadline_s: float) -> Expected | None:
        query = pb.Query(segments=pb.SegmentQuery(number=number), rendition=rendition)
        return self._ahead.pop((rendition, number), None) or self._ask(query, deadline_s)

    def by_digest(self, digest: int, rendition: int | None, deadline_s: float) -> Expected | None:
        """Without a `rendition`, in any."""
        query = pb.Query(segments=pb.SegmentQuery(digest=digest), rendition=rendition)
        return self._ask(query, deadline_s)

    def origin_at(self, rendition: int, after: int, began_s: float, at_s: float) -> Condition:
        """The channel's condition at a moment of a stall, which followed the segment `after`."""
        began_ago_ms, ago_ms = (
            min(max(0, round(1000 * (self._now_s() - each))), 2**32 - 1) for each in (began_s, at_s)
        )
        query = pb.StallQuery(after=after, began_ago_ms=began_ago_ms, ago_ms=ago_ms)
        answer = self._link.ask(pb.Query(stall=query, rendition=rendition))
        if answer is None or not answer.stall.HasField("origin_stalled"):
            return Condition.UNKNOWN
        return Condition.ABSENT if answer.stall.origin_stalled else Condition.WHOLE

    def lineage(self, frame: Announced) -> int | None:
        if (frame.rendition, frame.frame) not in self._lineages:
            query = pb.AnnounceQuery(
                first=frame.frame, at_most=_LINEAGES_AT_ONCE, with_lineages=True
            )
            answer = self._link.ask(pb.Query(announce=query, rendition=frame.rendition))
            found = announcement.unpack(answer.announce) if answer else []
            self._lineages = {(frame.rendition, each.frame): each.lineage for each in found}
        return self._lineages.get((frame.rendition, frame.frame))

    def _ask(self, query: pb.Query, deadline_s: float) -> Expected | None:
        while answer := self._link.ask(query):
            sent, self.at_edge = answer.segments, query.segments.wait_ms > 0
            if sent.segments:
                first, *later = (_unpacked(each, sent.rendition) for each in sent.segments)
                self._ahead = {(each.rendition, each.number): each for each in later}
                return first
            # A headend that is still reading a finished presentation is waited for, however long.
            left_s = (
                math.inf if sent.progress == pb.PROGRESS_READING else deadline_s - self._now_s()
            )
            if sent.progress == pb.PROGRESS_ENDED or left_s <= 0 or self._link.hurried():
                break
            query.segments.wait_ms = math.ceil(min(1000 * left_s, wire.MAX_WAIT_MS))
        return None


def _unpacked(sent: pb.Segment, rendition: int) -> Expected:
    # The player's own stalls stand for the headend's pauses.
    frames = [
        frame._replace(rendition=rendition, pause_s=0)
        for part in sent.frames
        for frame in announcement.unpack(part)
    ]
    mse = unpack_errors(sent.psnr, len(frames))
    return Expected(
        rendition, sent.number, frames, mse, sent.vmaf if sent.HasField("vmaf") else None
    )
