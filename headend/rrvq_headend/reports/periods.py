"""Periods of the calendar by name, such as 2027-03 or last-month."""

from __future__ import annotations

import re
from datetime import date, timedelta

from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_moment

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"day": 1, "week": 7}
_DAY_NAMES = {"today": "this-day", "yesterday": "last-day"}
NAMES = (
    *_DAY_NAMES,
    *(f"{which}-{unit}" for unit in ("week", *_MONTHS) for which in ("this", "last")),
)


def named_days(text: str, today: date) -> tuple[date, date] | None:
    """A period's first day and the day after its last; None if the text names no period.

    Weeks begin on Monday, as in ISO 8601.
    """
    name = re.sub("[ _/.]", "-", text.strip().lower())
    try:
        if name in NAMES:
            which, unit = _DAY_NAMES.get(name, name).split("-")
            current = _around(today, unit)
            return current if which == "this" else _around(current[0] - timedelta(1), unit)
        if re.fullmatch("[12][0-9]{3}", name):
            return _around(date(int(name), 1, 1), "year")
        if found := re.fullmatch("([0-9]{4})-([0-9]{1,2})", name):
            return _around(date(int(found[1]), int(found[2]), 1), "month")
        if found := re.fullmatch("([0-9]{4})-?q([1-4])", name):
            return _around(date(int(found[1]), 3 * int(found[2]), 1), "quarter")
        if found := re.fullmatch("([0-9]{4})-?w([0-9]{1,2})", name):
            return _around(date.fromisocalendar(int(found[1]), int(found[2]), 1), "week")
        if re.fullmatch("[0-9]{4}(-[0-9]{1,2}-[0-9]{1,2}|[0-9]{4}|-?w[0-9]{2}-?[1-7])", name):
            return _around(parse_moment(text).date(), "day")
    except (ValueError, OverflowError, RrvqError):
        pass
    return None


def _around(day: date, unit: str) -> tuple[date, date]:
    if unit in _DAYS:
        first = day - timedelta(day.weekday() % _DAYS[unit])
        return first, first + timedelta(_DAYS[unit])
    month = (12 * day.year + day.month - 1) // _MONTHS[unit] * _MONTHS[unit]
    first, following = (date(m // 12, m % 12 + 1, 1) for m in (month, month + _MONTHS[unit]))
    return first, following
