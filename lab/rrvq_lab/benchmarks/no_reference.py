"""What no-reference evidence adds to the map, and how good the map is with nothing else."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import Loss
from rrvq_lab.rig.truth import pearson
from rrvq_lab.training.runs import Known, Run, record_run, replay
from rrvq_receiver.estimation.fusion.grids import log, pooled
from rrvq_receiver.estimation.fusion.network import load_models
from rrvq_receiver.metrics.neri import corrupted_blocks
from rrvq_receiver.scoring.origin import SURE_MARK

_KNOCKED_OUT = {
    "nothing": (),
    "block correlation": ("correlation",),
    "edges and texture": ("variance", "across", "down", "left", "top"),
    "frame difference": ("change",),
    "all three": ("correlation", "variance", "across", "down", "left", "top", "change"),
}


def run(clips: list[Path], loss: Loss) -> str:
    """The maps' accuracy with each kind of evidence knocked out.

    That is done by giving every block its frame's mean; nothing is trained anew.
    """
    found: dict[tuple[str, int], list[np.ndarray]] = defaultdict(list)
    leftovers, flagged = [], []
    for seed, clip in enumerate(progress(clips, "clips", len(clips))):
        recorded = record_run(clip.name, encoded(clip, SETTINGS["sd"]), loss, seed)
        for name, layers in _KNOCKED_OUT.items():
            run = replace(recorded, frames=[_flattened(known, layers) for known in recorded.frames])
            for detail in (1, 0):
                found[name, detail].append(_accuracy(_maps(run, detail)))
        leftovers += [_neri_with_leftover(*pair) for pair in _maps(recorded, 1)]
        flagged += [
            (known.evidence.own is not None, known.track.marks.max() >= SURE_MARK)
            for known in recorded.frames
        ]
    lines = (
        [name, *(f"{v:.3f}" for detail in (1, 0) for v in np.mean(found[name, detail], axis=0))]
        for name in _KNOCKED_OUT
    )
    heads = ["Knocked out", "Map r", "dB", "Map r, no reference", "dB, no reference"]
    true, told = np.array(flagged).T
    return (
        f"{rows(heads, lines)}\n"
        f"Without a reference the tracker flags {told[true].mean():.1%} of the frames that differ, "
        f"and {told[~true].mean():.1%} of the others.\n"
        f"Neri's corrupted blocks against what the map still gets wrong: r {np.mean(leftovers):.3f}"
    )


def _flattened(known: Known, layers: tuple[str, ...]) -> Known:
    def flat(values: np.ndarray) -> np.ndarray:
        return np.full_like(values, values.mean())

    evidence, seen = known.evidence, known.evidence.statistics
    seen = replace(seen, **{name: flat(getattr(seen, name)) for name in layers})  # type: ignore[arg-type]
    activity = flat(evidence.activity) if "change" in layers else evidence.activity
    return replace(known, evidence=replace(evidence, statistics=seen, activity=activity))


def _maps(run: Run, detail: float) -> list[tuple[Known, np.ndarray]]:
    found = replay(run, load_models(), lambda: detail, 0)
    visible = [
        (known, found[known.track.frame]) for known in run.frames if known.true_mse.mean() >= 1
    ]
    return [(known, estimate.mse) for known, estimate in visible if estimate]


def _accuracy(maps: list[tuple[Known, np.ndarray]]) -> np.ndarray:
    return np.mean(
        [
            (pearson(known.true_mse, mse), abs(10 * np.log10(mse.mean() / known.true_mse.mean())))
            for known, mse in maps
        ],
        axis=0,
    )


def _neri_with_leftover(known: Known, mse: np.ndarray) -> float:
    marks = pooled(corrupted_blocks(known.evidence.statistics).astype(np.float32)[None])[0]
    return pearson(marks, log(known.true_mse) - log(mse))
