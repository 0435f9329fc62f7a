"""Lossy runs, recorded once, and replayed through the receiver's own estimator."""

from __future__ import annotations

import random
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rrvq_common.media.picture import Picture
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import Joint
from rrvq_lab.impair.loss import Loss, lose
from rrvq_lab.rig.recording import record
from rrvq_lab.rig.truth import block_mse
from rrvq_receiver.client.syndromes import Range
from rrvq_receiver.estimation.fusion.estimator import FusedEstimator, Tap
from rrvq_receiver.estimation.fusion.forecast import Evidence, EvidenceTaker
from rrvq_receiver.estimation.fusion.network import Models
from rrvq_receiver.estimation.wyner_ziv.decoding import Decoding
from rrvq_receiver.estimation.wyner_ziv.measurement import measurement
from rrvq_receiver.estimation.wyner_ziv.plan import plan
from rrvq_receiver.frames import MapEstimate, Slot
from rrvq_receiver.metrics.statistics import Statistics
from rrvq_receiver.monitor import ROUND_FRAMES
from rrvq_receiver.tracking.track import Track

SCHEME = Scheme.for_channel("training", "default")


@dataclass(frozen=True, eq=False)
class Known:
    """A frame with its truth. `reference` holds the headend's projections, if the frame differs."""

    track: Track
    evidence: Evidence
    true_mse: np.ndarray
    reference: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Run:
    """One recorded lossy run of a clip. `frames` are in the tracker's order."""

    clip: str
    frames: list[Known]


def record_run(clip: str, reference: Path, loss: Loss, seed: int) -> Run:
    taker = EvidenceTaker(SCHEME)

    def look(slot: Slot, statistics: Statistics, original: Picture) -> tuple:
        evidence = taker.take(slot, statistics)
        if evidence.own is None or slot.announced is None:
            return evidence, np.zeros(evidence.grid.shape, np.float32), None
        true_mse = block_mse(original.luma, slot.picture.luma, SCHEME.block)
        return evidence, true_mse, SCHEME.project(original, slot.announced.frame)

    data = reference.read_bytes()
    with tempfile.NamedTemporaryFile(suffix=".ts") as received:
        Path(received.name).write_bytes(lose(data, loss, seed, 0.05))
        records = record(reference, Path(received.name), SCHEME, look)
    return Run(clip, [Known(track, *note) for track, note in records])


class _Shortcut(Decoding):
    """A decoding that takes as many rounds as a real one, but is told the values."""

    def __init__(self, own: np.ndarray, word: Joint, reference: np.ndarray, rounds: int) -> None:
        self.result = None
        self._rounds = rounds
        self._measurement = measurement(word, own, word.values(reference))

    def advance(self, prior: np.ndarray) -> list[Range]:
        self._rounds -= 1
        if self._rounds < 0:
            self.result = self._measurement
        return [None] * (self._rounds >= 0)  # type: ignore[list-item]


def replay(
    run: Run,
    models: Models,
    detail: Callable[[], float],
    seed: int,
    tap: Tap | None = None,
) -> dict[int, MapEstimate | None]:
    """The estimate for each line. `detail` is asked for each frame; 0 leaves it unmeasured."""
    chance = random.Random(seed)
    references = {known.evidence.announced: known.reference for known in run.frames}

    def begin(announced: Announced, own: np.ndarray, prior: np.ndarray) -> Decoding | None:
        wanted, reference = detail(), references[announced]
        if not wanted or reference is None:
            return None
        word = plan(SCHEME, prior, wanted)
        return _Shortcut(own, word, reference, chance.choice((1, 2, 2, 3, 4)))

    estimator = FusedEstimator(SCHEME, models, begin, tap)
    for known in sorted(run.frames, key=lambda known: known.track.frame):
        estimator.admit(known.track.frame, known.evidence)
    for count, known in enumerate(run.frames, 1):
        estimator.track(known.track)
        if count % ROUND_FRAMES == 0:
            estimator.advance(flush=False)
    while estimator.advance(flush=True):
        pass
    return estimator.finished(flush=True)
