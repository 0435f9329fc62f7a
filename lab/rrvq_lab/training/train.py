"""From a folder of clips to the shipped models."""

from __future__ import annotations

import random
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from statistics import fmean

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.runtime.logs import progress
from rrvq_lab.training import corpus, examples
from rrvq_lab.training.descent import Recipe, fit
from rrvq_lab.training.examples import Lesson, gather, joined
from rrvq_lab.training.runs import SCHEME, Run, record_run
from rrvq_lab.training.screens import draw_chains, record_screen
from rrvq_receiver.estimation.fusion.intervals import combined, frame_estimate
from rrvq_receiver.estimation.fusion.network import Models, Network
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS

PRIOR = Recipe((48, 32, len(LEVELS)), examples.level_gradient, steps=14_000, noise=0.15)
FUSION = Recipe((48, 24, 1), examples.ratio_gradient, steps=16_000, rate=3e-3, weight_decay=0.5)
INTERVAL = Recipe((8, 2), examples.interval_gradient, steps=4000, batch=1024, weight_decay=0.05)
TRACKED = {"prior": PRIOR, "fusion": FUSION, "interval": INTERVAL}
UNTRACKED = TRACKED | {
    "prior": replace(PRIOR, sizes=(64, 32, len(LEVELS)), steps=20_000),
    "fusion": replace(
        FUSION, sizes=(64, 24, 2), gradient=examples.ratio_and_share_gradient, steps=20_000
    ),
}
FOLDS = 4
# The share of untracked runs that have blocks of 16 pixels. One set of models serves both sides.
_MACROBLOCK_SHARE = 0.2


class _Constant(Network):
    """Stands in for a network that is not trained yet."""

    def __call__(self, features: np.ndarray, more: np.ndarray | None = None) -> np.ndarray:
        return np.repeat(self.layers[0], features.shape[1], axis=1)


_FALLING = _Constant((-0.4 * np.arange(len(LEVELS), dtype=np.float32)[:, None],))
_NOTHING = _Constant((np.zeros((2, 1), np.float32),))
UNTRAINED = Models(_FALLING, _NOTHING, _NOTHING, shared_width=1)


def record_corpus(
    clips: Sequence[Path], variants: int, seed: int, *, with_clues: bool = False
) -> list[Run]:
    record = partial(record_run, with_clues=with_clues)
    drawn = [variant for clip in clips for variant in corpus.variants(clip, variants, seed)]
    return [
        record(variant.clip.name, corpus.stream_of(variant), loss, variant.seed + index)
        for variant in progress(drawn, "encoding and damaging streams", len(drawn))
        for index, loss in enumerate(variant.losses)
    ]


def record_screens(clips: Sequence[Path], variants: int, seed: int) -> list[Run]:
    """The same streams as a box, a capture and a transcode show them."""
    drawn = [variant for clip in clips for variant in corpus.variants(clip, variants, seed)]
    runs = []
    for variant in progress(drawn, "encoding, copying and damaging streams", len(drawn)):
        chance, stream = random.Random(variant.seed), corpus.stream_of(variant)
        for chain in draw_chains(variant.setting, chance):
            loss = chance.choices(variant.losses, (2, 1))[0]
            block = MACROBLOCK if chance.random() < _MACROBLOCK_SHARE else SCHEME.block
            scheme, draw = replace(SCHEME, block=block), chance.getrandbits(32)
            runs.append(record_screen(variant.clip.name, stream, chain, loss, draw, scheme))
    return runs


class _Teacher:
    """What fits networks to some runs. `effort` scales the steps of descent."""

    def __init__(self, runs: Sequence[Run], seed: int, effort: float) -> None:
        self._runs, self._seed, self._effort = runs, seed, effort
        self._recipes = TRACKED if runs[0].frames[0].evidence.tracked else UNTRACKED

    def learn(self, model: str, lessons: Iterable[Lesson], share: float = 1) -> Network:
        recipe = self._recipes[model]
        steps = max(100, round(recipe.steps * self._effort * share))
        return fit(replace(recipe, steps=steps), *joined(lessons, model), self._seed)

    def lessons(self, some: Sequence[Run], models: Models, label: str) -> list[Lesson]:
        shown = progress(some, f"replaying for {label}", len(some))
        return [gather(run, models, self._seed + self._runs.index(run)) for run in shown]

    def map_models(self) -> tuple[Models, list[Lesson]]:
        """A model's features depend on the models before it, so each is fitted on a new replay."""
        models = UNTRAINED
        for some, share in ((self._runs[::5], 0.2), (self._runs, 1)):
            lessons = self.lessons(some, models, "the prior")
            models = replace(models, prior=self.learn("prior", lessons, share))
        lessons = self.lessons(self._runs, models, "the fusion")
        return replace(models, fusion=self.learn("fusion", lessons)), lessons


def train_maps(runs: Sequence[Run], seed: int, effort: float = 1.0) -> Models:
    """The prior and the fusion alone, which is much quicker. Their intervals mean nothing."""
    return _Teacher(runs, seed, effort).map_models()[0]


def train(runs: Sequence[Run], seed: int, effort: float = 1.0) -> Models:
    """The three models, trained on these runs, which are all tracked or all untracked."""
    teacher = _Teacher(runs, seed, effort)
    models, lessons = teacher.map_models()
    # Intervals must hold on new clips, so they are fitted to the errors of models that are new to
    # the clip: each fold's are learnt from the other folds.
    clips, unseen = sorted({run.clip for run in runs}), []
    for fold in range(min(FOLDS, len(clips))):
        left_out = clips[fold::FOLDS]
        others = [lesson for lesson in lessons if lesson.clip not in left_out]
        prior, fusion = (teacher.learn(model, others, 0.5) for model in ("prior", "fusion"))
        held = [run for run in runs if run.clip in left_out]
        unseen += teacher.lessons(
            held, replace(models, prior=prior, fusion=fusion), "the intervals"
        )
    interval = teacher.learn("interval", unseen)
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
