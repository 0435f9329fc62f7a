"""The SLA report, from one state of the database."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean, nearest
from rrvq_common.storage.store import Store
from rrvq_headend.reports import local_time, spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.figures import Figures, reckon
from rrvq_headend.reports.reckoning.grading import Graded, grade
from rrvq_headend.reports.reckoning.incidents import ChannelIncidents, Home, Incident
from rrvq_headend.reports.reckoning.playback import Playback
from rrvq_headend.reports.reckoning.reading import Feed, count_set_aside, list_feeds
from rrvq_headend.reports.reckoning.steps import Step, count_steps, step_edges
from rrvq_headend.reports.reckoning.verdicts import Verdict, judge, never_started

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """The period and the feeds that a report is asked for.

    Times are Unix time, `end` excluded. Where one is None, each feed's own stored time gives it.
    """

    start: int | None = None
    end: int | None = None
    channel: str | None = None
    receiver: str | None = None

    def __post_init__(self) -> None:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise RrvqError("the period must end after it starts; its end is not included")

    def period(self, feed: Feed) -> tuple[int, int]:
        start = feed.start if self.start is None else self.start
        end = max(start, feed.end) if self.end is None else self.end
        return min(start, end), end


@dataclass(frozen=True)
class Row:
    """One feed's line in a report: its period, its figures and its verdict."""

    receiver: str
    channel: str
    start: int
    end: int
    figures: Figures
    verdict: Verdict
    set_aside_results: int
    steps: tuple[Step, ...]
    incidents: int = 0
    shared_incidents: int = 0
    upstream_incidents: int = 0
    playback_steps: tuple[Playback, ...] = ()


@dataclass(frozen=True)
class Report:
    """An SLA report: rows by receiver and channel, and incidents, the largest first."""

    policy: Policy
    selection: Selection
    rows: tuple[Row, ...]
    incidents: tuple[Incident, ...]

    @property
    def breached(self) -> bool:
        return any(row.verdict.met is False for row in self.rows)

    @property
    def credit(self) -> Decimal | None:
        if self.policy.penalty is None:
            return None
        return sum((row.verdict.credit for row in self.rows if row.verdict.credit), Decimal("0.00"))


def build_report(
    store: Store,
    policy: Policy,
    selection: Selection,
    *,
    max_incidents: int = 10,
    max_steps: int = 0,
) -> Report:
    """The report on the selected feeds.

    With `max_steps`, each row also has its seconds counted in about that many steps of time, which
    are the same for all rows.
    """
    rows: list[Row] = []
    largest = []
    with store.database.reading() as connection:
        channels = defaultdict(list)
        periods: list[int] = []
        for feed in list_feeds(connection, selection.channel):
            channels[feed.channel].append(feed)
            if selection.receiver in (None, feed.receiver):
                periods += selection.period(feed)
        edges = None
        if max_steps and len(set(periods)) > 1:
            edges = step_edges(policy.zone, min(periods), max(periods), max_steps)
        for name, feeds in channels.items():
            if any(selection.receiver in (None, feed.receiver) for feed in feeds):
                some, found = _channel(connection, feeds, policy, selection, edges)
                rows += some
                largest += [
                    ((-bad_s, start, name, leader), found)
                    for bad_s, start, leader in found.largest(selection.receiver, max_incidents)
                ]
        incidents = tuple(
            found.describe(connection, key[-1], selection.receiver, policy)
            for key, found in sorted(largest, key=lambda pair: pair[0])[:max_incidents]
        )
    rows.sort(key=lambda row: (row.receiver, row.channel))
    return Report(policy, selection, tuple(rows), incidents)


def no_results(receiver: str | None, channel: str | None, feeds: Sequence[Feed]) -> str:
    """The words for names that no feed has, with the nearest that one has."""
    names = {"receiver": receiver, "channel": channel}
    given = {kind: name for kind, name in names.items() if name is not None}
    wanted = " and ".join(f"the {kind} {name!r}" for kind, name in given.items())
    near = " and ".join(
        repr(close)
        for kind, name in given.items()
        if name not in (known := {getattr(feed, kind) for feed in feeds})
        and (close := nearest(name, known))
    )
    return f"no results for {wanted}" + (f": did you mean {near}?" if near else "")


def check_names(report: Report, store: Store) -> None:
    """Catch mistyped names: refuse a selection without results, and warn of one in the policy."""
    names = report.selection.receiver, report.selection.channel
    if names != (None, None) and not report.rows:
        with store.database.reading() as connection:
            feeds = list_feeds(connection, None)
        raise RrvqError(f"{store.database.name} has {no_results(*names, feeds)}")
    if names == (None, None):
        # A misspelt channel would silently lose its maintenance windows.
        named = {each for window in report.policy.maintenance for each in window.channels}
        known = {row.channel for row in report.rows}
        for each in sorted(named - known):
            message = "the policy has maintenance for %r, but no such channel has results%s"
            log.warning(message, each, did_you_mean(each, known))


def _channel(
    connection: sa.Connection,
    feeds: Sequence[Feed],
    policy: Policy,
    selection: Selection,
    edges: np.ndarray | None,
) -> tuple[list[Row], ChannelIncidents]:
    """One channel's rows and incidents.

    The homes that were not asked for are read too: they tell whose fault an incident was.
    """
    periods = {
        feed.id: selection.period(feed)
        for feed in feeds
        if selection.receiver in (None, feed.receiver)
    }
    start, end = min(low for low, _ in periods.values()), max(high for _, high in periods.values())
    maintenance = local_time.maintenance(policy, feeds[0].channel, start, end)
    open_time = spans.without(spans.of([(start, end)]), maintenance)
    rows, homes = {}, []
    for feed in feeds:
        graded = grade(connection, feed, policy, start, end)
        homes.append(Home.of(graded, open_time))
        if feed.id in periods:
            rows[feed.id] = _row(connection, graded, policy, periods[feed.id], maintenance, edges)
    found = ChannelIncidents(connection, homes, policy.thresholds)
    counts = found.counts()
    return [replace(row, **counts[feed_id]._asdict()) for feed_id, row in rows.items()], found


def _row(
    connection: sa.Connection,
    graded: Graded,
    policy: Policy,
    period: tuple[int, int],
    maintenance: np.ndarray,
    edges: np.ndarray | None,
) -> Row:
    feed = graded.feed
    figures = reckon(connection, graded, policy, spans.of([period]), maintenance)
    open_time = spans.without(spans.of([period]), maintenance)
    steps = () if edges is None else count_steps(graded, open_time, edges)
    set_aside = count_set_aside(connection, feed.id, *period)
    # A first packet after the period must not change that period's verdict.
    waiting = feed.never_started or feed.start < period[1] <= feed.started
    verdict = never_started(figures, policy) if waiting else judge(figures, policy)
    played = graded.playback(open_time, edges) if graded.runs and edges is not None else ()
    row = Row(feed.receiver, feed.channel, *period, figures, verdict, set_aside, steps)
    return replace(row, playback_steps=tuple(played)) if played else row
