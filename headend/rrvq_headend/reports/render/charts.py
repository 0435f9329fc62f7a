"""Charts over time and block maps, as shapes for the templates' macros.

Coordinates are percent from the top left.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np

from rrvq_common.results.second import PEAK
from rrvq_common.storage.ledger import DAY_S, MINUTE_S
from rrvq_common.storage.stills import still_under
from rrvq_common.storage.store import Store
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.steps import Step, round_times, round_width_s
from rrvq_headend.reports.render.wording import clock, share

_TIME_TICKS = 7
# A single bad second in a month must not vanish.
_LEAST_HEIGHT = 1.5

Stretch = tuple[int, int]

CELL = 10
# A band's highest PSNR, and the side of its squares.
BANDS = ((40, 3), (35, 5), (30, 7), (25, 9), (20, 10))
# The level at which a receiver, too, counts a block as visibly damaged.
_VISIBLE_DB = 30


@dataclass
class Chart:
    """A chart over time, as lists of shapes.

    A shape's `kind` is a class of the style sheet. The value `low` is at the bottom.
    """

    zone: ZoneInfo
    start: int
    end: int
    low: float
    high: float
    levels: list[tuple[float, str]] = field(default_factory=list)
    boxes: list[tuple[str, float, float, float, float]] = field(default_factory=list)
    paths: list[tuple[str, str]] = field(default_factory=list)
    tips: list[tuple[float, float, str, str | None]] = field(default_factory=list)

    @property
    def times(self) -> list[tuple[float, str]]:
        length_s = self.end - self.start
        width_s = round_width_s(length_s, _TIME_TICKS)
        form = "%H:%M:%S" if width_s < MINUTE_S else "%H:%M"
        days = "%b %Y" if length_s > 400 * DAY_S else "%-d %b"
        ticks = []
        for time in round_times(self.zone, self.start, self.end, width_s):
            moment = local(time, self.zone)
            midnight = width_s >= DAY_S or f"{moment:%H%M%S}" == "000000"
            if self.x(time) < 96:
                ticks.append((self.x(time), moment.strftime(days if midnight else form)))
        return ticks

    def x(self, time: int) -> float:
        return round(100 * (time - self.start) / (self.end - self.start), 2)

    def y(self, value: float) -> float:
        return round(100 * min(1, max(0, (self.high - value) / (self.high - self.low))), 2)

    def label(self, values: Iterable[float], unit: str = "") -> None:
        self.levels += [(self.y(value), f"{value:,.10g}{unit}") for value in values]

    def box(self, kind: str, when: Stretch, base: float, value: float, gap: float = 0) -> None:
        if value != base:
            left, width = self._across(when)
            height = max(_LEAST_HEIGHT, round(abs(self.y(value) - self.y(base)), 2))
            top = self.y(base) - height if value > base else self.y(base)
            left, width = left + gap * width / 2, width * (1 - gap)
            self.boxes.append((kind, round(left, 2), round(top, 2), round(width, 2), height))

    def shade(self, kind: str, stretches: Iterable[Stretch]) -> None:
        joined: list[Stretch] = []
        for start, end in stretches:
            joined.append((joined.pop()[0] if joined and joined[-1][1] == start else start, end))
        for when in joined:
            self.box(kind, when, self.low, self.high)

    def line(self, kind: str, points: Iterable[tuple[Stretch, float | None]]) -> None:
        """Add a line that is level over each stretch, and broken where there is no value."""
        moves, reached = [], None
        for (start, end), value in points:
            if value is not None:
                begin = "V" if start == reached else f"M{self.x(start)} "
                moves.append(f"{begin}{self.y(value)}H{self.x(end)}")
                reached = end
        self.paths.append((kind, "".join(moves)))

    def tip(self, when: Stretch, text: str, link: str | None = None) -> None:
        self.tips.append((*self._across(when), f"{clock(when[0], self.zone)}\n{text}", link))

    def _across(self, when: Stretch) -> tuple[float, float]:
        return self.x(when[0]), round(self.x(when[1]) - self.x(when[0]), 2)


@dataclass(frozen=True)
class HeatMap:
    """A frame's block map as squares that grow with the error, over its thumbnail if it has one.

    Sizes are in tenths of a block. `squares` is an SVG path for each band.
    """

    width: float
    height: float
    squares: tuple[str, ...]
    blocks: int
    visible_blocks: int
    picture: str | None


def round_above(value: float) -> float:
    """The top of an axis: the least round number, with a round half, that reaches `value` > 0."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(each * power for each in (1, 2, 4, 6, 10) if each * power >= value * (1 - 1e-9))


