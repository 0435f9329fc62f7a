"""The headend's announcements around the receiver's position, fetched as they are needed."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice

from rrvq_common import wire
from rrvq_common.reference import announcement
from rrvq_common.reference.announcement import Announced
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.client.link import Link

BATCH_FRAMES = 30
MAX_BATCH_FRAMES = 128


class ReferenceWindow:
    """The frames from `first` on, which is the next one that the receiver expects.

    It is `exhausted` once the headend has said that it will never give the frames that follow.
    """

    def __init__(self, link: Link, first: int) -> None:
        self._link = link
        self._frames: deque[Announced] = deque()
        self.exhausted = False
        self.first = first
        self.at_edge = False

    def get(self, frame: int, *, wait: bool = True) -> Announced | None:
        """None if the headend has no such frame and will not have it soon."""
        while frame >= self.first + len(self._frames):
            if not self._fetch(wire.MAX_WAIT_MS if wait else 0):
                return None
        return self._frames[frame - self.first]

    def at_hand(self, count: int) -> Iterator[Announced]:
        """Up to `count` frames from the first, without asking the headend."""
        return islice(self._frames, count)

    def pop(self) -> Announced:
        self.first += 1
        return self._frames.popleft()

    def _fetch(self, wait_ms: int) -> bool:
        if self.exhausted:
            return False
        query = pb.AnnounceQuery(
            first=self.first + len(self._frames),
            at_least=BATCH_FRAMES,
            at_most=MAX_BATCH_FRAMES,
            wait_ms=wait_ms,
        )
        answer = self._link.ask(pb.Query(announce=query))
        if answer is None or answer.announce.first != query.first:
            self.exhausted = True
            return False
        frames = announcement.unpack(answer.announce)
        self._frames.extend(frames)
        live = answer.announce.progress == pb.PROGRESS_LIVE
        self.at_edge = live and len(frames) < 1.5 * BATCH_FRAMES
        self.exhausted = not frames and answer.announce.progress == pb.PROGRESS_ENDED
        return bool(frames) or answer.announce.progress == pb.PROGRESS_READING
