"""The SLA report, from one state of the database."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np
import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean
from rrvq_common.results.labels import Labels
from rrvq_common.storage.homes import labels as read_labels
from rrvq_common.storage.store import Store
from rrvq_headend.reports import local_time, spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.figures import Figures, reckon
from rrvq_headend.reports.reckoning.grading import Graded, grade
from rrvq_headend.reports.reckoning.groups import CHANNEL, Group, group_rows
from rrvq_headend.reports.reckoning.incidents import ChannelIncidents, Home, Incident
from rrvq_headend.reports.reckoning.neighbours import find_incidents
from rrvq_headend.reports.reckoning.playback import Playback
from rrvq_headend.reports.reckoning.reading import Feed, count_set_aside, list_feeds
from rrvq_headend.reports.reckoning.selection import Selection, check_labels, no_results
from rrvq_headend.reports.reckoning.steps import Step, count_steps, step_edges
from rrvq_headend.reports.reckoning.verdicts import Verdict, judge, never_started

log = logging.getLogger(__name__)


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
    labels: Labels = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    """An SLA report: rows by receiver and channel, and incidents, the largest first.

    `out_of_contract` names the homes that have no row, as none of the period is in their contract.
    """

    policy: Policy
    selection: Selection
    rows: tuple[Row, ...]
    incidents: tuple[Incident, ...]
    groups: tuple[Group, ...] = ()
    out_of_contract: tuple[str, ...] = ()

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
    group_by: Sequence[str] = (),
) -> Report:
    """The report on the selected feeds.

    With `max_steps`, each row also has its seconds counted in about that many steps of time, which
    are the same for all rows. `group_by` has keys as `groups.parse_keys` gives them.
    """
    rows: list[Row] = []
    largest = []
    with store.database.reading() as connection:
        channels = defaultdict(list)
        for feed in (every := list_feeds(connection, selection.channel)):
            channels[feed.channel].append(feed)
        chosen = selection.chosen(connection, every)
        periods = selection.in_contract(chosen, policy.zone)
        times = {edge for period in periods.values() for edge in period}
        edges = None
        if max_steps and len(times) > 1:
            edges = step_edges(policy.zone, min(times), max(times), max_steps)
        whose = {feed.receiver for feed in chosen}
        for name, feeds in channels.items():
            if any(feed.id in periods for feed in feeds):
                some, found = _channel(connection, feeds, policy, periods, edges)
                rows += some
                largest += [
                    ((-bad_s, start, name, leader), found)
                    for bad_s, start, leader in found.largest(whose, max_incidents)
                ]
        incidents = tuple(
            found.describe(connection, key[-1], whose, policy)
            for key, found in sorted(largest, key=lambda pair: pair[0])[:max_incidents]
        )
        labels = read_labels(connection, selection.channel)
    rows = [replace(row, labels=labels.get(row.receiver, {})) for row in rows]
    rows.sort(key=lambda row: (row.receiver, row.channel))
    left_out = tuple(sorted(whose - {row.receiver for row in rows}))
    return Report(policy, selection, tuple(rows), incidents, group_rows(rows, group_by), left_out)


def check_names(report: Report, store: Store, group_by: Sequence[str] = ()) -> None:
    """Catch mistyped names: refuse a selection without results, and warn of one in the policy."""
    selection = report.selection
    names = selection.receiver, selection.channel
    with store.database.reading() as connection:
        check_labels(connection, {key: () for key in group_by if key != CHANNEL})
        check_labels(connection, selection.labels)
        if not (report.rows or report.out_of_contract):
            feeds = list_feeds(connection, None)
            if names != (None, None) and not replace(selection, labels={}).chosen(
                connection, feeds
            ):
                raise RrvqError(f"{store.database.name} has {no_results(*names, feeds)}")
            if selection.labels:
                raise RrvqError(f"{store.database.name} has no such results with these labels")
    if names == (None, None) and not selection.labels:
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
    periods: Mapping[int, tuple[int, int]],
    edges: np.ndarray | None,
) -> tuple[list[Row], ChannelIncidents]:
    """One channel's incidents, and a row for each of its feeds that has a period."""
    starts, ends = zip(*(periods[feed.id] for feed in feeds if feed.id in periods), strict=True)
    start, end = min(starts), max(ends)
    maintenance = local_time.maintenance(policy, feeds[0].channel, start, end)
    open_time = spans.without(spans.of([(start, end)]), maintenance)
    rows, homes = {}, {}
    for feed in feeds:
        if period := periods.get(feed.id):
            graded = grade(connection, feed, policy, start, end)
            homes[feed.id] = Home.of(graded, open_time)
            rows[feed.id] = build_row(connection, graded, policy, period, maintenance, edges)
    found = find_incidents(connection, feeds, homes, policy, open_time)
    counts = found.counts()
    return [replace(row, **counts[feed_id]._asdict()) for feed_id, row in rows.items()], found


def build_row(
    connection: sa.Connection,
    graded: Graded,
    policy: Policy,
    period: tuple[int, int],
    maintenance: np.ndarray,
    edges: np.ndarray | None,
) -> Row:
    """A feed's row, without its labels and its counts of incidents."""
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
