"""A frame's error against the channel's best rendition, as the one byte that is sent of it."""

from __future__ import annotations

import math

_PEAK_SQUARED = 255**2
_STEPS_A_DB, _MOST_STEPS = 4, 255


def to_quarters(mse: float | None) -> int:
    """Its PSNR in quarters of a dB, up to 63.75 dB. 0 stands for unknown."""
    if mse is None:
        return 0
    steps = round(_STEPS_A_DB * 10 * math.log10(_PEAK_SQUARED / mse)) if mse else _MOST_STEPS
    return min(max(steps, 1), _MOST_STEPS)


def from_quarters(steps: int) -> float | None:
    return _PEAK_SQUARED / 10 ** (steps / _STEPS_A_DB / 10) if steps else None
