"""From a folder of clips to the shipped models."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from statistics import fmean

import numpy as np

from rrvq_common.runtime.logs import progress
from rrvq_lab.training import corpus, examples
from rrvq_lab.training.descent import Recipe, fit
from rrvq_lab.training.examples import Lesson, gather, joined
from rrvq_lab.training.runs import Run, record_run
from rrvq_receiver.estimation.fusion.intervals import combined, frame_estimate
from rrvq_receiver.estimation.fusion.network import Models, Network
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS

PRIOR = Recipe((48, 32, len(LEVELS)), examples.level_gradient, steps=14_000, noise=0.15)
FUSION = Recipe((48, 24, 1), examples.ratio_gradient, steps=16_000, rate=3e-3, weight_decay=0.5)
INTERVAL = Recipe((8, 2), examples.interval_gradient, steps=4000, batch=1024, weight_decay=0.05)
FOLDS = 4


class _Constant(Network):
    """Stands in for a network that is not trained yet."""

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return np.repeat(self.layers[0], features.shape[1], axis=1)


_FALLING = _Constant((-0.4 * np.arange(len(LEVELS), dtype=np.float32)[:, None],))
_NOTHING = _Constant((np.zeros((2, 1), np.float32),))
UNTRAINED = Models(_FALLING, _NOTHING, _NOTHING, shared_width=1)


def record_corpus(clips: Sequence[Path], variants: int, seed: int) -> list[Run]:
    drawn = [variant for clip in clips for variant in corpus.variants(clip, variants, seed)]
    return [
        record_run(variant.clip.name, corpus.stream_of(variant), loss, variant.seed + index)
        for variant in progress(drawn, "encoding and damaging streams", len(drawn))
        for index, loss in enumerate(variant.losses)
    ]


def train(runs: Sequence[Run], seed: int, effort: float = 1.0) -> Models:
    """The three models, trained on these runs.

    A model's features depend on the models before it, so each is fitted on a new replay.
    """

    def learn(recipe: Recipe, lessons: Iterable[Lesson], model: str, share: float = 1) -> Network:
        steps = max(100, round(recipe.steps * effort * share))
        return fit(replace(recipe, steps=steps), *joined(lessons, model), seed)

    def lessons_from(some: Sequence[Run], models: Models, label: str) -> list[Lesson]:
        shown = progress(some, f"replaying for {label}", len(some))
        return [gather(run, models, seed + runs.index(run)) for run in shown]

    models = UNTRAINED
    for some, share in ((runs[::5], 0.2), (runs, 1)):
        lessons = lessons_from(some, models, "the prior")
        models = replace(models, prior=learn(PRIOR, lessons, "prior", share))
    lessons = lessons_from(runs, models, "the fusion")
    models = replace(models, fusion=learn(FUSION, lessons, "fusion"))

    # Intervals must hold on new clips, so they are fitted to the errors of models that are new to
    # the clip: each fold's are learnt from the other folds.
    clips, unseen = sorted({run.clip for run in runs}), []
    for fold in range(min(FOLDS, len(clips))):
        left_out = clips[fold::FOLDS]
        others = [lesson for lesson in lessons if lesson.clip not in left_out]
        prior, fusion = learn(PRIOR, others, "prior", 0.5), learn(FUSION, others, "fusion", 0.5)
        held = [run for run in runs if run.clip in left_out]
        unseen += lessons_from(held, replace(models, prior=prior, fusion=fusion), "the intervals")
    interval = learn(INTERVAL, unseen, "interval")
    return replace(models, interval=interval, shared_width=_shared_width(unseen, interval))


def _shared_width(lessons: Sequence[Lesson], interval: Network) -> float:
    """The largest shared width, and so the least correlation, at which seconds cover 95%."""
    seconds = []
    for lesson in lessons:
        for _, group in groupby(lesson.outcomes, lambda outcome: outcome.line // 30):
            found = list(group)
            estimates = [
                frame_estimate(interval, o.interval_features, o.estimated_mse) for o in found
            ]
            seconds.append((estimates, fmean(outcome.true_mse for outcome in found)))
    for shared in np.arange(100, 0, -1) / 10:
        if np.mean([combined(frames, shared).covers(truth) for frames, truth in seconds]) >= 0.95:
            break
    return float(shared)
