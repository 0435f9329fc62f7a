"""Training examples for the three models, and their losses."""

from __future__ import annotations

import random
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from rrvq_lab.training.runs import Run, replay
from rrvq_receiver.estimation.fusion.forecast import Forecast, softmax
from rrvq_receiver.estimation.fusion.intervals import OFFSET_MSE
from rrvq_receiver.estimation.fusion.network import Models
from rrvq_receiver.estimation.fusion.smoothing import Fused
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS

BLOCKS_PER_FRAME = 80
_SHARE_WEIGHT = np.float32(0.5)
Examples = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Outcome:
    """One frame's estimated and true MSE, with the inputs of its interval."""

    line: int
    interval_features: np.ndarray
    estimated_mse: float
    true_mse: float


@dataclass(frozen=True, eq=False)
class Lesson:
    """One run's features, targets and weights for each model, and what became of its frames."""

    clip: str
    examples: dict[str, list[Examples]]
    outcomes: list[Outcome]


def joined(lessons: Iterable[Lesson], model: str) -> Examples:
    rows = [row for lesson in lessons for row in lesson.examples[model]]
    features, targets, weights = (
        np.concatenate(p, dtype=np.float32) for p in zip(*rows, strict=True)
    )
    return features, targets, weights


def gather(run: Run, models: Models, seed: int) -> Lesson:
    """The examples as the estimator meets them, when it works with these models."""
    chance, rng = random.Random(seed), np.random.default_rng(seed)
    by_line = {known.track.frame: known for known in run.frames}
    lesson = Lesson(run.clip, defaultdict(list), [])
    found = lesson.examples
    # Some runs stand for a capped side channel, and some for none at all.
    share, detail = chance.choice([(1, 1)] * 9 + [(1, 0.5), (0.5, 0.3), (0.15, 0.3), (0, 0)])

    def tap(line: int, ahead: Forecast, fused: Fused, interval_features: np.ndarray) -> None:
        grid, true_mse = by_line[line].evidence.grid, by_line[line].true_mse
        energy = (true_mse * grid.fill).ravel()
        chosen, weights = _sample(rng, np.sqrt(LEVELS @ ahead.prior) + np.sqrt(energy))
        found["prior"].append((ahead.features.T[chosen], energy[chosen, None], weights))
        chosen, weights = _sample(rng, fused.filtered + energy)
        # Every frame's map counts alike, and within it the worst blocks count most.
        stakes = weights * fused.filtered[chosen] / (fused.filtered.sum() + 0.05 * grid.size)
        ratios = np.minimum(energy / fused.filtered, 200)[chosen, None]
        if (noise_mse := by_line[line].noise_mse) is not None:
            damage_share = np.maximum(1 - noise_mse / (true_mse + 1e-6), 0).ravel()
            ratios = np.hstack([ratios, ratios * damage_share[chosen, None]])
        inputs = np.hstack([fused.features.T[chosen], ahead.features.T[chosen]])
        found["fusion"].append((inputs, ratios, stakes))
        estimate, truth = float(fused.energy.sum() / grid.fill.sum()), grid.mean(true_mse)
        miss = np.log((truth + OFFSET_MSE) / (estimate + OFFSET_MSE))
        found["interval"].append((interval_features.T, np.array([[miss]]), np.ones(1)))
        lesson.outcomes.append(Outcome(line, interval_features, estimate, truth))

    replay(run, models, lambda: detail * (chance.random() < share), seed, tap)
    return lesson


def _sample(rng: np.random.Generator, interest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some blocks, mostly interesting ones, with weights that undo the preference."""
    odds = BLOCKS_PER_FRAME * (0.8 * interest / interest.sum() + 0.2 / len(interest))
    chosen = np.flatnonzero(rng.random(len(odds)) < odds)
    return chosen, 1 / np.minimum(odds[chosen], 1)


def level_gradient(scores: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Cross-entropy against the two levels beside the truth, mixed so as to keep its mean."""
    level = np.interp(energy[0], LEVELS, np.arange(len(LEVELS))).astype(np.float32)
    distance = np.abs(np.arange(len(LEVELS), dtype=np.float32)[:, None] - level)
    return softmax(scores) - np.maximum(1 - distance, 0)


def ratio_gradient(logarithm: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Poisson deviance, whose minimum is the mean: a fit of logarithms would be biased low."""
    return np.exp(np.minimum(logarithm, 6)) - ratio


def ratio_and_share_gradient(outputs: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """That of the ratio, and the cross-entropy of the share of it that is damage."""
    share_slope = ratios[0] * expit(outputs[1]) - ratios[1]
    return np.stack([ratio_gradient(outputs[0], ratios[0]), _SHARE_WEIGHT * share_slope])


def interval_gradient(logarithms: np.ndarray, miss: np.ndarray) -> np.ndarray:
    """Each end is pushed out by the misses beyond it, and in by 2.5% of all samples."""
    beyond = np.concatenate([-miss, miss]) > np.exp(np.minimum(logarithms, 5))
    return np.float32(0.025) - beyond