def availability(steps: Sequence[Step], zone: ZoneInfo, target: Decimal | None) -> Chart:
    values = [_percent(each.measured_s - each.unavailable_s, each.measured_s) for each in steps]
    lowest = min(float(each) for each in (*values, target, 99.99) if each is not None)
    depth = min(100, round_above(1.05 * (100 - lowest)))
    chart = _over(steps, zone, 100 - depth, 100, target)
    for step, value in zip(steps, values, strict=True):
        chart.box("unavailable", step[:2], 100, 100 if value is None else value, gap=0.2)
        found = share(step.measured_s - step.unavailable_s, step.measured_s)
        chart.tip(step[:2], f"Availability {found}\n{step.unavailable_s:,} s unavailable")
    chart.line("line", (((each.start, each.end), 100) for each in steps if each.measured_s))
    return chart


def errored_time(steps: Sequence[Step], zone: ZoneInfo, target: Decimal | None) -> Chart:
    values = [_percent(each.errored_s, each.measured_s - each.unavailable_s) for each in steps]
    highest = max(float(each) for each in (*values, target, 0.01) if each is not None)
    chart = _over(steps, zone, 0, min(100, round_above(1.05 * highest)), target)
    for step, value in zip(steps, values, strict=True):
        severe = _percent(step.severely_errored_s, step.measured_s - step.unavailable_s)
        chart.box("errored", step[:2], 0, value or 0, gap=0.2)
        chart.box("severe", step[:2], 0, severe or 0, gap=0.2)
        chart.tip(step[:2], f"{step.errored_s:,} s errored\n{step.severely_errored_s:,} s severely")
    return chart


def upstream_time(steps: Sequence[Step], zone: ZoneInfo) -> Chart:
    values = [_percent(each.upstream_s, each.measured_s) or 0 for each in steps]
    chart = _over(steps, zone, 0, min(100, round_above(1.05 * max(*values, 0.01))), None)
    for step, value in zip(steps, values, strict=True):
        chart.box("upstream", step[:2], 0, value, gap=0.2)
        chart.tip(step[:2], f"{step.upstream_s:,} s upstream")
    return chart


def bad_time(steps: Sequence[Step], zone: ZoneInfo, highest: float) -> Chart:
    """A strip without axes. `highest` is the share of a step that fills its height."""
    chart = _over(steps, zone, 0, highest, None)
    for step in steps:
        for kind, seconds in (
            ("errored", step.unavailable_s + step.errored_s),
            ("severe", step.unavailable_s + step.severely_errored_s),
            ("unavailable", step.unavailable_s),
        ):
            if seconds:
                chart.box(kind, step[:2], 0, max(seconds / step.measured_s, highest / 12), gap=0.2)
    return chart


def _over(
    steps: Sequence[Step], zone: ZoneInfo, low: float, high: float, target: Decimal | None
) -> Chart:
    chart = Chart(zone, steps[0].start, steps[-1].end, low, high)
    chart.label((low, (low + high) / 2, high), "%")
    chart.shade("absent", (each[:2] for each in steps if not each.measured_s))
    if target is not None:
        chart.line("target", [((chart.start, chart.end), float(target))])
    return chart


def _percent(part: int, whole: int) -> float | None:
    return 100 * part / whole if whole else None


def heat_map(store: Store, incident: Incident) -> HeatMap | None:
    """The heat map of an incident's worst frame; None once that has expired."""
    blocks = incident.worst.worst_map if incident.worst else None
    if blocks is None:
        return None
    bands = np.digitize(blocks.mse, [_mse(level_db) for level_db, _ in BANDS])
    squares = tuple(
        "".join(
            f"M{left:g} {top:g}h{side}v{side}h-{side}z"
            for top, left in (np.argwhere(bands == band) * CELL + (CELL - side) / 2).tolist()
        )
        for band, (_, side) in enumerate(BANDS, 1)
    )
    height, width = (CELL * float(side) for side in blocks.mse.shape)
    picture = None
    if still := still_under(store, incident.channel, incident.worst_start, blocks):
        height, width = (CELL * side / blocks.block for side in (still.height, still.width))
        picture = still.url
    visible = int((blocks.mse >= _mse(_VISIBLE_DB)).sum())
    return HeatMap(width, height, squares, blocks.mse.size, visible, picture)


def _mse(level_db: float) -> float:
    return PEAK**2 / 10 ** (level_db / 10)
