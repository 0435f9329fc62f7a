"""What the headend takes from the pixels of each reference picture."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rrvq_common.media.motion_energy import motion_energy, to_level
from rrvq_common.media.picture import Picture, eight_bit_luma
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.settlement import ChannelState
from rrvq_headend.channels.announcing import Extract
from rrvq_headend.channels.signing import Signatures

# The receivers' limits for a black and a still picture, here on a thin grid of single pixels.
_BLACK_LEVEL, _BLACK_SHARE, _STILL_MSE = 24, 0.98, 0.25
_GRID_STEP = 16


class PixelExtractor:
    """Takes a picture's motion energy, projections and look. `watch` is shown its 8-bit luma."""

    def __init__(
        self,
        scheme: Scheme,
        watch: Callable[[Announced, np.ndarray], None] | None = None,
        signatures: Signatures | None = None,
    ) -> None:
        self._scheme = scheme
        self._watch = watch
        self._signatures = signatures
        self._before = np.zeros((0, 0), np.uint8)
        self._grid = self._before.astype(np.float32)

    def __call__(self, announced: Announced, picture: Picture) -> Extract:
        luma = eight_bit_luma(picture.luma, picture.bit_depth)
        grid = luma[::_GRID_STEP, ::_GRID_STEP].astype(np.float32)
        motion, look = 0, ChannelState.WHOLE
        if self._before.shape == luma.shape:
            motion = to_level(motion_energy(luma, self._before))
            change = (grid - self._grid).ravel()
            look = ChannelState.STILL if change @ change <= _STILL_MSE * grid.size else look
        if np.count_nonzero(grid <= _BLACK_LEVEL) >= _BLACK_SHARE * grid.size:
            look = ChannelState.BLACK
        self._before, self._grid = luma, grid
        if self._watch:
            self._watch(announced, luma)
        if self._signatures:
            self._signatures.offer(announced, picture)
        return Extract(motion, self._scheme.project(picture, announced.frame), look)
