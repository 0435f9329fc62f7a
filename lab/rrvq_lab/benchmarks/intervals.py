"""How often the 95% intervals hold the true MSE."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.trial import MACROBLOCKS, Conditions, run_trial
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import BurstyLoss, Loss, RandomLoss

CASES: dict[str, tuple[str, Loss, Conditions]] = {
    "H.264 in slices, 3% in bursts": ("sd", BurstyLoss(3, 1.5), Conditions()),
    "H.264 in slices, 0.5%": ("sd", RandomLoss(0.5), Conditions()),
    "H.264 in slices, 3%, capped at 12 kbit/s": ("sd", RandomLoss(3), Conditions(max_kbps=12)),
    "H.264 in slices, 3%, `--block 16`": ("sd", RandomLoss(3), MACROBLOCKS),
    "H.264 at 1080p, 0.5%": ("hd", RandomLoss(0.5), Conditions()),
    "HEVC, 0.5%": ("hevc", RandomLoss(0.5), Conditions()),
    "MPEG-2, 0.5%": ("mpeg2", RandomLoss(0.5), Conditions()),
}


def run(clips: list[Path]) -> str:
    covered: dict[str, tuple[list[bool], list[bool]]] = {}
    everything: tuple[list[bool], list[bool]] = [], []
    for name, (setting, loss, conditions) in progress(CASES.items(), "cases", len(CASES)):
        covered[name] = [], []
        for seed, clip in enumerate(clips):
            stream = encoded(clip, SETTINGS[setting])
            frames, seconds = run_trial(stream, loss, seed, conditions).covered()
            for lists in (covered[name], everything):
                lists[0].extend(frames)
                lists[1].extend(seconds)
    lines = (
        [name, *(f"{np.mean(hits):.1%} of {len(hits)}" for hits in lists)]
        for name, lists in (covered | {"All": everything}).items()
    )
    return rows(["Stream and loss", "Frames covered", "Seconds covered"], lines)
