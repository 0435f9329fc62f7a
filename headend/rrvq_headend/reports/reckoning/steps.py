"""A period cut into round steps of local time, and a feed's graded seconds in each."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from rrvq_common.storage.ledger import DAY_S, HOUR_S
from rrvq_headend.reports import spans
from rrvq_headend.reports.local_time import local, parse_time
from rrvq_headend.reports.reckoning.grading import Graded

_WIDTHS_S = (
    *(unit * count for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(HOUR_S * count for count in (1, 2, 3, 6, 12, 24, 48, 168)),
)


class Step(NamedTuple):
    """One step of a chart: its Unix times, and its seconds, counted as in `Figures`."""

    start: int
    end: int
    measured_s: int
    unavailable_s: int
    errored_s: int
    severely_errored_s: int
    upstream_s: int


def round_width_s(length_s: int, most: int) -> int:
    least_s = -(-length_s // most)
    return next((each for each in _WIDTHS_S if each >= least_s), least_s + -least_s % DAY_S)


def round_times(zone: ZoneInfo, start: int, end: int, width_s: int) -> list[int]:
    """The round local times, `width_s` apart, from `start` to `end`, both included.

    Days begin at local midnight.
    """
    first = local(start, zone)
    if width_s < DAY_S:
        offset_s = int((first.utcoffset() or timedelta()).total_seconds())
        return list(range(start + -(start + offset_s) % width_s, end + 1, width_s))
    # By the calendar, since a day on which the clocks change does not have 24 hours.
    days = range(first.toordinal(), local(end, zone).toordinal() + 1, width_s // DAY_S)
    midnights = (parse_time(date.fromordinal(day).isoformat(), zone) for day in days)
    return [each for each in midnights if start <= each <= end]


def step_edges(zone: ZoneInfo, start: int, end: int, most: int) -> np.ndarray:
    inner = round_times(zone, start, end, round_width_s(end - start, most))
    return np.array(sorted({start, *inner, end}), np.int64)


def count_steps(graded: Graded, open_time: np.ndarray, edges: np.ndarray) -> tuple[Step, ...]:
    """A feed's seconds in each step. `open_time` is the period less maintenance, as spans."""
    measured = spans.both(open_time, graded.hours.measured)
    available = spans.without(measured, graded.unavailable)
    measured_s, available_s = (np.diff(spans.before_s(it, edges)) for it in (measured, available))
    errors = (
        np.diff(np.searchsorted(seconds[spans.holds_sorted(time, seconds)], edges))
        for seconds, time in (
            (graded.errored, available),
            (graded.severe, available),
            (graded.upstream.seconds, open_time),
        )
    )
    counts = np.column_stack([measured_s, measured_s - available_s, *errors]).tolist()
    return tuple(
        Step(*pair, *each) for pair, each in zip(pairwise(edges.tolist()), counts, strict=True)
    )


def summed(rows: Iterable[tuple[Step, ...]]) -> list[Step]:
    totals = []
    for steps in zip(*rows, strict=True):
        _, _, *counts = zip(*steps, strict=True)
        totals.append(Step(*steps[0][:2], *map(sum, counts)))
    return totals
