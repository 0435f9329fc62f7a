"""Figures, times and targets in words, alike in the table, the HTML report and the page."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from itertools import pairwise
from zoneinfo import ZoneInfo

from rrvq_common.results.labels import Filter, Labels
from rrvq_common.storage.ledger import DAY_S, HOUR_S, MINUTE_S
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.playback import Playback
from rrvq_headend.reports.reckoning.report import Row
from rrvq_headend.reports.reckoning.verdicts import Basis, Check

_TARGETS = {
    "availability_percent": ("availability", "%"),
    "errored_percent": ("errored seconds", "%"),
    "severely_errored_percent": ("severely errored seconds", "%"),
    "psnr_db": ("PSNR", " dB"),
    "score": ("score", ""),
    "stalled_percent": ("time stalled", "%"),
    "height": ("time", "%"),
}
_NAMED = 10
_UNITS = ((DAY_S, "d"), (HOUR_S, "h"), (MINUTE_S, "min"), (1, "s"))


def rounded(value: float | None, decimals: int, *, up: bool = False) -> str:
    """A figure as text, rounded down, or else `up`.

    Callers round towards the worse side, so that no figure seems to meet a target that it misses.
    """
    if value is None or math.isinf(value):
        return "-" if value is None else "inf"
    # Twelve digits drop a float's noise, which would otherwise be rounded to a whole step.
    exact = Decimal(f"{value:.12g}")
    return f"{exact.quantize(Decimal(10) ** -decimals, ROUND_CEILING if up else ROUND_FLOOR):f}"


def figure(value: float | None, decimals: int, unit: str = "", *, up: bool = False) -> str:
    """As `rounded`, with the signs that a page can show."""
    if value is None:
        return "\N{EN DASH}"
    return ("∞" if math.isinf(value) else rounded(value, decimals, up=up)) + unit


def share(part: int, whole: int, *, up: bool = False) -> str:
    return figure(100 * part / whole if whole else None, 3, "%", up=up)


def subject(check: Check) -> str:
    name = _TARGETS[check.name][0]
    if check.height is not None:
        return f"{name} at {check.height}p or above"
    return name if check.percentile is None else f"{name} at percentile {check.percentile}"


def unit(check: Check) -> str:
    return _TARGETS[check.name][1]


def limit(check: Check) -> str:
    return f"at {'least' if check.at_least else 'most'} {check.limit}{unit(check)}"


def achieved(check: Check) -> str:
    """A target's measured value as text.

    It has as many decimals as the limit, or a figure that meets it could seem to miss it.
    """
    decimals = max(
        3 if unit(check) == "%" else 2, min(9, len(f"{check.limit:f}".partition(".")[2]))
    )
    return figure(check.value, decimals, unit(check), up=not check.at_least)


def by_height(playback: Playback) -> str:
    """The renditions' shares of the time with a picture, from the highest down."""
    return ", ".join(
        f"{height}p {100 * time_ms / playback.shown_ms:.1f}%"
        for height, time_ms in playback.heights_ms.items()
    )


def stalled(playback: Playback) -> str:
    return f"{rounded(playback.stalled_ms / 1000, 1, up=True)} s"


def remarks(row: Row) -> Iterator[str]:
    """What a row's verdict and figures need said beside them."""
    figures, verdict = row.figures, row.verdict
    if verdict.never_started:
        yield "no packet had arrived, so it is not in the contract yet"
    elif figures.before_start_s:
        yield f"the {figures.before_start_s:,} s before its first packet are not in the contract"
    if figures.between_turns_s:
        yield (
            f"it took turns with other channels, so all figures are of its turns, and the "
            f"{figures.between_turns_s:,} s between them are not held against its coverage"
        )
    if verdict.basis is Basis.CERTAIN:
        gap_s = figures.due_s - figures.measured_s
        text = f"{verdict.word}, whatever happened in the {gap_s:,} s that were not measured"
        yield text + ("; the credit is the least that is owed" if verdict.credit else "")
    if figures.unestimated_s:
        yield (
            f"{figures.unestimated_s:,} bad seconds have no PSNR, as there was no sound reference "
            "to compare them with" + (", or the player stalled" if figures.stalled_s else "")
        )


def named(labels: Labels) -> str:
    return ", ".join(f"{key}={value}" if value else f"no {key}" for key, value in labels.items())


def wanted(labels: Filter) -> str:
    choices = (" or ".join(named({key: it}) for it in values) for key, values in labels.items())
    return ", and ".join(choices)


def left_out(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return f"Left out, as retired or not in contract then: {', '.join(names[:_NAMED])}{more}"


def clock(unix_s: int, zone: ZoneInfo) -> str:
    return local(unix_s, zone).replace(tzinfo=None).isoformat(" ")


def duration(length_s: int) -> str:
    """A length of time as text, in its two largest units."""
    for (large_s, large), (small_s, small) in pairwise(_UNITS):
        if length_s >= large_s:
            rest = length_s % large_s // small_s
            text = f"{length_s // large_s:,} {large}" + (f" {rest} {small}" if rest else "")
            return text.replace(" ", "\N{NO-BREAK SPACE}")
    return f"{length_s}\N{NO-BREAK SPACE}s"
