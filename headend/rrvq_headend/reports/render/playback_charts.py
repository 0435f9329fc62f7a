"""Renditions and stalls over time, for the report and for a home's page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from zoneinfo import ZoneInfo

from rrvq_headend.reports.reckoning.playback import Playback, pooled
from rrvq_headend.reports.render.charts import Chart, Stretch, round_above
from rrvq_headend.reports.render.wording import by_height, stalled

# The style sheet has this many shades, from the highest rendition's to the lowest's.
_SHADES = 6


@dataclass(frozen=True)
class PlaybackCharts:
    """The two charts, the first one's legend, and the whole time's figures."""

    renditions: Chart
    stalls: Chart
    legend: dict[str, str]
    total: Playback


def playback_charts(
    steps: Sequence[tuple[Stretch, Playback]], zone: ZoneInfo, target: Decimal | None = None
) -> PlaybackCharts | None:
    """None if no player ran."""
    total = pooled(each for _, each in steps)
    if not total.played_ms:
        return None
    shades = _shades(list(total.heights_ms))
    worst = max(100 * each.stalled_ms / each.played_ms for _, each in steps if each.played_ms)
    top = min(100, round_above(1.05 * max(worst, float(target or 0), 0.1)))
    renditions, stalls = (_blank(steps, zone, high) for high in (100, top))
    for when, each in steps:
        if not each.played_ms:
            continue
        base = 0.0
        for height, time_ms in each.heights_ms.items():
            share = 100 * time_ms / each.played_ms
            # A box has a least height, which must not push it out of the chart.
            renditions.box(shades[height], when, min(base, 98.5), base := base + share)
        renditions.box("unavailable", when, 100, 100 * each.shown_ms / each.played_ms)
        renditions.tip(when, by_height(each) or "Stalled")
        stalls.box("unavailable", when, 0, 100 * each.stalled_ms / each.played_ms)
        stalls.tip(when, f"Stalled for {stalled(each)}")
    if target is not None:
        stalls.line("target", [((stalls.start, stalls.end), float(target))])
    legend: dict[str, str] = {}
    for height, shade in shades.items():
        legend[shade] = f"{legend[shade]}, {height}p" if shade in legend else f"{height}p"
    return PlaybackCharts(renditions, stalls, legend | {"unavailable": "stalled"}, total)


def _shades(heights: Sequence[int]) -> dict[int, str]:
    last = max(1, len(heights) - 1)
    return {
        height: f"height{round(rank * (_SHADES - 1) / last)}" for rank, height in enumerate(heights)
    }


def _blank(steps: Sequence[tuple[Stretch, Playback]], zone: ZoneInfo, high: float) -> Chart:
    chart = Chart(zone, steps[0][0][0], steps[-1][0][1], 0, high)
    chart.label((0, high / 2, high), "%")
    chart.shade("absent", (when for when, each in steps if not each.played_ms))
    return chart
