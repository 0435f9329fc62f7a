"""A segment's error against the channel's best rendition, as the few bytes that are sent of it.

Its frames are cut into equal runs. A run's byte is its PSNR in quarters of a dB, or 0 if unknown.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import fmean

from rrvq_common.results.second import PEAK, psnr_db

RUNS_A_SECOND = 10
_STEPS_A_DB, _MOST_STEPS = 4, 255


def pack_errors(mse: Sequence[float | None], duration_s: float) -> bytes:
    """Empty if no frame's MSE is known."""
    count = min(len(mse), math.ceil(RUNS_A_SECOND * duration_s))
    runs: list[list[float]] = [[] for _ in range(count)]
    for index, value in enumerate(mse if count else ()):
        if value is not None:
            runs[index * count // len(mse)].append(value)
    return bytes(_steps(fmean(run)) if run else 0 for run in runs) if any(runs) else b""


def unpack_errors(data: bytes, frames: int) -> list[float | None]:
    """Each frame's MSE, which is that of its run."""
    steps = (data[index * len(data) // frames] if data else 0 for index in range(frames))
    return [PEAK**2 / 10 ** (each / _STEPS_A_DB / 10) if each else None for each in steps]


def _steps(mse: float) -> int:
    return round(min(max(_STEPS_A_DB * psnr_db(mse), 1), _MOST_STEPS))
