"""From the clock on the wall to Unix time and back, across changes of daylight saving."""

from __future__ import annotations

from bisect import bisect_left
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean, parse_moment
from rrvq_common.results.codec import START_RANGE
from rrvq_common.storage.ledger import DAY_S
from rrvq_headend.reports import spans
from rrvq_headend.reports.periods import NAMES, named_days
from rrvq_headend.reports.policy import WEEKDAYS, Maintenance, Policy

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)


def parse_period(
    start: str | None, end: str | None, name: str | None, zone: ZoneInfo
) -> tuple[int | None, int | None]:
    """A period's start and end in Unix time, from its two edges or from its name."""
    if name is None:
        start_s, end_s = (None if at is None else parse_time(at, zone) for at in (start, end))
        return start_s, end_s
    if start is not None or end is not None:
        raise RrvqError("give either a period's name, or its start and end")
    if not (days := named_days(name, datetime.now(zone).date())):
        raise RrvqError(
            f"{name!r} is not a period like 2027-01, 2027-01-31, 2027-Q1, 2027-W05, 2027, "
            f"yesterday or last-month{did_you_mean(name, NAMES)}"
        )
    return _midnight(days[0], zone), _midnight(days[1], zone)


def parse_time(text: str, zone: ZoneInfo) -> int:
    """A time as Unix time. A date, or the name of another period, means its start."""
    if days := named_days(text, datetime.now(zone).date()):
        return _midnight(days[0], zone)
    moment = parse_moment(text)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        # Such a time has two meanings or none, and a guess would move a period's edge by an hour.
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise RrvqError(
                f"the clocks of {zone} skip or repeat {text}: add an offset, like {moment:%z}"
            )
    return (moment - _EPOCH) // _SECOND


def _midnight(day: date, zone: ZoneInfo) -> int:
    return (datetime.combine(day, time(), zone) - _EPOCH) // _SECOND


def local(unix_s: int, zone: ZoneInfo) -> datetime:
    # An offset could carry the first and last days out of the calendar.
    if START_RANGE[0] + DAY_S < unix_s < START_RANGE[1] - DAY_S:
        return (_EPOCH + unix_s * _SECOND).astimezone(zone)
    return _EPOCH + min(max(unix_s, START_RANGE[0]), START_RANGE[1] + 1) * _SECOND


def maintenance(policy: Policy, channel: str, start: int, end: int) -> np.ndarray:
    """A channel's maintenance time, as spans.

    Windows follow the clock on the wall, so one in an hour that is repeated applies twice.
    """
    found = []
    for window in policy.maintenance:
        if window.channels and channel not in window.channels:
            continue
        if isinstance(window.start, datetime) and window.start.tzinfo:
            found.append((_clock_s(window.start), _clock_s(window.end)))
            continue
        for low, high, offset_s in _steady_stretches(policy.zone, start, end):
            for opens, closes in _readings(window, low + offset_s, high + offset_s):
                found.append((max(low, opens - offset_s), min(high, closes - offset_s)))
    return spans.of(found)


def _readings(window: Maintenance, low: int, high: int) -> list[tuple[int, int]]:
    opens, closes = _clock_s(window.start), _clock_s(window.end)
    if not window.weekdays:
        return [(opens, closes)]
    return [
        (day * DAY_S + opens, day * DAY_S + opens + (closes - opens) % DAY_S)
        # From the day before, whose window may run past midnight.
        for day in range(low // DAY_S - 1, high // DAY_S + 1)
        if WEEKDAYS[(day + _EPOCH.weekday()) % 7] in window.weekdays
    ]


def _clock_s(moment: datetime | time) -> int:
    if isinstance(moment, time):
        moment = datetime.combine(_EPOCH, moment)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _SECOND


@lru_cache(16)
def _steady_stretches(zone: ZoneInfo, start: int, end: int) -> list[tuple[int, int, int]]:
    """The stretches in which a zone's offset from UTC stays the same: start, end and offset.

    No zone changes its clocks twice in a day.
    """

    def offset_s(unix_s: int) -> int:
        return (local(unix_s, zone).utcoffset() or timedelta()) // _SECOND

    stretches, current = [], offset_s(start)
    for low in range(start, end, DAY_S):
        day = range(low, min(low + DAY_S + 1, end))
        if offset_s(day[-1]) != current:
            change = day[bisect_left(day, 1, key=lambda at: offset_s(at) != offset_s(day[0]))]
            stretches.append((start, change, current))
            start, current = change, offset_s(change)
    return [*stretches, (start, end, current)] if start < end else []
