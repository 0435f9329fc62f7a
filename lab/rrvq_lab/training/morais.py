"""Fits the SVR of Morais's metric. Its target is true damage, as no viewers' scores are to hand."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.degradations import lumas_by_pts, on_screen, with_loss
from rrvq_lab.files import replacing
from rrvq_lab.training.corpus import stream_of, variants
from rrvq_receiver.metrics.morais import BLOCKS, FRAMES_PER_SECOND, WORST_SCORE, Svr, measures

VARIANTS = 4
# The target is 100 from this MSE on.
WORST_MSE = 1000
# The defaults of R's `svm`, which the paper used; they apply to standardised data.
COST, EPSILON, GAMMA = 1.0, 0.1, 1 / len(BLOCKS)
_SECOND_FRAMES = 30


def train(clips: list[Path], file: Path) -> None:
    try:
        import sklearn  # noqa: F401
    except ImportError:
        raise RrvqError("training needs scikit-learn: run `pip install scikit-learn`") from None
    found = [each for clip in progress(clips, "clips", len(clips)) for each in examples(clip)]
    if not any(target for _, target in found):
        raise RrvqError("the clips are too flat to train on: loss does them no measurable damage")
    svr = fit(*(np.array(part) for part in zip(*found, strict=True)))
    with replacing(file) as output:
        np.savez(output, **vars(svr))


def damage(mse: float) -> float:
    """The target for an MSE: from 0 to 100, in proportion to the error in decibels."""
    return WORST_SCORE * min(1.0, float(np.log1p(mse) / np.log1p(WORST_MSE)))


def examples(clip: Path) -> Iterator[tuple[np.ndarray, float]]:
    """The measures and the damage of whole seconds, without loss and with it."""
    for variant in variants(clip, VARIANTS, 0):
        stream, chance = stream_of(variant), np.random.default_rng(variant.seed)
        sent = lumas_by_pts(stream)
        for loss in (None, *variant.losses):
            with tempfile.TemporaryDirectory() as folder:
                lossy = loss and with_loss(stream, loss, variant.seed, Path(folder))
                frames = list(on_screen(sent, lumas_by_pts(lossy) if lossy else sent))
            for end in range(_SECOND_FRAMES, len(frames) + 1, _SECOND_FRAMES):
                lumas, errors = zip(*frames[end - _SECOND_FRAMES : end], strict=True)
                parts = np.array_split(np.arange(_SECOND_FRAMES), FRAMES_PER_SECOND)
                sampled = (measures(lumas[chance.choice(part)]) for part in parts)
                if defined := [each for each in sampled if each is not None]:
                    yield np.mean(defined, axis=0), damage(float(np.mean(errors)))


def fit(features: np.ndarray, targets: np.ndarray) -> Svr:
    """The regression from `features`, which are (seconds, 3) measures, to the targets."""
    from sklearn.svm import SVR

    logarithms, unit = np.log(features), targets.std()
    scale = logarithms.std(axis=0) / GAMMA**0.5
    model = SVR(C=COST * unit, epsilon=EPSILON * unit, gamma=1.0).fit(logarithms / scale, targets)
    return Svr(scale, model.support_vectors_, model.dual_coef_[0], model.intercept_[0])
