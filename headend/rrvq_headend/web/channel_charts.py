"""A channel's record and its homes as charts and strips, all on one axis of time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from rrvq_common.results.settlement import ChannelState
from rrvq_headend.reports.reckoning.channel_timeline import (
    ERRORED,
    MEASURED,
    NO_SIGNAL,
    UPSTREAM,
    ChannelTimeline,
)
from rrvq_headend.reports.reckoning.channels import ChannelGlance
from rrvq_headend.reports.render.charts import Chart, Stretch, round_above

_CELLS = 60
# From the top: each state's word, and its class of the style sheet.
_LANES = {
    ChannelState.ABSENT: ("down", "unavailable"),
    ChannelState.DAMAGED: ("damaged", "upstream"),
    ChannelState.BLACK: ("black", "dead"),
    ChannelState.STILL: ("still", "dead"),
    ChannelState.WHOLE: ("whole", "clean"),
}
# A single bad second must show among a row's clean ones.
_CLEAN_HEIGHT, _LEAST_HEIGHT = 0.12, 0.2

Link = Callable[[Stretch], str | None]


def record_strip(channel: ChannelGlance, zone: ZoneInfo) -> Chart:
    """A channel's last quarter of an hour as a row of cells, each of which shows its worst."""
    cells = channel.states.reshape(_CELLS, -1)
    chart = Chart(zone, 0, _CELLS, 0, 1)
    shapes = {
        ("unavailable", 1): (cells == ChannelState.ABSENT).any(axis=1),
        ("upstream", 1): (cells == ChannelState.DAMAGED).any(axis=1),
        ("dead", 0.6): np.isin(cells, (ChannelState.BLACK, ChannelState.STILL)).mean(axis=1) > 0.5,
        ("blind", 0.6): (cells == ChannelState.UNSURE).mean(axis=1) > 0.5,
        ("clean", 0.25): cells.any(axis=1),
    }
    first = np.select(list(shapes.values()), range(len(shapes)), -1)
    for index, (kind, height) in enumerate(shapes):
        for when, _ in _runs(np.arange(_CELLS + 1), first == index):
            chart.box(kind, when, 0, height)
    return chart


def record_chart(timeline: ChannelTimeline, zone: ZoneInfo, link: Link) -> Chart:
    edges, record = timeline.edges, timeline.record
    chart = Chart(zone, int(edges[0]), int(edges[-1]), 0, len(_LANES))
    unrecorded = record[ChannelState.NOT_RUN] == np.diff(edges)
    chart.shade("absent", (when for when, _ in _runs(edges, unrecorded)))
    for base, (state, (word, kind)) in enumerate(reversed(_LANES.items())):
        chart.levels.append((chart.y(base + 0.5), word))
        shares = np.where(record[state], (record[state] / np.diff(edges)).clip(0.3).round(1), 0)
        for when, share in _runs(edges, shares):
            chart.box(kind, when, base + 0.5 - 0.45 * share, base + 0.5 + 0.45 * share)
    words = {state: word for state, (word, _) in _LANES.items()} | {ChannelState.UNSURE: "unsure"}
    for when, counts in zip(pairwise(edges.tolist()), record.T.tolist(), strict=True):
        found = (f"{word} {counts[state]:,} s" for state, word in words.items() if counts[state])
        chart.tip(when, ", ".join(found) or "Not recorded", link(when))
    return chart


def homes_chart(edges: np.ndarray, homes: np.ndarray, zone: ZoneInfo, link: Link) -> Chart:
    """How many homes had trouble in each bucket. `homes` is as in a ChannelTimeline."""
    counts = (homes > 0).sum(axis=0)
    # Stacked, with each home once.
    troubled = (homes[:, [ERRORED, UPSTREAM]] > 0).any(axis=1).sum(axis=0)
    chart = Chart(zone, int(edges[0]), int(edges[-1]), 0, round_above(max(2, troubled.max())))
    chart.label((0, chart.high / 2, chart.high))
    chart.shade("absent", (when for when, _ in _runs(edges, counts[MEASURED] == 0)))
    layers = {
        "upstream": troubled * (troubled > counts[ERRORED]),
        "errored": counts[ERRORED],
        "unavailable": counts[NO_SIGNAL],
    }
    for kind, values in layers.items():
        for when, count in _runs(edges, values):
            chart.box(kind, when, 0, count)
    for when, own in zip(pairwise(edges.tolist()), counts.T.tolist(), strict=True):
        text = (
            f"{own[ERRORED]:,} errored, {own[NO_SIGNAL]:,} of them without signal\n"
            f"{own[UPSTREAM]:,} upstream, of {own[MEASURED]:,} measuring"
        )
        chart.tip(when, text, link(when))
    return chart


def home_strips(edges: np.ndarray, rows: Sequence[np.ndarray], zone: ZoneInfo) -> list[Chart]:
    """Homes or groups as strips on one scale, as high as their share of bad time.

    Each of `rows` is (COUNTS, buckets).
    """
    shares = [counts / counts[MEASURED].clip(1) for counts in rows]
    highest = max(((it[ERRORED] + it[UPSTREAM]).max() for it in shares), default=0) or 1
    return [_strip(edges, each / highest, zone) for each in shares]


def _strip(edges: np.ndarray, shares: np.ndarray, zone: ZoneInfo) -> Chart:
    chart = Chart(zone, int(edges[0]), int(edges[-1]), 0, 1)
    for when, _ in _runs(edges, shares[MEASURED] > 0):
        chart.box("clean", when, 0, _CLEAN_HEIGHT)
    bad = shares[ERRORED] + shares[UPSTREAM]
    # Each layer is drawn over the one before, and has its part of the height.
    whole = (_LEAST_HEIGHT + (1 - _LEAST_HEIGHT) * bad) / np.where(bad, bad, 1)
    layers = {
        "upstream": bad * (shares[UPSTREAM] > 0),
        "errored": shares[ERRORED] * (shares[ERRORED] > shares[NO_SIGNAL]),
        "unavailable": shares[NO_SIGNAL],
    }
    for kind, share in layers.items():
        for when, height in _runs(edges, np.ceil((10 * whole * share).round(6)) / 10):
            chart.box(kind, when, 0, height)
    return chart


def _runs(edges: np.ndarray, values: np.ndarray) -> Iterator[tuple[Stretch, float]]:
    """The stretches of buckets with the same value, unless that is 0."""
    firsts = np.flatnonzero(np.diff(values.astype(float), prepend=-1))
    times = edges[[*firsts, len(values)]].tolist()
    return (each for each in zip(pairwise(times), values[firsts].tolist(), strict=True) if each[1])
