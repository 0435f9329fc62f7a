"""Which frame of its segment a picture is. No I/O, and no clock."""

from __future__ import annotations

from rrvq_common.media.timestamps import ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_receiver.alignment.matches import Miss
from rrvq_receiver.alignment.questions import Sighting
from rrvq_receiver.client.segments import Expected


class Placer:
    """Gives each frame of a segment to at most one picture, in order.

    `offset` is how far the home's timestamps are from the headend's.
    """

    def __init__(self, expected: Expected, offset: int) -> None:
        self.expected = expected
        self.offset = offset
        self._next = 0

    @property
    def begun(self) -> bool:
        return self._next > 0

    def has(self, digest: int) -> bool:
        return any(frame.digest == digest for frame in self.expected.frames)

    def place(self, sighting: Sighting) -> int | Miss:
        """The frame's index. An equal digest decides, then the timestamp, and last the order."""
        frames, pts = self.expected.frames, sighting.picture.pts
        left = range(self._next, len(frames))
        timed = next((index for index in left if self._on_time(frames[index], pts)), None)
        if timed is not None and frames[timed].digest == sighting.digest:
            return timed
        # A concealed picture may equal any other, so it goes by its timestamp.
        if timed is None or not sighting.picture.shows_loss:
            equal = next((index for index in left if frames[index].digest == sighting.digest), None)
            if equal is not None and (timed is None or equal == self._next):
                self.offset = self.offset if pts is None else pts - frames[equal].pts
                return equal
        if timed is not None:
            return timed
        if any(self._on_time(frame, pts) for frame in frames[: self._next]):
            return Miss.LATE
        # Where the headend's own copy is damaged, the picture may be one that it lacks.
        sound = all(frame.condition.sound for frame in frames)
        return self._next if left and sound else Miss.UNANNOUNCED

    def take(self, index: int) -> list[Announced]:
        """Account for the frames up to this one, and return those that no picture came for."""
        skipped, self._next = self.expected.frames[self._next : index], index + 1
        return skipped

    def pop(self) -> Announced | None:
        """Account for the next frame, if there is one."""
        frames, self._next = self.expected.frames[self._next : self._next + 1], self._next + 1
        return frames[0] if frames else None

    def _on_time(self, frame: Announced, pts: int | None) -> bool:
        if pts is None:
            return False
        return 2 * abs(ticks_between(frame.pts + self.offset, pts)) < frame.duration
