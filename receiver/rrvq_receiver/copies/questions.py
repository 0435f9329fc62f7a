"""What is asked about the reference for a copy, and how it is put to the headend."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from rrvq_common import wire
from rrvq_common.reference.signature import COARSE, SIXTEENTHS
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.alignment.inquiry import FRESH_MS, Inquiry
from rrvq_receiver.alignment.questions import Result
from rrvq_receiver.copies.calibration import Size

# A live headend signs only from when it is asked. Until it has signed for this long, a home that it
# cannot place may just be behind that.
CONCLUSIVE_MS = 10_000


class Seek(NamedTuple):
    """Where is this run of pictures? The reply is a Sought, or None if nothing is signed.

    `coarse` has each picture's coarse values, and `offsets` say how many frames after the first it
    is. Without pictures it asks only what the frames are like.
    """

    near: int | None
    coarse: np.ndarray = np.zeros((0, COARSE))
    offsets: tuple[int, ...] = ()


class Sought(NamedTuple):
    """What the frames are like, and the best place for the run, which may still be a bad one.

    `conclusive` says that the headend would have the frames, if they were this channel's.
    """

    size: Size
    duration: int
    interlaced: bool
    frame: int | None
    ambiguous: bool
    conclusive: bool


class Sketch(NamedTuple):
    """This frame's sketch. The reply is its cells, flat and in grey levels, or None."""

    frame: int


# A step that may put these questions, and those of any stream.
Asking = Generator[Any, Any, Result]


class CopyInquiry(Inquiry):
    """An inquiry whose frames come with their signatures."""

    with_signatures = True

    def _answer(self, question: Any) -> object:
        if isinstance(question, Seek):
            return self._seek(question)
        if isinstance(question, Sketch):
            answer = self._link.ask(pb.Query(sketch=pb.SketchQuery(frame=question.frame)))
            cells = answer.sketch.cells if answer else b""
            return np.frombuffer(cells, "<u2", len(cells) // 2) / SIXTEENTHS if cells else None
        return super()._answer(question)

    def _seek(self, question: Seek) -> Sought | None:
        values = np.clip(np.rint(question.coarse * SIXTEENTHS), -32768, 32767).astype("<i2")
        query = pb.SeekQuery(coarse=values.tobytes(), offsets=question.offsets, near=question.near)
        # Only a file that is still being signed is waited for. It is of no use live, where the next
        # run of pictures will do as well.
        query.wait_ms = 0 if self._link.recorded or self._moment_s else wire.MAX_WAIT_MS
        while answer := self._link.ask(pb.Query(seek=query)):
            found = answer.seek
            answered = found.HasField("frame") if question.offsets else found.width
            if answered or not self._worth_waiting(found.progress, -math.inf):
                return _sought(found) if found.width else None
            query.wait_ms = wire.MAX_WAIT_MS
        return None


def _sought(found: pb.Sought) -> Sought:
    live = found.progress == pb.PROGRESS_LIVE
    return Sought(
        Size(found.width, found.height),
        found.duration,
        found.interlaced,
        found.frame if found.HasField("frame") else None,
        found.ambiguous,
        conclusive=not live or (found.age_ms <= FRESH_MS and found.signed_ms >= CONCLUSIVE_MS),
    )
