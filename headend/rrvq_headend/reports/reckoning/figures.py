"""One feed's figures for a period."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import six_digits
from rrvq_common.results.second import Cause, psnr_db
from rrvq_common.storage import ledger
from rrvq_common.storage.played import SECOND_MS
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.grading import Graded, is_counted
from rrvq_headend.reports.reckoning.leeway import Leeway, find_leeway
from rrvq_headend.reports.reckoning.playback import Playback
from rrvq_headend.reports.reckoning.reading import count_states
from rrvq_headend.reports.reckoning.turns import between_turns

# The worst and the best that a second can be.
_PSNR_DB, _SCORE = (0.0, math.inf), (1.0, 5.0)


class Sums(NamedTuple):
    """What the means are made of. Those of several feeds add up."""

    mse: float = 0
    estimated_s: float = 0
    score_hundredths: float = 0
    scored_s: float = 0

    def mean_mse(self, unestimated_s: int) -> float | None:
        # Clean seconds alone would call a picture perfect whose bad ones all lack an estimate.
        known = self.estimated_s and (self.mse or not unestimated_s)
        return six_digits(self.mse / self.estimated_s) if known else None

    @property
    def mean_score(self) -> float | None:
        return self.score_hundredths / self.scored_s / 100 if self.scored_s else None


@dataclass(frozen=True)
class Figures:
    """One feed's counts of seconds, PSNR and score over a period.

    The first four add up to the period. docs/reference/reports.md defines them all.
    A PSNR is infinite for a perfect picture. A figure is None if nothing was measured for it.

    `leeway` is there if too little was measured to speak for the whole period. The `ranges` are the
    worst and the best that each percentile could then be. A PSNR's also allows for `unestimated_s`.
    """

    measured_s: int
    no_reference_s: int
    unmeasured_s: int
    maintenance_s: int
    errored_s: int
    severely_errored_s: int
    unavailable_s: int
    excused_s: int
    damaged_frames: int
    missing_frames: int
    mean_mse: float | None
    worst_mse: float | None
    mean_score: float | None
    causes: Mapping[Cause, int]
    psnr_percentiles_db: Mapping[Decimal, float | None]
    score_percentiles: Mapping[Decimal, float | None]
    upstream_s: int = 0
    unestimated_s: int = 0
    before_start_s: int = 0
    between_turns_s: int = 0
    leeway: Leeway | None = None
    psnr_ranges_db: Mapping[Decimal, tuple[float, float]] = field(default_factory=dict)
    score_ranges: Mapping[Decimal, tuple[float, float]] = field(default_factory=dict)
    playback: Playback = field(default_factory=Playback)
    sums: Sums = field(default_factory=Sums)

    @property
    def due_s(self) -> int:
        """The seconds that are in the contract, less those between turns."""
        open_s = self.measured_s + self.no_reference_s + self.unmeasured_s
        return open_s - self.before_start_s - self.between_turns_s

    @property
    def available_s(self) -> int:
        return self.measured_s - self.unavailable_s

    @property
    def availability(self) -> float | None:
        return self.available_s / self.measured_s if self.measured_s else None

    @property
    def errored_ratio(self) -> float | None:
        return self.errored_s / self.available_s if self.available_s else None

    @property
    def severely_errored_ratio(self) -> float | None:
        return self.severely_errored_s / self.available_s if self.available_s else None

    @property
    def played_s(self) -> int:
        return self.playback.played_ms // SECOND_MS

    @property
    def stalled_s(self) -> float:
        return self.playback.stalled_ms / SECOND_MS

    @property
    def stalled_ratio(self) -> float | None:
        return self.stalled_s / self.played_s if self.played_s else None

    @property
    def heights(self) -> dict[int, float]:
        return self.playback.heights_s

    @property
    def mean_psnr_db(self) -> float | None:
        return None if self.mean_mse is None else psnr_db(self.mean_mse)

    @property
    def worst_psnr_db(self) -> float | None:
        return None if self.worst_mse is None else psnr_db(self.worst_mse)


@dataclass(frozen=True)
class _Ranking:
    """Seconds in order of a level, which `level` gives for a rank from 0 for the worst."""

    seconds: int
    level: Callable[[int], float]
    extremes: tuple[float, float]

    def at(self, percentile: Decimal) -> float | None:
        return self.level(_rank(percentile, self.seconds)) if self.seconds else None

    def range_at(self, percentile: Decimal, unknown_s: int) -> tuple[float, float]:
        """The percentile if so many more seconds were all the worst, and if all the best."""
        rank = _rank(percentile, self.seconds + unknown_s)
        return (
            self.level(rank - unknown_s) if rank >= unknown_s else self.extremes[0],
            self.level(rank) if rank < self.seconds else self.extremes[1],
        )


def reckon(
    connection: sa.Connection,
    graded: Graded,
    policy: Policy,
    period: np.ndarray,
    maintenance: np.ndarray,
) -> Figures:
    """A feed's figures. `period` and `maintenance` are spans, and `graded` covers the period."""
    feed, open_time = graded.feed, spans.without(period, maintenance)
    due = spans.without(open_time, feed.waiting)
    counts = count_states(connection, feed.id, graded.hours, due)
    stored_s = int(counts.sum())
    if len(waiting := spans.without(open_time, due)):
        stored_s += int(count_states(connection, feed.id, graded.hours, waiting).sum())
    if len(between := between_turns(connection, feed.id, due, int(counts.sum()))):
        due = spans.without(due, between)
    # As in G.826, errored seconds count in available time only.
    available = spans.without(due, graded.unavailable)
    states = np.flatnonzero(counts)
    counts, kinds = counts[states], ledger.kind_of(states)
    measured, counted = kinds >= ledger.CLEAN, is_counted(states, policy)
    measured_s, due_s = int(counts[measured].sum()), spans.length_s(due)
    by_cause = np.bincount(ledger.cause_of(states), counts * measured, len(ledger.CAUSES))
    # The first bin holds the seconds without a score.
    scores = np.bincount(ledger.score_of(states), counts * (measured & counted), 1)[1:]

    faults = graded.hours.faults.during(*(period[[0, -1]] if len(period) else (0, 0)))
    fault_states = faults.records["state"].copy()
    inside = spans.holds_sorted(due, faults.starts) & (ledger.kind_of(fault_states) >= ledger.CLEAN)
    judged = inside & is_counted(fault_states, policy)
    mse = faults.records["mse"].copy()
    unestimated = is_unestimated(fault_states, mse)
    unestimated_s = int(np.count_nonzero(judged & unestimated))
    # Any other measured second has an MSE of 0.
    mse = np.sort(mse[judged & ~unestimated & (mse > 0)])[::-1]
    estimated_s = int(counts[measured & counted].sum()) - unestimated_s

    def worst_mse(rank: int) -> float:
        return six_digits(mse[rank]) if rank < len(mse) else 0.0

    by_psnr = _Ranking(estimated_s, lambda rank: psnr_db(worst_mse(rank)), _PSNR_DB)
    by_score = _Ranking(int(scores.sum()), lambda rank: _score_at(scores, rank), _SCORE)
    psnr_at, score_at = (
        [each.percentile for each in targets]
        for targets in (policy.targets.psnr_db, policy.targets.score)
    )
    gap_s = 0 if policy.thresholds.are_covered(measured_s, due_s) else due_s - measured_s
    hundredths = float((scores * np.arange(1, len(scores) + 1)).sum())
    sums = Sums(float(mse.sum(dtype=float)), estimated_s, hundredths, by_score.seconds)
    mean_mse = sums.mean_mse(unestimated_s)
    return Figures(
        measured_s=measured_s,
        no_reference_s=stored_s - measured_s,
        unmeasured_s=spans.length_s(open_time) - stored_s,
        maintenance_s=spans.length_s(period) - spans.length_s(open_time),
        errored_s=spans.count(available, graded.errored),
        severely_errored_s=spans.count(available, graded.severe),
        unavailable_s=due_s - spans.length_s(available),
        excused_s=int(counts[(kinds >= ledger.ERRORED) & ~counted].sum()),
        damaged_frames=int(faults.records["damaged_frames"][inside].sum()),
        missing_frames=int(faults.records["missing_frames"][inside].sum()),
        mean_mse=mean_mse,
        worst_mse=None if mean_mse is None else worst_mse(0),
        mean_score=sums.mean_score,
        causes=by_name(by_cause),
        psnr_percentiles_db={each: by_psnr.at(each) for each in psnr_at},
        score_percentiles={each: by_score.at(each) for each in score_at},
        upstream_s=int(counts[kinds == ledger.UPSTREAM].sum()),
        unestimated_s=unestimated_s,
        before_start_s=spans.length_s(waiting),
        between_turns_s=spans.length_s(between),
        leeway=find_leeway(graded, due) if gap_s else None,
        psnr_ranges_db={each: by_psnr.range_at(each, gap_s + unestimated_s) for each in psnr_at},
        score_ranges={each: by_score.range_at(each, gap_s) for each in score_at},
        playback=graded.playback(due, due[[0, -1]])[0] if len(due) else Playback(),
        sums=sums,
    )


def is_unestimated(states: np.ndarray, mse: np.ndarray) -> np.ndarray:
    """Whether each fault is a bad second of which no PSNR is known.

    That is a stall, one that was settled from the channel's record, or one with a bad reference.
    """
    kinds = ledger.kind_of(states)
    return (kinds == ledger.UPSTREAM) | ((kinds == ledger.ERRORED) & np.isnan(mse))


def by_name(seconds: np.ndarray) -> dict[Cause, int]:
    """Seconds by cause, from counts in the order of `ledger.CAUSES`. `none` is left out."""
    pairs = zip(ledger.CAUSES, seconds, strict=True)
    return {cause: int(count) for cause, count in pairs if cause != Cause.NONE}


def _rank(percentile: Decimal, seconds: int) -> int:
    """The rank of the second at a percentile, from 0 for the worst.

    It is rounded down, so a target is met if at most that share of the seconds is below it.
    """
    return math.floor(percentile * seconds / 100)


def _score_at(scores: np.ndarray, rank: int) -> float:
    return (1 + int(np.searchsorted(scores.cumsum(), rank, "right"))) / 100
