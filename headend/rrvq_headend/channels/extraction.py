"""What the headend takes from the pixels of each reference picture."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rrvq_common.media.looks import Freezes, exported_quantiser, is_black, is_textured
from rrvq_common.media.motion_energy import to_level
from rrvq_common.media.picture import Picture, eight_bit_luma
from rrvq_common.media.statistics import Statistics, StatisticsMeter
from rrvq_common.media.synopsis import Synopsis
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
    """Takes a picture's motion energy, projections, look and synopsis. `watch` sees its luma."""

    def __init__(
        self,
        scheme: Scheme,
        watch: Callable[[Announced, np.ndarray], None] | None = None,
        signatures: Signatures | None = None,
    ) -> None:
        self._scheme = scheme
        self._watch = watch
        self._signatures = signatures
        self._stillness = Stillness()
        self._meter, self._freezes = StatisticsMeter(), Freezes()
        self._shape: tuple[int, ...] = ()

    def __call__(self, announced: Announced, picture: Picture) -> Extract:
        luma = eight_bit_luma(picture.luma, picture.bit_depth)
        grid = luma[::_GRID_STEP, ::_GRID_STEP].astype(np.float32)
        look = ChannelState.STILL if self._stillness.push(grid) else ChannelState.WHOLE
        if np.count_nonzero(grid <= _BLACK_LEVEL) >= _BLACK_SHARE * grid.size:
            look = ChannelState.BLACK
        seen, goes_on = self._meter.measure(luma), self._shape == luma.shape
        self._shape = luma.shape
        if self._watch:
            self._watch(announced, luma)
        if self._signatures:
            self._signatures.offer(announced, picture)
        projections = self._scheme.project(picture, announced.frame)
        synopsis = self._synopsis(picture, seen, seen.mean_change if goes_on else None)
        return Extract(to_level(seen.motion_energy), projections, look, synopsis)

    def _synopsis(
        self, picture: Picture, seen: Statistics, change: float | None
    ) -> Synopsis | None:
        frozen = self._freezes.is_frozen(seen, change)
        if picture.trail is None:
            return None
        return Synopsis(
            picture.trail,
            picture.kind,
            key=picture.key,
            interlaced=bool(picture.frame.interlaced_frame),
            textured=is_textured(picture.luma, picture.bit_depth),
            black=is_black(seen),
            frozen=frozen,
            change=change,
            quantiser=exported_quantiser(picture.frame, picture.bit_depth),
        )
