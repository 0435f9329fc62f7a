"""The paper's experiment: correlations against the number of projections, and the rates."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from rrvq_common.media.blocks import Grid
from rrvq_common.media.picture import Picture
from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.projections import UNIT
from rrvq_common.reference.scheme import Profile, Scheme
from rrvq_common.reference.syndrome_stream import PAPER_PLANES, PAPER_SHIFT
from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import table
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import Loss, lose
from rrvq_lab.rig.local_syndromes import feed
from rrvq_lab.rig.recording import record
from rrvq_lab.rig.truth import block_mse, pearson
from rrvq_receiver.estimation.paper.bitplanes import Pace, decode_frame
from rrvq_receiver.estimation.paper.estimator import block_map, marked_blocks
from rrvq_receiver.estimation.paper.prior import Prior, TwoLevelPrior
from rrvq_receiver.frames import Slot
from rrvq_receiver.tracking.track import Track

COUNTS = (1, 2, 4, 8)
RATED = Scheme(Profile.PAPER, seed=1, projections=4)
WIDEST = Scheme(Profile.PAPER, seed=1, projections=max(COUNTS))
# The paper assumes feedback at no cost, so syndromes are fetched in small steps.
IDEAL_FEEDBACK = Pace(first=0.9, growth=0.04, least_bytes=1)


@dataclass(frozen=True, eq=False)
class _Frame:
    announced: Announced
    differs: bool
    true_mse: np.ndarray
    own: np.ndarray
    reference: np.ndarray

    @property
    def grid(self) -> Grid:
        return Grid(self.announced.height, self.announced.width, RATED.block)


class _Oracle:
    """The prior that knows each block's true error."""

    def __init__(self, variance: np.ndarray) -> None:
        self._deviation = np.sqrt(variance + 1e-6) / UNIT

    def below(self, distance: np.ndarray) -> np.ndarray:
        return ndtr(distance / self._deviation)

    def learn(self, low: np.ndarray, high: np.ndarray) -> None:
        """Learn nothing: the oracle knows already."""


def run(clips: list[Path], loss: Loss, every: int) -> str:
    """The tables of correlations and rates.

    Rates come from each `every`-th frame, as they take several real decodes a bitplane.
    """
    correlations, rates = {}, {}
    for seed, clip in enumerate(progress(clips, "clips", len(clips))):
        reference = encoded(clip, SETTINGS["sd"])
        with tempfile.NamedTemporaryFile(suffix=".ts") as received:
            # The first and last 5% arrive whole, so that the stream's ends are well defined.
            Path(received.name).write_bytes(lose(reference.read_bytes(), loss, seed, 0.05))
            records = record(reference, Path(received.name), WIDEST, _look)
        records.sort(key=lambda pair: pair[0].frame)
        frames = [frame for _, frame in records]
        correlations[clip.stem] = np.array([_correlations(frames, m) for m in COUNTS]).T.ravel()
        rates[clip.stem] = _rates(records[::every])
    heads = [f"{kind} r, m={count}" for kind in ("map", "frame") for count in COUNTS]
    savings = ["No WZ, kbit/s", "WZ saves, %", "With tracker, %", "With oracle, %"]
    return table("Clip", heads, correlations, ".3f") + "\n" + table("Clip", savings, rates, ".1f")


def _look(slot: Slot, _: Statistics, original: Picture) -> _Frame:
    assert slot.announced is not None
    own, reference = (WIDEST.project(p, slot.announced.frame) for p in (slot.picture, original))
    true_mse = block_mse(original.luma, slot.picture.luma, RATED.block)
    return _Frame(slot.announced, slot.differs, true_mse, own, reference)


def _quantised(frame: _Frame, count: int) -> np.ndarray:
    return frame.reference[:count] >> PAPER_SHIFT & (1 << PAPER_PLANES) - 1


def _correlations(frames: list[_Frame], count: int) -> tuple[float, float]:
    maps = [block_map(f.grid, f.own[:count], _quantised(f, count)) for f in frames]
    true = np.array([f.true_mse.mean() for f in frames])
    by_map = [pearson(f.true_mse, m) for f, m, t in zip(frames, maps, true, strict=True) if t >= 1]
    return float(np.mean(by_map)), pearson(true, np.array([m.mean() for m in maps]))


def _rates(records: list[tuple[Track, _Frame]]) -> np.ndarray:
    """The plain rate in kbit/s, and the percent that each of three priors saves.

    The paper has no digests, so it codes intact frames too, and so does this.
    """
    count = RATED.projections
    spent = np.zeros(3)
    for track, frame in records:
        marked = np.tile(marked_blocks(track, frame.grid), count)
        priors: list[Prior] = [
            TwoLevelPrior(np.ones_like(marked)),
            TwoLevelPrior(marked),
            _Oracle(np.tile((frame.true_mse * frame.grid.fill).ravel(), count)),
        ]
        for index, prior in enumerate(priors):
            own = frame.own[:count]
            decoding = decode_frame(RATED, frame.announced, own, prior, IDEAL_FEEDBACK)
            decoded, size = feed(decoding, frame.reference[:count])
            if not np.array_equal(decoded, _quantised(frame, count)):  # type: ignore[arg-type]
                raise AssertionError(f"frame {frame.announced.frame} decoded wrongly")
            spent[index] += 8 * size / len(records)
    plain_bits = records[0][1].grid.size * count * PAPER_PLANES
    return np.array([plain_bits * SETTINGS["sd"].fps / 1000, *(100 - 100 * spent / plain_bits)])
