"""Whether a receiver keeps up with video in real time when its headend is far away."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.trial import Conditions, run_trial
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import RandomLoss

ROUND_TRIPS_MS = (0, 100, 200)
FRAMES = 900


def run(clip: Path) -> str:
    """The delay of storing a second at each round trip. It grows if the receiver falls behind."""
    stream, lines = encoded(clip, replace(SETTINGS["sd"], frames=FRAMES)), []
    for round_trip_ms in progress(ROUND_TRIPS_MS, "round trips", len(ROUND_TRIPS_MS)):
        conditions = Conditions(round_trip_s=round_trip_ms / 1000, paced=True)
        trial = run_trial(stream, RandomLoss(3), 0, conditions)
        delays = [f"{np.mean(part):.1f} s" for part in np.array_split(trial.delays_s, 3)]
        lines.append([f"{round_trip_ms} ms", *delays, f"{trial.accuracy()[0]:.3f}"])
    heads = ["Round trip", "Delay, first 10 s", "Second 10 s", "Last 10 s", "Map r"]
    return rows(heads, lines)
