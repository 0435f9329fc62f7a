"""The headend's announcements around the receiver's position, fetched as they are needed."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice

from rrvq_common.reference.announcement import Announced
from rrvq_receiver.alignment.questions import Asking, Fetch


class ReferenceWindow:
    """The frames from `first` on, which is the next one that the receiver expects.

    `absent` says that the latest fetch found no frames because the headend has no input.
    """

    def __init__(self, first: int) -> None:
        self.first = first
        self.absent = False
        self._frames: deque[Announced] = deque()

    def get(self, frame: int, *, patient: bool = True) -> Asking[Announced | None]:
        """None if the headend has no such frame, and has not got it in the time allowed."""
        while frame >= self.first + len(self._frames):
            frames, self.absent = yield Fetch(self.first + len(self._frames), patient)
            if not frames:
                return None
            self._frames.extend(frames)
        return self._frames[frame - self.first]

    def at_hand(self, count: int) -> Iterator[Announced]:
        """Up to `count` frames from the first, without asking the headend."""
        return islice(self._frames, count)

    def may_repeat(self, frame: Announced) -> bool:
        """Whether the frame after this one has the same picture, or is not at hand."""
        after = frame.frame + 1 - self.first
        return after >= len(self._frames) or self._frames[after].digest == frame.digest

    def pop(self) -> Announced:
        self.first += 1
        return self._frames.popleft()
