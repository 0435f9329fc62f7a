"""An untracked frame among the damaged frames next to it, which stand in for its references.

Without a bitstream nobody knows what a frame was predicted from, but its error resembles that of
its neighbours in time. So frames are measured in a pyramid: every eighth first, then those halfway
between, each with a prior from the two measured frames on either side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rrvq_receiver.estimation.fusion.clues import Clues
from rrvq_receiver.estimation.fusion.evidence import Evidence
from rrvq_receiver.tracking.track import Motion, Track

TOP_STRIDE = 8
# How far a frame looks in each direction.
REACH_FRAMES = 6


def stride_of(line: int) -> int:
    """A frame's place in the pyramid: how far away the frames are that it waits for."""
    return min(line & -line or TOP_STRIDE, TOP_STRIDE)


@dataclass(frozen=True, eq=False)
class Side:
    """The frames on one side of a frame that differ too, nearest first, without a break.

    `steps` has the clues of the step to each of them, and one more if the step into or out of the
    damage is within reach. `sign` turns their vectors so that they lead away from the frame.
    """

    frames: int
    steps: tuple[Clues, ...]
    sign: int

    @property
    def ends(self) -> bool:
        return len(self.steps) > self.frames

    def vectors(self, count: int) -> np.ndarray:
        """Where each macroblock is so many frames away, if motion is smooth in space."""
        return self.sign * np.sum([step.vectors for step in self.steps[:count]], axis=0)


@dataclass(frozen=True, eq=False)
class Episode:
    """A frame that differs, with its clues and its two sides. `following` is the next frame."""

    line: int
    evidence: Evidence
    clues: Clues
    following: Evidence
    sides: tuple[Side, Side]

    @classmethod
    def around(cls, line: int, evidence_at: Callable[[int], Evidence | None]) -> Episode:
        evidence = evidence_at(line)
        assert evidence and evidence.clues
        sides = []
        for way in (-1, 1):
            frames, steps = 0, []
            while frames < REACH_FRAMES:
                there = line + way * (frames + 1)
                # A step's clues are with the later of its two frames.
                other, later = evidence_at(there), evidence_at(max(there, there - way))
                if other is None or later is None or later.clues is None:
                    break
                steps.append(later.clues)
                if other.own is None:
                    break
                frames += 1
            sides.append(Side(frames, tuple(steps), -way))
        following = evidence_at(line + 1) or evidence
        return cls(line, evidence, evidence.clues, following, (sides[0], sides[1]))

    @property
    def distances(self) -> tuple[int, ...]:
        """How far away its past and future references are; 0 for none."""
        stride = stride_of(self.line)
        return tuple(stride * (stride <= min(s.frames, TOP_STRIDE - 1)) for s in self.sides)

    @cached_property
    def track(self) -> Track:
        """A Track with those references, in which damage may be anywhere."""
        shape = self.clues.residual.shape
        motion = Motion(np.zeros((2, *shape), np.float32), np.zeros((2, *shape, 2), np.float32))
        for way, (side, distance) in enumerate(zip(self.sides, self.distances, strict=True)):
            if distance:
                motion.weights[way], motion.vectors[way] = 1, side.vectors(distance)
        back, on = self.distances
        past, future = (self.line + step if step else None for step in (-back, on))
        nothing = np.zeros(shape, np.float32)
        return Track(self.line, "B", nothing, nothing + 1, motion, past, future)
