"""A home's timeline as charts, and a feed's latest seconds as a strip."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from rrvq_common.results.second import Cause
from rrvq_common.storage import ledger
from rrvq_headend.reports.reckoning.fleet import Glance
from rrvq_headend.reports.reckoning.timeline import Bucket
from rrvq_headend.reports.render.charts import Chart, round_above
from rrvq_headend.reports.render.playback_charts import PlaybackCharts, playback_charts
from rrvq_headend.reports.render.wording import figure

# An identical picture's PSNR is infinite. It is drawn a step above the highest finite one.
_PSNR_TOP_DB, _IDENTICAL_DB = 60, 70
_CELLS = 60
_LANES = {
    Cause.NO_SIGNAL: "unavailable",
    Cause.FREEZE: "severe",
    Cause.TRANSMISSION: "errored",
    Cause.COMPRESSION: "clean",
    Cause.SOURCE: "clean",
}


@dataclass(frozen=True)
class HomeCharts:
    """The charts of one home's page. Those that may be None are so if they would be empty."""

    score: Chart
    psnr: Chart
    frames: Chart
    packets: Chart | None
    packets_are_rtp: bool
    causes: Chart
    upstream: Chart | None
    playback: PlaybackCharts | None


def home_charts(
    buckets: Sequence[Bucket], zone: ZoneInfo, link: Callable[[Bucket], str | None]
) -> HomeCharts:
    """The charts of a timeline. `link` gives where a click on a bucket leads."""

    def blank(low: float, high: float, text: Callable[[Bucket], str]) -> Chart:
        chart = Chart(zone, buckets[0].start, buckets[-1].end, low, high)
        chart.shade("absent", (_when(each) for each in buckets if not _ran_s(each)))
        for each in filter(_ran_s, buckets):
            chart.tip(_when(each), text(each), link(each))
        return chart

    def counted(
        counts: Sequence[int], text: Callable[[Bucket], str], kind: str = "errored"
    ) -> Chart:
        chart = blank(0, round_above(max(2, *counts)), text)
        chart.label((0, chart.high / 2, chart.high))
        for each, count in zip(buckets, counts, strict=True):
            chart.box(kind, _when(each), 0, count)
        return chart

    score = blank(
        1, 5, lambda it: f"Score {figure(it.mean_score, 2)}, worst {figure(it.worst_score, 2)}"
    )
    score.label(range(1, 6))
    score.line("thin", ((_when(each), each.worst_score) for each in buckets))
    score.line("line", ((_when(each), each.mean_score) for each in buckets))

    frames = counted(
        [each.damaged_frames + each.missing_frames for each in buckets],
        lambda it: f"{it.damaged_frames:,} frames damaged, {it.missing_frames:,} missing",
    )
    for each in buckets:
        frames.box("severe", _when(each), 0, each.missing_frames)

    # Sequence numbers count losses better than continuity counters, which wrap at 16.
    rtp = any(each.rtp_lost for each in buckets)
    losses = [each.rtp_lost if rtp else each.ts_continuity_errors for each in buckets]
    packets = counted(losses, _loss_text) if any(losses) else None
    psnr, causes = blank(10, _IDENTICAL_DB, _psnr_text), blank(0, len(_LANES), _cause_text)
    _draw_psnr(psnr, buckets)
    _draw_causes(causes, buckets)
    upstream = None
    if any(upstream_s := [each.upstream_s for each in buckets]):
        upstream = counted(upstream_s, lambda it: f"{it.upstream_s:,} s upstream", "upstream")
    playback = playback_charts([(_when(each), each.playback) for each in buckets], zone)
    return HomeCharts(score, psnr, frames, packets, rtp, causes, upstream, playback)


