"""Min's and Morais's own experiments, with and without the loop filter and concealment.

Neither paper says how its decoder filtered or concealed. Both look for hard edges between blocks,
so we take their conditions to be those that leave such edges.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import rankdata

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.degradations import (
    COARSE_QP,
    FINE_QP,
    FRAMES,
    LOSS,
    LOSS_SEEDS,
    sensitivity_and_specificity,
)
from rrvq_lab.benchmarks.lost_slices import (
    CONDITIONS,
    Conditions,
    coded_pictures,
    decoded,
    true_mse,
    with_lost_slices,
)
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.rig.truth import pearson
from rrvq_lab.training.morais import damage, fit
from rrvq_receiver.metrics.min import T1, T2, Verdict, blocky_map, spread
from rrvq_receiver.metrics.morais import measures

# The sizes of Min's tables 1 and 2.
MIN_SIZES = ((352, 288), (720, 480))
MIN_GOP = 15
# Min's damaged frames were ones that viewers could tell. This is 40 dB.
VISIBLE_MSE = 6.5
_TRIED_PERCENTILES = range(0, 101, 4)

MORAIS_SIZE = 1280, 720
MORAIS_PERCENTS = (0.7, 2.6, 4.3, 8.1)
# The paper's lengths of damage, which an I picture ends.
MORAIS_GOPS = (4, 8, 12)
MORAIS_FRAMES, MORAIS_FOLDS = 24, 10

_MIN_HEADS = ("Min, %", "T1 and T2 as published", "T1 and T2 fitted")
_MIN_AREAS = ("AUC, compression", "AUC, loss")
_MORAIS_HEADS = ("Morais", "Pearson", "Spearman", "Pearson on a new clip", "AUC of S8")


def run(clips: list[Path]) -> str:
    if len(clips) < 2:
        raise RrvqError("this needs at least two clips, to test on one and fit to another")
    if find_spec("sklearn") is None:
        raise RrvqError("Morais's regression needs scikit-learn: run `pip install scikit-learn`")
    mins, moraises = [], []
    for conditions in progress(CONDITIONS, "conditions", len(CONDITIONS)):
        figures = min_figures(clips, conditions)
        percents, areas = (f"{f:.1f}" for f in figures[:2]), (f"{f:.2f}" for f in figures[2:])
        mins.append([conditions.name, *percents, *areas])
        moraises.append([conditions.name, *(f"{f:.2f}" for f in morais_figures(clips, conditions))])
    return "\n".join(
        [
            rows((*_MIN_HEADS, *_MIN_AREAS), [["The paper", "92.86", "", "", ""], *mins]),
            rows(_MORAIS_HEADS, [["The paper", "0.825", "0.778", "", ""], *moraises]),
        ]
    )


def min_figures(clips: Sequence[Path], conditions: Conditions) -> np.ndarray:
    """Means over both sizes: Min's figure by two sets of thresholds, and two areas under the curve.

    The fitted thresholds are the best for the other clips, as Min set his by his own data. The
    areas are of CE for QP 45 against QP 15, and of TE for lost slices against none at QP 15.
    """
    figures = []
    for size in MIN_SIZES:
        frames = [
            (number, truth, *spread(blocky_map(luma)))
            for number, clip in enumerate(clips)
            for truth, luma in _min_frames(clip, size, conditions)
        ]
        groups, truths, te, ce = np.array(frames).T
        fitted = np.zeros(len(frames))
        for own in (groups == number for number in range(len(clips))):
            thresholds = _best_thresholds(truths[~own], te[~own], ce[~own])
            fitted[own] = _verdicts(te[own], ce[own], *thresholds)
        clean = truths == Verdict.NONE
        figures.append(
            [
                _accuracy(truths, _verdicts(te, ce, T1, T2)),
                _accuracy(truths, fitted),
                area_under_curve(ce[truths == Verdict.COMPRESSION], ce[clean]),
                area_under_curve(te[truths == Verdict.TRANSMISSION], te[clean]),
            ]
        )
    return np.mean(figures, axis=0)


def _min_frames(
    clip: Path, size: tuple[int, int], conditions: Conditions
) -> Iterator[tuple[Verdict, np.ndarray]]:
    fine, coarse = (
        coded_pictures(clip, size, FRAMES, MIN_GOP, qp, conditions) for qp in (FINE_QP, COARSE_QP)
    )
    sent = decoded(fine, conditions)
    yield from ((Verdict.NONE, luma) for luma in sent)
    yield from ((Verdict.COMPRESSION, luma) for luma in decoded(coarse, conditions))
    for seed in LOSS_SEEDS:
        shown = decoded(with_lost_slices(fine, LOSS, seed), conditions)
        for luma, original in zip(shown, sent, strict=True):
            if true_mse(luma, original) >= VISIBLE_MSE:
                yield Verdict.TRANSMISSION, luma


def _verdicts(te: np.ndarray, ce: np.ndarray, t1: float, t2: float) -> np.ndarray:
    return np.select([te > t1, ce > t2], [Verdict.TRANSMISSION, Verdict.COMPRESSION], Verdict.NONE)


def _accuracy(truths: np.ndarray, verdicts: np.ndarray) -> float:
    return float(sensitivity_and_specificity(truths, verdicts).mean())  # type: ignore[arg-type]


def _best_thresholds(truths: np.ndarray, te: np.ndarray, ce: np.ndarray) -> tuple[float, ...]:
    tried = product(*(np.percentile(each, _TRIED_PERCENTILES) for each in (te, ce)))
    return max(tried, key=lambda pair: _accuracy(truths, _verdicts(te, ce, *pair)))


def morais_figures(clips: Sequence[Path], conditions: Conditions) -> list[float]:
    """How well the SVR predicts each sequence's true damage, and how well S8 tells loss from none.

    The first two figures are the paper's: means over ten random folds, in which the SVR has seen
    other sequences of the same clip. For the third it has seen none.
    """
    table = np.array(
        [
            (number, *sequence)
            for number, clip in enumerate(clips)
            for sequence in _morais_sequences(clip, conditions)
        ]
    ).reshape(-1, 6)
    lossy, clean = table[table[:, 1] > 0], table[table[:, 1] == 0]
    groups, targets, features = lossy[:, 0], lossy[:, 2], lossy[:, 3:]
    if len(set(groups)) < 2 or not targets.any():
        raise RrvqError("the clips are too flat: loss does them no measurable damage")

    def crossed(folds: np.ndarray) -> np.ndarray:
        found = np.zeros(len(folds))
        for own in (folds == fold for fold in set(folds)):
            if not np.ptp(targets[~own]):
                # As when all are ruined: there is nothing to learn, and the SVR would refuse.
                found[own] = targets[~own][0]
                continue
            svr = fit(features[~own], targets[~own])
            found[own] = [svr.score(each) for each in features[own]]
        return found

    folds = np.random.default_rng(0).permutation(len(targets)) % MORAIS_FOLDS
    found = crossed(folds)
    pairs = [(found[folds == fold], targets[folds == fold]) for fold in set(folds)]
    return [
        float(np.mean([pearson(*pair) for pair in pairs])),
        float(np.mean([pearson(*map(rankdata, pair)) for pair in pairs])),
        pearson(crossed(groups), targets),
        area_under_curve(features[:, 0], clean[:, 3]),
    ]


def _morais_sequences(clip: Path, conditions: Conditions) -> Iterator[tuple[float, ...]]:
    """Each sequence's percentage of loss, true damage, and means of S8, S16 and S32."""
    for gop in MORAIS_GOPS:
        pictures = coded_pictures(clip, MORAIS_SIZE, MORAIS_FRAMES, gop, FINE_QP, conditions)
        sent = decoded(pictures, conditions)
        for seed, percent in enumerate((0, *MORAIS_PERCENTS), 10 * gop):
            lossy = with_lost_slices(pictures, RandomLoss(percent), seed)
            shown = decoded(lossy, conditions) if percent else sent
            mse = float(np.mean([true_mse(*pair) for pair in zip(shown, sent, strict=True)]))
            if defined := [each for each in map(measures, shown) if each is not None]:
                yield percent, damage(mse), *np.mean(defined, axis=0)


def area_under_curve(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The chance that a positive has the higher value: 0.5 for guessing, and NaN without cases."""
    if not len(positives) or not len(negatives):
        return float("nan")
    return float(np.sign(np.subtract.outer(positives, negatives)).mean() + 1) / 2
