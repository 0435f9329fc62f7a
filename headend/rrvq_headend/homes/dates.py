"""Dates as spreadsheets save them. One that has two readings is refused, never guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date, time
from zoneinfo import ZoneInfo

from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_moment
from rrvq_headend.reports.local_time import parse_time

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_NUMERIC = re.compile(r"([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})(?![0-9])\.?")
_NAMED = (
    re.compile(r"(?P<d>[0-9]{1,2})\.?[- ](?P<m>[a-z]{3,9})\.?[- ](?P<y>[0-9]{4}|[0-9]{2})\b"),
    re.compile(r"(?P<m>[a-z]{3,9})\.? (?P<d>[0-9]{1,2}),? (?P<y>[0-9]{4})\b"),
)
_CLOCK = re.compile(r",? ([0-9]{1,2})((?::[0-9]{2}){1,2})(?: ?([ap])m)?\Z")
# The least and the most that are no slip of the hand. Spreadsheets write 9999 for "no end".
_YEARS = range(1970, 10_000)


def order_of(texts: Iterable[str]) -> str | None:
    """The order of day and month, "dmy" or "mdy", if some of a file's dates show it."""
    shown = {}
    for text in texts:
        if (found := _NUMERIC.match(text)) and len(found[4]) == 4 and found[2] != ".":
            if int(found[1]) > 12 >= int(found[3]):
                shown["dmy"] = text
            elif int(found[3]) > 12 >= int(found[1]):
                shown["mdy"] = text
    if len(shown) > 1:
        raise RrvqError(f"{shown['dmy']} has the day first, but {shown['mdy']} the month")
    return next(iter(shown), None)


class Dates:
    """Reads dates. `order` is the one that the user gave, and `shown` that of `order_of`."""

    def __init__(self, zone: ZoneInfo, order: str | None = None, shown: str | None = None) -> None:
        self._zone, self._order, self._shown = zone, order, shown

    def day(self, text: str) -> date:
        moment = parse_moment(self._as_iso(text))
        if moment.time() != time():
            raise RrvqError(f"{text!r} has a time of day, but a contract has whole days")
        return moment.date()

    def moment(self, text: str) -> int:
        """As Unix time. A date means its start."""
        return parse_time(self._as_iso(text), self._zone)

    def _as_iso(self, text: str) -> str:
        iso = " ".join(text.lower().split())
        if clock := _CLOCK.search(iso):
            hour = int(clock[1]) % 12 + 12 * (clock[3] == "p") if clock[3] else int(clock[1])
            iso = f"{iso[: clock.start()]} {hour:02}{clock[2]}"
        if found := _NUMERIC.match(iso) or _NAMED[0].match(iso) or _NAMED[1].match(iso):
            year, month, day = self._numeric(found) if found.re is _NUMERIC else _named(found)
            iso = f"{year + 2000 * (year < 100)}-{month:02}-{day:02}{iso[found.end() :]}"
        try:
            moment = parse_moment(iso)
        except RrvqError:
            moment = None
        if moment is None or moment.year not in _YEARS:
            raise RrvqError(f"{text!r} is not a date like 2027-01-31")
        return moment.isoformat()

    def _numeric(self, found: re.Match[str]) -> tuple[int, int, int]:
        first, second, last = (int(found[index]) for index in (1, 3, 4))
        order = self._order
        # A year of two digits could be the first number as well as the last.
        if order is None and len(found[4]) == 4:
            # No country puts the month first between dots.
            plain = found[2] == "." or first == second
            order = "dmy" if plain else self._shown or order_of([found[0]])
        if order is None:
            raise RrvqError(
                f"{found[0]!r} can be read in several ways: write it like 2027-01-31, or give "
                "--date-order dmy or mdy"
            )
        return (last, second, first) if order == "dmy" else (last, first, second)


def _named(found: re.Match[str]) -> tuple[int, int, int]:
    months = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(found["m"]))
    return int(found["y"]), next(months, 0), int(found["d"])