def strip(glance: Glance, length_s: int, zone: ZoneInfo) -> Chart:
    """A feed's last `length_s` seconds as a row of cells, each of which shows its worst kind.

    `length_s` must divide evenly into the cells.
    """
    cells = glance.kinds[-length_s:].reshape(min(_CELLS, length_s), -1)
    blind = (cells == ledger.NO_REFERENCE).any(axis=1)
    worst = cells.max(axis=1)
    # The kinds rank clean above no reference, but a cell must not look clean if partly unseen.
    worst[blind & (worst == ledger.CLEAN)] = ledger.NO_REFERENCE
    # Nor may upstream trouble hide a fault of the home's own.
    worst[(cells == ledger.ERRORED).any(axis=1)] = ledger.ERRORED
    chart = Chart(zone, 0, len(cells), 0, 1)
    starts = np.flatnonzero(np.diff(worst, prepend=255)).tolist()
    shapes = {
        ledger.NO_REFERENCE: ("blind", 0.6),
        ledger.CLEAN: ("clean", 0.25),
        ledger.UPSTREAM: ("upstream", 1),
    }
    for start, end in zip(starts, [*starts[1:], len(cells)], strict=True):
        if worst[start] != ledger.ABSENT:
            kind, height = shapes.get(worst[start], ("errored", 1))
            chart.box(kind, (start, end), 0, height)
    return chart


def _draw_psnr(chart: Chart, buckets: Sequence[Bucket]) -> None:
    def level(value_db: float) -> float:
        return _IDENTICAL_DB if math.isinf(value_db) else min(value_db, _PSNR_TOP_DB)

    chart.label(range(10, _IDENTICAL_DB, 10))
    chart.levels.append((0, "∞"))
    chart.shade("blind", (_when(each) for each in buckets if _lacks_psnr(each)))
    for each in buckets:
        if each.psnr_low_db is not None and each.psnr_high_db is not None:
            chart.box("interval", _when(each), level(each.psnr_low_db), level(each.psnr_high_db))
    points = [(_when(each), level(each.psnr_db)) for each in buckets if each.psnr_db is not None]
    # Apart, or the lines up to infinity would hide the intervals.
    for identical in (True, False):
        chart.line("line", (each for each in points if (each[1] == _IDENTICAL_DB) == identical))


def _draw_causes(chart: Chart, buckets: Sequence[Bucket]) -> None:
    for base, (cause, kind) in enumerate(reversed(_LANES.items())):
        chart.levels.append((chart.y(base + 0.5), cause.replace("_", " ")))
        for each in buckets:
            if seconds := each.causes[cause]:
                half = 0.45 * max(0.3, seconds / (each.end - each.start))
                chart.box(kind, _when(each), base + 0.5 - half, base + 0.5 + half)


def _when(bucket: Bucket) -> tuple[int, int]:
    return bucket.start, bucket.end


def _ran_s(bucket: Bucket) -> int:
    return bucket.measured_s + bucket.no_reference_s


def _lacks_psnr(bucket: Bucket) -> bool:
    """Whether a receiver ran, but the PSNR is absent or leaves out some bad seconds."""
    left_out_s = bucket.upstream_s + bucket.unestimated_s
    return bool(left_out_s or (_ran_s(bucket) and not bucket.measured_s))


def _psnr_text(bucket: Bucket) -> str:
    text = f"PSNR {figure(bucket.psnr_db, 1, ' dB')}" if bucket.measured_s else "No reference"
    if bucket.psnr_low_db is not None and math.isfinite(bucket.psnr_low_db):
        text += f" ({figure(bucket.psnr_low_db, 1)} to {figure(bucket.psnr_high_db, 1, up=True)})"
    if bucket.unestimated_s:
        why = "stalled" if bucket.playback.stalled_ms else "settled from the channel's record"
        text += f"\nNone for {bucket.unestimated_s:,} s {why}"
    if bucket.upstream_s:
        text += f"\nNone for {bucket.upstream_s:,} s upstream"
    return text


def _loss_text(bucket: Bucket) -> str:
    return (
        f"{bucket.rtp_lost:,} RTP packets lost, {bucket.ts_continuity_errors:,} continuity errors"
    )


def _cause_text(bucket: Bucket) -> str:
    found = (
        f"{name.replace('_', ' ')} {count:,} s" for name, count in bucket.causes.items() if count
    )
    return ", ".join(found) or "No fault"
