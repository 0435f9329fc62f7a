"""Fits the score to viewers' opinions, and sets PSNR, SSIM and VMAF beside it."""

from __future__ import annotations

import csv
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import spearmanr

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Second
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.benchmarks.full_reference import FullReference
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.trial import DEFAULT_SCHEME
from rrvq_lab.comparison import linked
from rrvq_lab.rig.truth import pearson
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import Slot
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.scoring.score import Coefficients, run_score, second_score
from rrvq_receiver.session import measure

START = Coefficients(halving_mse=20, damage_power=0.5, halving_quantiser=36, jerkiness_weight=5)
# SSIM and VMAF cost far more than all the rest, and are sampled.
SAMPLE_EVERY = 20


@dataclass(frozen=True, eq=False)
class Rated:
    """One clip that viewers scored, with our measurements of it.

    `blind` holds the seconds as measured without a reference.
    """

    sent: str
    opinion: float
    seconds: list[Second]
    blind: list[Second]
    full_reference: dict[str, float]


def run(table: Path) -> str:
    with table.open(newline="", encoding="utf-8-sig") as file:
        entries = list(csv.DictReader(file))
    if not entries or not {"sent", "received", "mos"} <= entries[0].keys():
        raise RrvqError(f"{table} needs the columns sent, received and mos")
    return report([rate(table.parent, e) for e in progress(entries, "clips", len(entries))])


def rate(folder: Path, entry: dict[str, str]) -> Rated:
    sent, received = str(folder / entry["sent"]), str(folder / entry["received"])
    seconds: list[Second] = []
    blind: list[Second] = []
    with (
        open_video(sent) as originals,
        open_video(received, motion=True) as video,
        linked(sent, DEFAULT_SCHEME) as link,
    ):
        numbered, truth = enumerate(originals), FullReference(SAMPLE_EVERY)

        def compare(slot: Slot) -> None:
            if slot.announced:
                truth.add(next(p for n, p in numbered if n == slot.announced.frame), slot.picture)

        measure(video, link, 0, OutputPaths(), lambda second, _: seconds.append(second), compare)
    with open_video(received, motion=True) as video:
        measure(video, Link(None, ""), 0, OutputPaths(), lambda second, _: blind.append(second))
    return Rated(entry["sent"], float(entry["mos"]), seconds, blind, truth.means())


def score(seconds: Sequence[Second], fitted: Coefficients) -> float:
    scores = [second_score(second, fitted) for second in seconds]
    return run_score(float(np.average(scores, weights=[s.frames for s in seconds])), min(scores))


def fit(runs: Sequence[Sequence[Second]], opinions: Sequence[float]) -> Coefficients:
    """The coefficients that fit the opinions best.

    They are fitted as logarithms, which keeps each positive and so the score monotone.
    """
    start = np.log(astuple(START))

    def misses(logarithms: np.ndarray) -> np.ndarray:
        fitted = Coefficients(*np.exp(logarithms).tolist())
        found = np.array([score(seconds, fitted) for seconds in runs])
        # A weak pull towards the start holds a coefficient that the clips say nothing about.
        return np.concatenate([found - opinions, 0.1 * (logarithms - start)])

    return Coefficients(*np.exp(least_squares(misses, start).x).tolist())


def _without(name: str) -> Callable[[Second], Second]:
    return lambda s: replace(s, metrics={k: v for k, v in s.metrics.items() if k != name})


def _unweighted(second: Second) -> Second:
    mse = second.estimate.mse if second.estimate else 0
    return replace(second, metrics={**second.metrics, "weighted_mse": mse})


def report(clips: list[Rated]) -> str:
    opinions = np.array([clip.opinion for clip in clips])

    def crossed(change: Callable[[Second], Second], *, blind: bool = False) -> np.ndarray:
        """Each clip's score, by coefficients fitted to the clips of the other sent clips."""
        found = np.zeros(len(clips))
        for sent in {clip.sent for clip in clips}:
            others = [clip for clip in clips if clip.sent != sent]
            fitted = fit([[*map(change, c.seconds)] for c in others], [c.opinion for c in others])
            for index, clip in enumerate(clips):
                if clip.sent == sent:
                    found[index] = score(
                        [*map(change, clip.blind if blind else clip.seconds)], fitted
                    )
        return found

    measures = {
        "The score, cross-validated": crossed(lambda second: second),
        "without region and visibility weights": crossed(_unweighted),
        "without jerkiness": crossed(_without("borer_jerkiness")),
        "without the quantiser": crossed(_without("quantiser")),
        "without a reference": crossed(lambda second: second, blind=True),
    } | {
        name: np.array([clip.full_reference[name] for clip in clips])
        for name in clips[0].full_reference
    }
    lines = (
        [name, f"{pearson(found, opinions):.3f}", f"{spearmanr(found, opinions).statistic:.3f}"]
        for name, found in measures.items()
    )
    fitted = fit([clip.seconds for clip in clips], opinions.tolist())
    return f"{rows(['Measure', 'Pearson', 'Spearman'], lines)}\nFitted to all clips: {fitted}"
