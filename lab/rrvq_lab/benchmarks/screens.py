"""The maps of boxes and copies, whose frames are placed and flagged without fault."""

from __future__ import annotations

from itertools import groupby
from pathlib import Path
from statistics import fmean

import numpy as np

from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.encoding import SETTINGS, Setting, encoded
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.rig.truth import pearson
from rrvq_lab.training.runs import SCHEME, Run, decode
from rrvq_lab.training.screens import CONCEALMENTS, Chain, record_screen, transcoder
from rrvq_receiver.estimation.fusion.intervals import combined
from rrvq_receiver.estimation.fusion.network import UNTRACKED, load_models

LOSS = RandomLoss(1)
# Damage counts from 40 dB down.
VISIBLE_MSE = 6.5
CHAINS = {
    "box": Chain(),
    "capture": Chain(blur=0.1, noise=1.5),
    "transcode": Chain(CONCEALMENTS[-1], transcoder(SETTINGS["sd"], 1, 1_500_000)),
    "half": Chain(CONCEALMENTS[-1], transcoder(SETTINGS["sd"], 0.5, 500_000)),
}


def run(clips: list[Path]) -> str:
    found: dict[str, list[tuple[list, ...]]] = {kind: [] for kind in CHAINS}
    for seed, clip in enumerate(progress(clips, "clips", len(clips))):
        stream = encoded(clip, SETTINGS["sd"])
        for kind, chain in CHAINS.items():
            found[kind].append(
                _figures(record_screen(clip.name, stream, chain, LOSS, seed, SCHEME))
            )
    found["All"] = [each for figures in found.values() for each in figures]
    heads = ["Kind", "Map r", "dB", "kbit/s", "Frames covered", "Seconds covered"]
    return rows(heads, ([kind, *_cells(figures)] for kind, figures in found.items()))


def _cells(figures: list[tuple[list, ...]]) -> list[str]:
    map_r, error_db, rate_kbps, *covered = map(np.concatenate, zip(*figures, strict=True))
    means = f"{map_r.mean():.3f}", f"{error_db.mean():.2f}", f"{rate_kbps.mean():.1f}"
    return [*means, *(f"{hits.mean():.1%} of {len(hits)}" for hits in covered)]


def _figures(recorded: Run) -> tuple[list, ...]:
    """Each frame's map r and dB, the syndromes' kbit/s, and which intervals hold the truth."""
    found, fetched_bytes = decode(recorded, load_models(UNTRACKED))
    mapped = [(k, estimate) for k in recorded.frames if (estimate := found[k.track.frame])]
    visible = [(known, each.mse) for known, each in mapped if known.damage_mse >= VISIBLE_MSE]
    seconds = []
    for _, group in groupby(mapped, lambda pair: pair[0].track.frame // Setting.fps):
        frames, maps = zip(*group, strict=True)
        whole = combined([each.estimate for each in maps], load_models().shared_width)
        seconds.append(whole.covers(fmean(known.true_mse.mean() for known in frames)))
    return (
        [pearson(known.true_mse, mse) for known, mse in visible],
        [abs(10 * np.log10(mse.mean() / known.true_mse.mean())) for known, mse in visible],
        [fetched_bytes / 125 / (len(recorded.frames) / Setting.fps)],
        [each.estimate.covers(float(known.true_mse.mean())) for known, each in mapped],
        seconds,
    )
