"""The score from 1 to 5, of a second and of a run.

Each fault has a *severity*: 0 without it, and 1 where it alone halves the score's 4 points.
Severities join as the root of their squares, because viewers judge mostly by the worst fault.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.media.statistics import Statistics
from rrvq_common.results.second import PEAK, Cause, Second
from rrvq_receiver.estimation.fusion.grids import pooled

# The corners count half as much as the middle, and the busiest texture halves an error.
_EDGE_WEIGHT = _MASKED_WEIGHT = 0.5
_MASKING_VARIANCE = 400
_QUANTISER_SPREAD = 6
# Beyond this it is a freeze, which has its own factor, or a slide show, which is no fault.
_MOST_JERKINESS = 0.01
# A run's passing faults count this far from their mean towards the worst second's.
WORST_SHARE = 0.25


@dataclass(frozen=True)
class Coefficients:
    """The fitted numbers. A `halving` value has severity 1.

    `rrvq lab viewers` fits the first four, and `rrvq lab streaming` the others.
    """

    halving_mse: float
    damage_power: float
    halving_quantiser: float
    jerkiness_weight: float
    halving_steady_mse: float = 56
    upscaling_weight: float = 0.055
    stall_weight: float = 0.031
    switch_weight: float = 0.0041


FITTED = Coefficients(
    halving_mse=2.1, damage_power=0.81, halving_quantiser=36.2, jerkiness_weight=115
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
    damage = (second.metrics.get("weighted_mse", 0) / fitted.halving_mse) ** fitted.damage_power
    moving = 0 if second.cause is Cause.NO_SIGNAL else 1 - second.frozen_share
    return 1 + 4 * moving / (1 + math.hypot(damage, _steady_severity(second.metrics, fitted)))


def _steady_severity(metrics: Mapping[str, float], fitted: Coefficients) -> float:
    """The faults that last: coarseness, from the encoder, a copy or a rendition, and judder."""
    mse, coarseness = metrics.get("copy_mse", 0), 0.0
    if "rendition_psnr_db" in metrics:
        mse += PEAK**2 / 10 ** (metrics["rendition_psnr_db"] / 10)
    if "quantiser" in metrics:
        coarseness = math.exp((metrics["quantiser"] - fitted.halving_quantiser) / _QUANTISER_SPREAD)
    # PSNR alone is too kind to the blur of a small picture.
    height = metrics.get("height")
    upscaling = max(metrics.get("best_height", 0) / height - 1, 0) if height else 0
    coarseness += mse / fitted.halving_steady_mse + fitted.upscaling_weight * upscaling
    judder = fitted.jerkiness_weight * min(metrics.get("borer_jerkiness", 0), _MOST_JERKINESS)
    return math.hypot(coarseness, judder)


class Part(NamedTuple):
    """What one second gives to the score of its run. Qualities go from 0 to 1.

    `steady` is its quality with the lasting faults alone, and `passing` with damage and freezes
    alone. Both are of its `played_frames`, those outside any stall.
    """

    score: float
    frames: int
    played_frames: float
    steady: float
    passing: float
    stalls: float
    switches: float

    @classmethod
    def of(cls, second: Second, score: float, fitted: Coefficients = FITTED) -> Part:
        metrics = second.metrics
        played = 1 - metrics.get("stalled_share", 0)
        steady, quality = _steady_severity(metrics, fitted), (score - 1) / 4
        passing = 0.0
        if played > 0 and quality > 0:
            # Whatever the lasting faults do not explain of the second's score.
            severity = max(played / quality - 1, steady)
            passing = 1 / (1 + math.sqrt(severity**2 - steady**2))
        counts = metrics.get("playback_stall_count", 0), metrics.get("rendition_switches", 0)
        return cls(score, second.frames, played * second.frames, 1 / (1 + steady), passing, *counts)


class Run:
    """The score of a run of seconds, in fixed memory."""

    def __init__(self, fitted: Coefficients = FITTED) -> None:
        self.frames = 0
        self.worst_second = 5.0
        self._fitted = fitted
        self._duration_s = self._played_frames = self._steady = self._passing = 0.0
        self._worst_passing = 1.0
        self._stalls = self._switches = 0.0

    def add(self, part: Part, duration_s: float = 1) -> None:
        self.frames += part.frames
        self.worst_second = min(self.worst_second, part.score)
        self._duration_s += duration_s
        self._stalls += part.stalls
        self._switches += part.switches
        if part.played_frames > 0:
            self._played_frames += part.played_frames
            self._steady += part.steady * part.played_frames
            self._passing += part.passing * part.played_frames
            self._worst_passing = min(self._worst_passing, part.passing)

    @property
    def score(self) -> float:
        if self._passing <= 0:
            return 1.0
        passing = run_score(self._passing / self._played_frames, self._worst_passing)
        severity = math.hypot(1 / passing - 1, self._played_frames / self._steady - 1)
        fitted, minutes = self._fitted, self._duration_s / 60
        upsets = fitted.stall_weight * self._stalls + fitted.switch_weight * self._switches
        return 1 + 4 * self._played_frames / self.frames / (1 + severity) / (1 + upsets / minutes)


def run_score(mean: float, worst: float) -> float:
    """A value between the seconds' mean and their worst, so that a short wreck still shows."""
    return (1 - WORST_SHARE) * mean + WORST_SHARE * worst
