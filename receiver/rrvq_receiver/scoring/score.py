"""The score from 1 to 5: 4 points, cut by one factor each for damage, motion and compression."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.results.second import Cause, Second
from rrvq_receiver.estimation.fusion.grids import pooled
from rrvq_receiver.metrics.statistics import Statistics

# The corners count half as much as the middle, and the busiest texture halves an error.
_EDGE_WEIGHT = _MASKED_WEIGHT = 0.5
_MASKING_VARIANCE = 400
_QUANTISER_SPREAD = 6
# Beyond this it is a freeze, which has its own factor, or a slide show, which is no fault.
_MOST_JERKINESS = 0.02
# A run's score lies this far from its seconds' mean towards the worst of them.
WORST_SHARE = 0.25


@dataclass(frozen=True)
class Coefficients:
    """The weighted MSE and the quantiser that halve the score's 4 points, and the other slopes."""

    halving_mse: float
    damage_power: float
    halving_quantiser: float
    jerkiness_weight: float


FITTED = Coefficients(
    halving_mse=7.9, damage_power=0.82, halving_quantiser=37.5, jerkiness_weight=33
)


def weighted_mse(grid: Grid, mse: np.ndarray, seen: Statistics) -> float:
    """A frame's MSE, weighted by region of interest and by visibility."""
    variance = seen.variance if grid.block == MACROBLOCK else pooled(seen.variance[None])[0]
    visibility = 1 - (1 - _MASKED_WEIGHT) * variance / (variance + _MASKING_VARIANCE)
    return float((mse * visibility * _interest(grid)).sum())


@lru_cache(maxsize=16)
def _interest(grid: Grid) -> np.ndarray:
    y, x = ((np.arange(count) + 0.5) / count * 2 - 1 for count in grid.shape)
    weights = grid.fill * (1 - (1 - _EDGE_WEIGHT) * (y[:, None] ** 2 + x**2) / 2)
    return (weights / weights.sum()).astype(np.float32)


def second_score(second: Second, fitted: Coefficients = FITTED) -> float:
    """From stored values alone. The time without a signal scores 1."""
    metrics: Mapping[str, float] = second.metrics
    damage = 1 / (1 + (metrics.get("weighted_mse", 0) / fitted.halving_mse) ** fitted.damage_power)
    jerks = min(metrics.get("borer_jerkiness", 0), _MOST_JERKINESS)
    jerkiness = 1 / (1 + fitted.jerkiness_weight * jerks)
    coarseness = (metrics.get("quantiser", 0) - fitted.halving_quantiser) / _QUANTISER_SPREAD
    compression = 1 / (1 + math.exp(coarseness))
    moving = 0 if second.cause is Cause.NO_SIGNAL else 1 - second.frozen_share
    return 1 + 4 * damage * moving * jerkiness * compression


def run_score(mean: float, worst: float) -> float:
    return (1 - WORST_SHARE) * mean + WORST_SHARE * worst
