"""Holds a copy's pictures back for a second, since one picture alone says too little."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from av.video.reformatter import VideoReformatter

from rrvq_common.media.ordering import Ordering
from rrvq_common.media.picture import Health, Picture, eight_bit_luma
from rrvq_common.media.timeline import DARK_S, LONGEST_GAP_S
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.signature import coarse_values
from rrvq_receiver.copies.calibration import Calibration, Size

RUN_PICTURES = 32
_GRID_STEP = 8


class Previewed:
    """A picture that waits for its turn. `at` is its time on the copy's own clock, in ticks."""

    def __init__(self, picture: Picture, at: int, scaler: VideoReformatter) -> None:
        self.picture = picture
        self.at = at
        self.near_loss = False
        self._scaler = scaler
        self._calibrated: tuple[Calibration, Picture] | None = None
        self._coarse: dict[tuple[Calibration, int], np.ndarray] = {}

    @property
    def whole(self) -> bool:
        """Whether the home knows of no loss that has reached it."""
        return self.picture.ancestry.health <= Health.SUSPECT

    @property
    def luma(self) -> np.ndarray:
        return eight_bit_luma(self.picture.luma, self.picture.bit_depth)

    @property
    def contrast(self) -> float:
        thinned = self.picture.luma[::_GRID_STEP, ::_GRID_STEP]
        return float(eight_bit_luma(thinned, self.picture.bit_depth).std())

    def calibrated(self, calibration: Calibration) -> Picture:
        if self._calibrated is None or self._calibrated[0] != calibration:
            own = calibration.for_size(Size.of(self.picture))
            self._calibrated = calibration, own.apply(self.picture, self._scaler)
        return self._calibrated[1]

    def coarse(self, calibration: Calibration, seed: int) -> np.ndarray:
        if (found := self._coarse.get((calibration, seed))) is None:
            picture = self.calibrated(calibration)
            luma = eight_bit_luma(picture.luma, picture.bit_depth)
            found = coarse_values(luma, seed, interlaced=calibration.interlaced)
            self._coarse[calibration, seed] = found
        return found


Run = Sequence[Previewed]


class Preview(Ordering):
    """An ordering that gives each picture out only when RUN_PICTURES have come.

    `run` begins with the picture that was given out last.
    """

    def __init__(self) -> None:
        super().__init__()
        self.run: deque[Previewed] = deque()
        self._inner = Ordering()
        self._scaler = VideoReformatter()
        self._latest: Previewed | None = None
        self._paused = False

    @property
    def near_loss(self) -> bool:
        return self.run[0].near_loss if self.run else self._inner.near_loss

    def push(self, picture: Picture) -> Iterator[Picture]:
        self._admit(self._inner.push(picture))
        yield from self._down_to(RUN_PICTURES - 1)

    def flush(self) -> Iterator[Picture]:
        self._admit(self._inner.flush())
        yield from self._down_to(0)
        self._paused = True

    def _down_to(self, count: int) -> Iterator[Picture]:
        while len(self.run) > count:
            yield self.run[0].picture
            self.run.popleft()

    def _admit(self, pictures: Iterator[Picture]) -> None:
        for picture in pictures:
            at = self._latest.at + self._step(self._latest.picture, picture) if self._latest else 0
            self._latest = Previewed(picture, at, self._scaler)
            self._latest.near_loss = self._inner.near_loss or self._paused
            self._paused = False
            self.run.append(self._latest)

    def _step(self, before: Picture, picture: Picture) -> int:
        """A leap of the timestamps with no sign of a loss is taken for a splice."""
        if before.pts is None or picture.pts is None:
            return before.duration
        step = ticks_between(before.pts, picture.pts)
        if self._inner.near_loss or self._paused:
            # A decoder gives pictures out of order after a loss.
            return step if abs(step) < LONGEST_GAP_S * CLOCK_HZ else before.duration
        return step if 0 < step < DARK_S * CLOCK_HZ + before.duration else before.duration
