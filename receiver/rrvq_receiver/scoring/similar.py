"""The MSE of a copy's undamaged frames, from the fine values of their signatures."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.signature import FINE
from rrvq_common.results.second import Estimate
from rrvq_receiver.estimation.fusion import grids

_Z_95 = 1.96
# A flat block has as much noise as this step between neighbouring pixels adds.
_FLAT_DETAIL = np.float32(2)
# A signature's own rounding has about this MSE. It is taken off, but its scatter stays.
_ROUNDING_MSE = 0.04


def pooled(measured: Sequence[float]) -> Estimate:
    """The mean of some frames' measured MSEs, with its 95% interval.

    Each is its true value times a chi-square variable. Their mean is taken for one such variable,
    with Satterthwaite's degrees of freedom, and its quantiles are Wilson and Hilferty's.
    """
    values = [each + _ROUNDING_MSE for each in measured]
    degrees = (FINE + 2) * sum(values) ** 2 / sum(each**2 for each in values) - 2
    spread = 2 / (9 * degrees)
    low, high = (
        fmean(values) / (1 - spread + z * spread**0.5) ** 3 - _ROUNDING_MSE for z in (_Z_95, -_Z_95)
    )
    return Estimate(fmean(measured), max(low, 0.0), high)


def noise_shares(grid: Grid, seen: Statistics) -> np.ndarray:
    """A guess at where a copy's noise lies: more where there is detail. Its mean is 1."""
    detail = seen.across + seen.down + _FLAT_DETAIL
    shares = detail if grid.block == MACROBLOCK else grids.pooled(detail[None])[0]
    return (shares / grid.mean(shares)).astype(np.float32)


def joined(first: Estimate, second: Estimate, share: float) -> Estimate:
    """The mean of two independent estimates, of which the first has this share."""
    parts = (first, share), (second, 1 - share)
    mse = sum(part.mse * weight for part, weight in parts)
    down = up = 0.0
    for part, weight in parts:
        if part.low is None or part.high is None:
            return Estimate(mse)
        down += (weight * (part.mse - part.low)) ** 2
        up += (weight * (part.high - part.mse)) ** 2
    return Estimate(mse, max(mse - down**0.5, 0.0), mse + up**0.5)
