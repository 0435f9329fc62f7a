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
from rrvq_headend.channels.stillness import Stillness

# The receivers' limits for a black picture, here on a thin grid of single pixels.
_BLACK_LEVEL, _BLACK_SHARE = 24, 0.98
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
        self._stillness = Stillness()

    def __call__(self, announced: Announced, picture: Picture) -> Extract:
        luma = eight_bit_luma(picture.luma, picture.bit_depth)
        grid = luma[::_GRID_STEP, ::_GRID_STEP].astype(np.float32)
        motion, look = 0, ChannelState.STILL if self._stillness.push(grid) else ChannelState.WHOLE
        if self._before.shape == luma.shape:
            motion = to_level(motion_energy(luma, self._before))
        if np.count_nonzero(grid <= _BLACK_LEVEL) >= _BLACK_SHARE * grid.size:
            look = ChannelState.BLACK
        self._before = luma
        if self._watch:
            self._watch(announced, luma)
        if self._signatures:
            self._signatures.offer(announced, picture)
        return Extract(motion, self._scheme.project(picture, announced.frame), look)
