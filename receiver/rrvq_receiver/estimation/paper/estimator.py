"""The paper's estimate of each damaged frame's map."""

from __future__ import annotations

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.second import Estimate
from rrvq_receiver.client.budget import Budget
from rrvq_receiver.client.syndromes import Range
from rrvq_receiver.estimation.paper.bitplanes import Decoding, Pace, decode_frame, squared_errors
from rrvq_receiver.estimation.paper.prior import TwoLevelPrior
from rrvq_receiver.frames import MapEstimate, Slot
from rrvq_receiver.tracking.track import Track

# The paper's map is binary, and the tracker's marks run from 0 to 1.
MARKED = 0.5


def marked_blocks(track: Track, grid: Grid) -> np.ndarray:
    """The paper's binary map, on the projections' grid: bool (blocks,)."""
    side = grid.block // MACROBLOCK
    rows, columns = grid.shape
    marks = np.zeros((rows * side, columns * side), bool)
    inside = track.marks[: rows * side, : columns * side]
    marks[: len(inside), : inside.shape[1]] = inside >= MARKED
    return marks.reshape(rows, side, columns, side).any(axis=(1, 3)).ravel()


def block_map(grid: Grid, own: np.ndarray, quantised: np.ndarray) -> np.ndarray:
    return (squared_errors(own, quantised).reshape(grid.shape) / grid.fill).astype(np.float32)


class PaperEstimator:
    """The published estimator, which decodes each damaged frame by itself and gives no interval."""

    def __init__(self, scheme: Scheme, budget: Budget) -> None:
        self._budget = budget
        self._scheme = scheme
        self._observed: dict[int, tuple[Announced, np.ndarray]] = {}
        self._decoding: dict[int, tuple[Grid, np.ndarray, Decoding]] = {}
        self._finished: dict[int, MapEstimate | None] = {}

    def observe(self, line: int, slot: Slot, statistics: Statistics) -> None:
        if slot.differs and slot.announced and not self._budget.shedding:
            own = self._scheme.project(slot.picture, slot.announced.frame)
            self._observed[line] = slot.announced, own

    def track(self, track: Track) -> None:
        if track.frame not in self._observed:
            self._finished[track.frame] = None
            return
        announced, own = self._observed.pop(track.frame)
        grid = Grid(announced.height, announced.width, self._scheme.block)
        prior = TwoLevelPrior(np.tile(marked_blocks(track, grid), len(own)))
        decoding = decode_frame(self._scheme, announced, own, prior, Pace())
        self._decoding[track.frame] = grid, own, decoding

    def advance(self, *, flush: bool) -> list[Range]:
        ranges = []
        for line, (grid, own, decoding) in list(self._decoding.items()):
            try:
                ranges += next(decoding)
            except StopIteration as end:
                del self._decoding[line]
                self._finished[line] = None
                if end.value is not None:
                    mse = block_map(grid, own, end.value)
                    self._finished[line] = MapEstimate(mse, Estimate(grid.mean(mse)))
        return ranges

    def finished(self, *, flush: bool) -> dict[int, MapEstimate | None]:
        finished, self._finished = self._finished, {}
        return finished
