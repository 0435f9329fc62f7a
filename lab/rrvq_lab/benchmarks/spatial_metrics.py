"""What the metrics of Neri, Morais, Farias and Min achieve alone, against known damage."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.stats import rankdata

from rrvq_common.media.statistics import StatisticsMeter
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.benchmarks.degradations import (
    degradations,
    lumas_by_pts,
    on_screen,
    sensitivity_and_specificity,
    with_loss,
)
from rrvq_lab.benchmarks.markdown import rows, table
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.training.morais import damage
from rrvq_receiver.metrics.farias import Farias, blockiness
from rrvq_receiver.metrics.min import Min, Verdict, blocky_map, verdict
from rrvq_receiver.metrics.morais import BLOCKS, FRAMES_PER_SECOND, Morais, peaks
from rrvq_receiver.metrics.neri import DistortionMaps, Neri
from rrvq_receiver.metrics.view import Metric, Samples, View

# No loss, and the rates of Morais's experiment.
LOSS_PERCENTS = (0, 0.7, 2.6, 4.3, 8.1)
SETTING = SETTINGS["sd"]
_FARIAS_EVERY = 7

Second = dict[str, float]


def run(clips: list[Path]) -> str:
    """Markdown tables: the response to loss, Neri's I-frames, Min's experiment, and Farias's."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return "\n".join([_loss_table(clips, folder), _intra_table(clips), _min(clips, folder)])


def views(lumas: Iterable[np.ndarray], fps: int = SETTING.fps) -> Iterator[View]:
    """What a metric sees of these pictures, but for the motion energy, which none here reads."""
    meter, before = StatisticsMeter(), None
    for frame, luma in enumerate(lumas):
        if before is None or before.shape != luma.shape:
            before = luma
        yield View(frame // fps, 1 / fps, luma, before, meter.measure(luma), None)
        before = luma


class _PrintedRatio:
    """Morais's eq. 14 as printed, vertical over horizontal."""

    def __init__(self) -> None:
        self._samples = Samples(lambda luma: [peaks(luma, b) for b in BLOCKS], FRAMES_PER_SECOND)

    def push(self, view: View) -> None:
        self._samples.push(view)

    def take(self, second: int) -> Second:
        ratios = defaultdict(list)
        for frame in self._samples.take(second):
            for block, (vertical, horizontal) in zip(BLOCKS, frame, strict=True):
                if vertical and horizontal:
                    ratios[f"morais_{block}, as printed"].append(sum(vertical) / sum(horizontal))
        return {name: float(np.mean(values)) for name, values in ratios.items()}


def _seconds(clip: Path, folder: Path) -> Iterator[Second]:
    stream = encoded(clip, SETTING)
    sent = lumas_by_pts(stream)
    for seed, percent in enumerate(LOSS_PERCENTS):
        lossy = with_loss(stream, RandomLoss(percent), seed, folder)
        lumas, errors = zip(*on_screen(sent, lumas_by_pts(lossy) if percent else sent), strict=True)
        metrics: list[Metric] = [Neri(), Morais(), _PrintedRatio(), Farias(), Min()]
        for view in views(lumas):
            for metric in metrics:
                metric.push(view)
        for second in range(len(lumas) // SETTING.fps):
            mse = float(np.mean(errors[second * SETTING.fps :][: SETTING.fps]))
            values = {"percent": percent, "damage": damage(mse)}
            for metric in metrics:
                values |= metric.take(second)
            yield values


def _loss_table(clips: list[Path], folder: Path) -> str:
    by_clip = [list(_seconds(clip, folder)) for clip in progress(clips, "loss", len(clips))]
    pooled = [second for seconds in by_clip for second in seconds]
    lines = []
    for name in dict.fromkeys(name for second in pooled for name in list(second)[2:]):
        percents, damages, values = _columns(pooled, name)
        figures = [
            *(values[percents == percent].mean() for percent in (0, LOSS_PERCENTS[-1])),
            _pearson(damages, values),
            _pearson(rankdata(damages), rankdata(values)),
            np.mean([_pearson(*_columns(seconds, name)[1:]) for seconds in by_clip]),
        ]
        lines.append([name, *(f"{figure:.3f}" for figure in figures)])
    means = ("Mean, no loss", f"Mean, {LOSS_PERCENTS[-1]}% loss")
    return rows(("Value", *means, "Pearson", "Spearman", "Pearson within a clip"), lines)


def _columns(seconds: list[Second], name: str) -> np.ndarray:
    defined = [(each["percent"], each["damage"], each[name]) for each in seconds if name in each]
    return np.reshape(defined, (-1, 3)).T


def _pearson(one: np.ndarray, other: np.ndarray) -> float:
    """Pearson's correlation, or 0 where either side never changes."""
    varied = len(one) and np.ptp(one) and np.ptp(other)
    return float(np.corrcoef(one, other)[0, 1]) if varied else 0.0


def _intra_table(clips: list[Path]) -> str:
    true, found = [], []
    for clip in clips:
        with open_video(str(encoded(clip, SETTING))) as video:
            pictures = [(picture.kind == "I", picture.luma.copy()) for picture in video]
        maps = DistortionMaps()
        settled = [
            each for view in views(luma for _, luma in pictures) if (each := maps.push(view))
        ]
        # The first frame has none before it to be told by.
        true += [intra for intra, _ in pictures[1 : len(settled)]]
        found += [each.intra for each in settled[1:]]
    counts = (sum(true), sum(found), np.sum(np.logical_and(true, found)))
    return rows(("I-frames, no loss", "Named by Neri", "Rightly"), [[str(n) for n in counts]])


def _min(clips: list[Path], folder: Path) -> str:
    truths, verdicts, farias = [], [], {}
    for clip in progress(clips, "degradations", len(clips)):
        values = defaultdict(list)
        for case in degradations(clip, folder):
            frames = on_screen(lumas_by_pts(case.sent), lumas_by_pts(case.received))
            for frame, (luma, mse) in enumerate(frames):
                if (truth := case.truth(mse)) is not None:
                    truths.append(truth)
                    verdicts.append(verdict(blocky_map(luma)))
                    if frame % _FARIAS_EVERY == 0 and (value := blockiness(luma)):
                        values[truth].append(value)
        farias[clip.stem] = np.array([np.mean(values[kind] or np.nan) for kind in Verdict])
    figures = sensitivity_and_specificity(truths, verdicts)
    named = {f"{kind.name.lower()}, {truths.count(kind)} frames": figures[kind] for kind in Verdict}
    return "\n".join(
        [
            table("Min's verdict", ("Sensitivity, %", "Specificity, %"), named, ".1f"),
            table("Farias's blockiness", ("QP 15", "QP 45", "Lost slices"), farias, ".2f"),
        ]
    )
