"""The metrics of jerkiness, freezes and dropped frames, on footage with known repeats."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from rrvq_common.media.motion_energy import motion_energy
from rrvq_common.media.statistics import StatisticsMeter
from rrvq_common.sources.opening import open_video
from rrvq_lab.benchmarks.markdown import table
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_receiver.metrics.borer import Borer
from rrvq_receiver.metrics.huynh_thu import FreezeDetector, HuynhThu, frozen_frames
from rrvq_receiver.metrics.view import Metric, View
from rrvq_receiver.metrics.wolf import Wolf, dropped_frames

FPS = SETTINGS["sd"].fps
FRAMES = 5 * FPS
# The frames that show the one before again.
DAMAGE = {
    "Clean": (),
    "5 single drops": tuple(range(20, 130, 25)),
    "Freeze of 0.2 s": tuple(range(50, 56)),
    "Freeze of 1 s": tuple(range(50, 80)),
    "3 freezes of 1 s": (*range(10, 40), *range(55, 85), *range(100, 130)),
    "Half the frame rate": tuple(range(1, FRAMES, 2)),
}
_MIXED = (20, *range(50, 80), 100, *range(120, 126))
_VALUES = ("borer_jerkiness", "huynh_thu_quality", "wolf_fdf", "wolf_fdf_reduced")
_DETECTORS = ("Huynh-Thu", "Huynh-Thu on all planes", "Wolf")


def run(clips: Sequence[Path]) -> str:
    found, false, values = {}, {}, []
    for clip in clips:
        with open_video(str(encoded(clip, SETTINGS["sd"]))) as video:
            pictures = [picture.planes for picture in islice(video, FRAMES)]
        lumas = [planes[0] for planes in pictures]
        shown = list(views(lumas, _MIXED))
        detector = FreezeDetector()
        flags = np.array(
            [
                [detector.is_frozen(view) for view in shown],
                list(frozen_frames(pictures[index] for index in _shown(FRAMES, _MIXED))),
                [False, *dropped_frames([view.statistics.motion_energy for view in shown[1:]])],
            ]
        )
        repeated = np.isin(np.arange(FRAMES), _MIXED)
        found[clip.stem], false[clip.stem] = flags[:, repeated].mean(1), flags[:, ~repeated].mean(1)
        values.append([_values(lumas, repeats) for repeats in DAMAGE.values()])
    means = dict(zip(DAMAGE, np.nanmean(values, axis=0), strict=True))
    return "\n".join(
        (
            table("Repeated frames found", _DETECTORS, found, ".1%"),
            table("Other frames flagged", _DETECTORS, false, ".1%"),
            table("Damage", _VALUES, means, ".3f"),
        )
    )


def views(lumas: Sequence[np.ndarray], repeats: Sequence[int] = ()) -> Iterator[View]:
    """What a receiver with a reference sees when the frames `repeats` are missing."""
    meter, before = StatisticsMeter(), lumas[0]
    for frame, index in enumerate(_shown(len(lumas), repeats)):
        luma = lumas[index]
        source = motion_energy(lumas[frame], lumas[max(frame - 1, 0)])
        yield View(frame // FPS, 1 / FPS, luma, before, meter.measure(luma), source)
        before = luma


def _shown(frames: int, repeats: Sequence[int]) -> list[int]:
    indices = np.arange(frames)
    return np.maximum.accumulate(np.where(np.isin(indices, repeats), 0, indices)).tolist()


def _values(lumas: Sequence[np.ndarray], repeats: Sequence[int]) -> list[float]:
    """Each metric with the whole clip in its window."""
    metrics: list[Metric] = [Borer(), HuynhThu(), Wolf()]
    for view in views(lumas, repeats):
        for metric in metrics:
            metric.push(view)
    taken = {name: value for each in metrics for name, value in each.take(view.second).items()}
    return [taken.get(name, np.nan) for name in _VALUES]
