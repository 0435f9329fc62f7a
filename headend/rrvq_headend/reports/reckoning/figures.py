"""One feed's figures for a period."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import six_digits
from rrvq_common.results.second import Cause, psnr_db
from rrvq_common.storage import ledger
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.grading import Graded, cause_counts
from rrvq_headend.reports.reckoning.reading import count_states


@dataclass(frozen=True)
class Figures:
    """One feed's counts of seconds, PSNR and score over a period.

    The first four add up to the period. docs/reference/reports.md defines them all.
    A PSNR is infinite for a perfect picture. A figure is None if nothing was measured for it.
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
    def mean_psnr_db(self) -> float | None:
        return None if self.mean_mse is None else psnr_db(self.mean_mse)

    @property
    def worst_psnr_db(self) -> float | None:
        return None if self.worst_mse is None else psnr_db(self.worst_mse)


def reckon(
    connection: sa.Connection,
    graded: Graded,
    policy: Policy,
    period: np.ndarray,
    maintenance: np.ndarray,
) -> Figures:
    """A feed's figures. `period` and `maintenance` are spans, and `graded` covers the period."""
    open_time = spans.without(period, maintenance)
    # As in G.826, errored seconds count in available time only.
    available = spans.without(open_time, graded.unavailable)
    counts = count_states(connection, graded.feed.id, graded.hours, open_time)
    states = np.flatnonzero(counts)
    counts, kinds = counts[states], ledger.kind_of(states)
    measured, counted = kinds >= ledger.CLEAN, cause_counts(states, policy)
    by_cause = np.bincount(ledger.cause_of(states), counts * measured, len(ledger.CAUSES))
    # The first bin holds the seconds without a score.
    scores = np.bincount(ledger.score_of(states), counts * (measured & counted), 1)[1:]

    faults = graded.hours.faults.during(*(period[[0, -1]] if len(period) else (0, 0)))
    fault_states = faults.records["state"].copy()
    inside = spans.holds_sorted(open_time, faults.starts) & (
        ledger.kind_of(fault_states) >= ledger.CLEAN
    )
    mse = faults.records["mse"][inside & cause_counts(fault_states, policy)]
    # A measured second that is not among the faults has an MSE of 0.
    estimated_s = int(counts[measured & counted].sum() - np.isnan(mse).sum())
    mse = np.sort(mse[~np.isnan(mse)])[::-1]

    def worst_mse(rank: int) -> float:
        return six_digits(mse[rank]) if rank < len(mse) else 0.0

    return Figures(
        measured_s=int(counts[measured].sum()),
        no_reference_s=int(counts[~measured].sum()),
        unmeasured_s=spans.length_s(open_time) - int(counts.sum()),
        maintenance_s=spans.length_s(period) - spans.length_s(open_time),
        errored_s=_count(graded.errored, available),
        severely_errored_s=_count(graded.severe, available),
        unavailable_s=spans.length_s(open_time) - spans.length_s(available),
        excused_s=int(counts[(kinds == ledger.ERRORED) & ~counted].sum()),
        damaged_frames=int(faults.records["damaged_frames"][inside].sum()),
        missing_frames=int(faults.records["missing_frames"][inside].sum()),
        mean_mse=six_digits(mse.sum(dtype=float) / estimated_s) if estimated_s else None,
        worst_mse=worst_mse(0) if estimated_s else None,
        mean_score=_mean_score(scores),
        causes=by_name(by_cause),
        psnr_percentiles_db={
            each.percentile: psnr_db(worst_mse(_rank(each.percentile, estimated_s)))
            if estimated_s
            else None
            for each in policy.targets.psnr_db
        },
        score_percentiles={
            each.percentile: _score_at(scores, each.percentile) for each in policy.targets.score
        },
    )


def by_name(seconds: np.ndarray) -> dict[Cause, int]:
    """Seconds by cause, from counts in the order of `ledger.CAUSES`. `none` is left out."""
    pairs = zip(ledger.CAUSES, seconds, strict=True)
    return {cause: int(count) for cause, count in pairs if cause != Cause.NONE}


def _count(seconds: np.ndarray, period: np.ndarray) -> int:
    return spans.length_s(np.searchsorted(seconds, period))


def _rank(percentile: Decimal, seconds: int) -> int:
    """The rank of the second at a percentile, from 0 for the worst.

    It is rounded down, so a target is met if at most that share of the seconds is below it.
    """
    return math.floor(percentile * seconds / 100)


def _mean_score(scores: np.ndarray) -> float | None:
    """The mean of a histogram that counts the seconds at a score of 0.01, 0.02 and so on."""
    total = float((scores * np.arange(1, len(scores) + 1)).sum())
    return total / float(scores.sum()) / 100 if total else None


def _score_at(scores: np.ndarray, percentile: Decimal) -> float | None:
    if not scores.any():
        return None
    rank = _rank(percentile, int(scores.sum()))
    return (1 + int(np.searchsorted(scores.cumsum(), rank, "right"))) / 100
