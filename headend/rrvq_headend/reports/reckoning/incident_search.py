"""Incidents without the rest of a report: a period's, or the one at a given second."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence, Set

import sqlalchemy as sa

from rrvq_common.storage.store import Store
from rrvq_headend.reports import local_time, spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.crowd import read_homes
from rrvq_headend.reports.reckoning.grading import RUN_S
from rrvq_headend.reports.reckoning.incidents import ChannelIncidents, Incident
from rrvq_headend.reports.reckoning.reading import Feed, list_feeds
from rrvq_headend.reports.reckoning.report import Selection
from rrvq_headend.reports.reckoning.upstream_events import SPREAD_S

FIRST_REACH_S = 600


def list_incidents(
    store: Store,
    policy: Policy,
    selection: Selection,
    indices: range,
    *,
    latest: bool,
    everyone: Sequence[Feed] | None = None,
    among: Set[str] | None = None,
) -> tuple[list[Incident], int]:
    """A page of incidents, the latest or else the largest first, and how many there are in all.

    A caller that has listed the feeds already gives them as `everyone`. `among` narrows the
    selection to some homes.
    """
    ranked, total = [], 0
    with store.database.reading() as connection:
        every = list_feeds(connection, selection.channel) if everyone is None else everyone
        chosen = selection.chosen(connection, every)
        chosen = [feed for feed in chosen if among is None or feed.receiver in among]
        counted = selection.in_contract(chosen, policy.zone)
        whose = {feed.receiver for feed in chosen}
        channels = defaultdict(list)
        for feed in every:
            channels[feed.channel].append(feed)
        for name, feeds in channels.items():
            periods = [counted[each.id] for each in feeds if each.id in counted]
            if not periods:
                continue
            starts, ends = zip(*periods, strict=True)
            found = _during(connection, feeds, policy, min(starts), max(ends))
            total += len(found.involving(whose))
            best = (found.latest if latest else found.largest)(whose, indices.stop)
            ranked += [
                ((-start if latest else -bad_s, start, name, leader), found)
                for bad_s, start, leader in best
            ]
        listed = sorted(ranked, key=lambda pair: pair[0])[indices.start : indices.stop]
        return [each.describe(connection, key[-1], whose, policy) for key, each in listed], total


def incident_at(
    store: Store,
    policy: Policy,
    receiver: str,
    channel: str,
    at: int,
    everyone: Sequence[Feed] | None = None,
    reach_s: int = FIRST_REACH_S,
) -> Incident | None:
    """The whole of the home's incident that holds this second, uncut by any period.

    It reads `reach_s` to each side, and further if the incident may go on there.
    """
    with store.database.reading() as connection:
        every = list_feeds(connection, channel) if everyone is None else everyone
        feeds = [each for each in every if each.channel == channel]
        while feeds:
            found = _during(connection, feeds, policy, at - reach_s, at + reach_s)
            if (leader := found.holding(receiver, at)) is None:
                break
            incident = found.describe(connection, leader, receiver, policy)
            # Near the edge of what was read, the incident may go on, or have other homes in it.
            if max(at - incident.start, incident.end - at) + RUN_S + SPREAD_S < reach_s:
                return incident
            reach_s *= 8
    return None


def _during(
    connection: sa.Connection, feeds: Sequence[Feed], policy: Policy, start: int, end: int
) -> ChannelIncidents:
    maintenance = local_time.maintenance(policy, feeds[0].channel, start, end)
    open_time = spans.without(spans.of([(start, end)]), maintenance)
    homes = read_homes(connection, feeds, policy, (start, end), open_time)
    return ChannelIncidents(connection, homes, policy.thresholds)
