"""What each no-reference metric adds to the map, with a tracker and without one.

A network that has always had a clue fails when it is taken away, which would overstate its worth.
So new networks learn from runs in which each clue is blank half of the time.
"""

from __future__ import annotations

import random
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.screens import CHAINS, LOSS, VISIBLE_MSE
from rrvq_lab.encoding import SETTINGS, Setting, encoded
from rrvq_lab.rig.truth import pearson
from rrvq_lab.training.runs import SCHEME, Known, Run, decode, record_run, replay
from rrvq_lab.training.screens import record_screen
from rrvq_lab.training.train import record_corpus, record_screens, train_maps
from rrvq_receiver.estimation.fusion.evidence import Evidence
from rrvq_receiver.estimation.fusion.network import Models
from rrvq_receiver.frames import MapEstimate

VARIANTS = 3
EFFORT = 0.5
# The fields that make up each clue: those of Clues, and those of Statistics.
CLUES = {
    "Min": (("blocky",), ()),
    "Neri": (("corrupted",), ("correlation", "left", "top")),
    "Farias and Morais": (("borders",), ()),
    "Wolf and frame difference": (("motion_gap",), ("change",)),
    "Block matching": (("vectors", "residual"), ()),
}
_CHOICES: dict[str, Collection[str]] = {
    "None": (),
    **{f"{name} alone": (name,) for name in CLUES},
    "All but Min, Neri, Farias and Morais": ("Wolf and frame difference", "Block matching"),
    "All": tuple(CLUES),
}


def run(clips: list[Path], lessons: list[Path]) -> str:
    streams = [(clip.name, encoded(clip, SETTINGS["sd"]), seed) for seed, clip in enumerate(clips)]
    tracked = _learn(record_corpus(lessons, VARIANTS, 0, with_clues=True))
    untracked = _learn(record_screens(lessons, VARIANTS, 0))

    def decoded(name: str, path: Path, seed: int) -> Run:
        return record_run(name, path, LOSS, seed, with_clues=True)

    def shown(name: str, path: Path, seed: int) -> Run:
        return record_screen(name, path, CHAINS["box"], LOSS, seed, SCHEME)

    cases = {"Tracker": (tracked, decoded), "Box": (untracked, shown)}
    lines = {choice: [choice] for choice in _CHOICES}
    for case, (models, record) in cases.items():
        runs = [record(*stream) for stream in streams]
        for choice, kept in progress(_CHOICES.items(), case.lower(), len(_CHOICES)):
            figures = [_figures(keeping(each, kept), models) for each in runs]
            guess_r, map_r, rate_kbps = np.nanmean(figures, axis=0)
            lines[choice] += [f"{guess_r:.2f}", f"{map_r:.3f}", f"{rate_kbps:.1f}"]
    heads = [head for case in cases for head in (f"{case}: guess r", "map r", "kbit/s")]
    return rows(["Clues", *heads], lines.values())


def keeping(recorded: Run, kept: Collection[str]) -> Run:
    """The run with all other clues blank."""
    frames = [replace(known, evidence=_blanked(known.evidence, kept)) for known in recorded.frames]
    return replace(recorded, frames=frames)


def _blanked(evidence: Evidence, kept: Collection[str]) -> Evidence:
    clues, seen, activity = evidence.clues, evidence.statistics, evidence.activity
    for name, (of_clues, of_statistics) in CLUES.items():
        if name not in kept:
            clues = clues and replace(clues, **{key: 0 * getattr(clues, key) for key in of_clues})
            seen = replace(seen, **{key: 0 * getattr(seen, key) for key in of_statistics})
            activity = 0 * activity if "change" in of_statistics else activity
    return replace(evidence, clues=clues, statistics=seen, activity=activity)


def _learn(runs: Sequence[Run]) -> Models:
    chance, blanked = random.Random(0), []
    for each in runs:
        # Every number of clues is as likely as any other, so none and all are well learnt too.
        kept = chance.sample(list(CLUES), chance.randint(0, len(CLUES)))
        blanked.append(keeping(each, kept))
    return train_maps(blanked, 0, EFFORT)


def _figures(recorded: Run, models: Models) -> tuple[float, float, float]:
    """Map r with nothing fetched, map r, and the syndromes' kbit/s."""
    found, fetched_bytes = decode(recorded, models)
    guessed = replay(recorded, models, lambda: 0, 0)
    rate_kbps = fetched_bytes / 125 / (len(recorded.frames) / Setting.fps)
    return _map_r(recorded.frames, guessed), _map_r(recorded.frames, found), rate_kbps


def _map_r(frames: Sequence[Known], found: dict[int, MapEstimate | None]) -> float:
    pairs = [(known, found[known.track.frame]) for known in frames]
    each = [pearson(k.true_mse, e.mse) for k, e in pairs if e and k.damage_mse >= VISIBLE_MSE]
    return float(np.mean(each)) if each else np.nan
