"""Lossy runs, recorded once, and replayed through the receiver's own estimator."""

from __future__ import annotations

import random
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rrvq_common.media.picture import Picture
from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import Joint, build_syndrome_stream
from rrvq_lab.impair.loss import Loss, lose
from rrvq_lab.rig.recording import record
from rrvq_lab.rig.truth import block_mse
from rrvq_receiver.client.budget import Budget
from rrvq_receiver.client.syndromes import Range, SyndromeStream
from rrvq_receiver.estimation.fusion.estimator import FusedEstimator, Tap
from rrvq_receiver.estimation.fusion.evidence import Evidence, EvidenceTaker
from rrvq_receiver.estimation.fusion.network import Models
from rrvq_receiver.estimation.wyner_ziv.decoding import Decoding
from rrvq_receiver.estimation.wyner_ziv.dispatch import Dispatcher
from rrvq_receiver.estimation.wyner_ziv.measurement import measurement
from rrvq_receiver.estimation.wyner_ziv.plan import plan
from rrvq_receiver.frames import MapEstimate, Slot
from rrvq_receiver.monitor import ROUND_FRAMES
from rrvq_receiver.tracking.track import Track

SCHEME = Scheme.for_channel("training", "default")


@dataclass(frozen=True, eq=False)
class Known:
    """A frame with its truth. `reference` holds the headend's projections, if the frame differs.

    `noise_mse` is the map that an untracked frame would have had without loss.
    """

    track: Track
    evidence: Evidence
    true_mse: np.ndarray
    reference: np.ndarray | None
    noise_mse: np.ndarray | None = None

    @property
    def damage_mse(self) -> float:
        noise_mse = 0 if self.noise_mse is None else self.noise_mse
        return self.evidence.grid.mean(self.true_mse - noise_mse)


@dataclass(frozen=True, eq=False)
class Run:
    """One recorded lossy run of a clip. `frames` are in the tracker's order."""

    clip: str
    frames: list[Known]
    scheme: Scheme = SCHEME


def record_run(
    clip: str,
    reference: Path,
    loss: Loss,
    seed: int,
    scheme: Scheme = SCHEME,
    *,
    with_clues: bool = False,
) -> Run:
    taker = EvidenceTaker(scheme, always_clues=with_clues)

    def look(slot: Slot, statistics: Statistics, original: Picture) -> tuple:
        evidence = taker.take(slot, statistics)
        if evidence.own is None or slot.announced is None:
            return evidence, np.zeros(evidence.grid.shape, np.float32), None
        true_mse = block_mse(original.luma, slot.picture.luma, scheme.block)
        return evidence, true_mse, scheme.project(original, slot.announced.frame)

    data = reference.read_bytes()
    with tempfile.NamedTemporaryFile(suffix=".ts") as received:
        Path(received.name).write_bytes(lose(data, loss, seed, 0.05))
        records = record(reference, Path(received.name), scheme, look)
    return Run(clip, [Known(track, *note) for track, note in records], scheme)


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
        word = plan(run.scheme, prior, wanted)
        return _Shortcut(own, word, reference, chance.choice((1, 2, 2, 3, 4)))

    return _drive(run, FusedEstimator(run.scheme, models, begin, tap, models), lambda _: None)


def decode(run: Run, models: Models) -> tuple[dict[int, MapEstimate | None], int]:
    """The estimates by real decoding, and the bytes of syndrome streams that it fetched."""
    references = {known.evidence.announced: known.reference for known in run.frames}
    built: dict[SyndromeStream, bytes] = {}

    def answer(wanted: Range) -> None:
        stream, reference = wanted.stream, references[wanted.stream.announced]
        assert reference is not None
        if stream not in built:
            built[stream] = build_syndrome_stream(stream.word, reference, stream.announced.digest)
        stream.receive(wanted.start, built[stream][wanted.start :][: wanted.length])

    begin = Dispatcher(run.scheme, Budget()).begin
    found = _drive(run, FusedEstimator(run.scheme, models, begin, None, models), answer)
    return found, sum(stream.fetched_bytes for stream in built)


def _drive(
    run: Run, estimator: FusedEstimator, answer: Callable[[Range], None]
) -> dict[int, MapEstimate | None]:
    def one_round(*, flush: bool) -> bool:
        ranges = estimator.advance(flush=flush)
        for wanted in ranges:
            answer(wanted)
        return bool(ranges)

    for known in sorted(run.frames, key=lambda known: known.track.frame):
        estimator.admit(known.track.frame, known.evidence)
    for count, known in enumerate(run.frames, 1):
        estimator.track(known.track)
        if count % ROUND_FRAMES == 0:
            one_round(flush=False)
    while one_round(flush=True):
        pass
    return estimator.finished(flush=True)
