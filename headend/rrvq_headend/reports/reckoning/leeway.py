"""The best and the worst that a feed's ratios could be, whatever its gaps held.

A gap is time in the contract that was not measured. Making any second severe never makes another
one available. So with no gap severe, the least time is unavailable, and with all of them, the most.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rrvq_headend.reports import spans
from rrvq_headend.reports.reckoning.grading import RUN_S, Graded, outages


class Percents(NamedTuple):
    """A feed's three ratios, each None if it has no seconds to judge."""

    availability: Fraction | None
    errored: Fraction | None
    severely_errored: Fraction | None


class Tally(NamedTuple):
    """Some available time: all of it, and its measured, errored and severely errored seconds."""

    available_s: int
    measured_s: int
    errored_s: int
    severe_s: int


@dataclass(frozen=True)
class Leeway:
    """How far a feed's gaps could move its ratios.

    `possible` is the time that may have been available, and `sure` the part of it that must have
    been. `gaps` is the number of gaps in `possible`.
    """

    due_s: int
    possible: Tally
    sure: Tally
    gaps: int

    @property
    def unavailable_s(self) -> range:
        """The numbers of seconds that may have been unavailable."""
        return range(self.due_s - self.possible.available_s, self.due_s - self.sure.available_s + 1)

    def best(self, unavailable_s: range) -> Percents:
        """The best of each ratio, if the number of unavailable seconds was one of these."""
        possible, sure = self.possible, self.sure
        extra_s = unavailable_s[-1] - self.unavailable_s[0]

        def least(possible_s: int, sure_s: int) -> Fraction | None:
            # Bad seconds that an outage in a gap draws in are no longer counted as errored.
            hidden_s = min(extra_s, possible_s - sure_s)
            return percent(possible_s - hidden_s, possible.available_s - hidden_s)

        return Percents(
            percent(self.due_s - unavailable_s[0], self.due_s),
            least(possible.errored_s, sure.errored_s),
            least(possible.severe_s, sure.severe_s),
        )

    @property
    def worst(self) -> Percents:
        possible, sure = self.possible, self.sure
        availability = percent(sure.available_s, self.due_s)
        if not sure.available_s:
            return Percents(availability, None, None)
        gap_s = possible.available_s - possible.measured_s
        errored_s = possible.errored_s + gap_s
        # A gap stays available only if every tenth second is not severe. At worst, either all of it
        # is available at that price, or only the nine seconds that are free.
        free_s = min(gap_s, (RUN_S - 1) * self.gaps)
        others_s = sure.measured_s - sure.severe_s
        severe = max(
            _share(possible.severe_s + free_s, others_s),
            _share(
                possible.severe_s + gap_s - (tenths_s := Fraction(gap_s - free_s, RUN_S)),
                others_s + tenths_s,
            ),
        )
        return Percents(availability, _share(errored_s, sure.measured_s - sure.errored_s), severe)


def find_leeway(graded: Graded, due: np.ndarray) -> Leeway:
    """The leeway of a feed over `due`, the spans that are in the contract. There must be some."""
    measured = graded.hours.measured
    # Gaps outside the period count too, since an outage there can reach into it.
    known = np.concatenate([measured, due])
    always = np.array([known.min() - RUN_S, known.max() + RUN_S])
    severe = spans.of_seconds(graded.severe)
    or_unknown = spans.without(always, spans.without(measured, severe))
    possible, sure = (spans.without(due, outages(always, bad)) for bad in (severe, or_unknown))

    def tally(available: np.ndarray) -> Tally:
        return Tally(
            spans.length_s(available),
            spans.length_s(spans.both(available, measured)),
            spans.count(available, graded.errored),
            spans.count(available, graded.severe),
        )

    gaps = len(spans.without(possible, measured)) // 2
    return Leeway(spans.length_s(due), tally(possible), tally(sure), gaps)


def percent(part: int, whole: int) -> Fraction | None:
    return Fraction(100 * part, whole) if whole else None


def _share(bad_s: Fraction | int, good_s: Fraction | int) -> Fraction:
    return Fraction(100 * bad_s, bad_s + good_s)
