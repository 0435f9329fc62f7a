"""A channel's page: its own record, and all of its homes on the same axis of time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Request, Response

from rrvq_common.notation import did_you_mean
from rrvq_common.results.labels import Labels
from rrvq_common.storage import homes, records
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning import channels
from rrvq_headend.reports.reckoning.channel_timeline import (
    COUNTS,
    ERRORED,
    MEASURED,
    ChannelTimeline,
    channel_timeline,
)
from rrvq_headend.web import channel_charts, listing, objects, questions, sheets
from rrvq_headend.web.listing import Search, TheSearch
from rrvq_headend.web.overview import read_alarms
from rrvq_headend.web.paging import PageNumber, Paging
from rrvq_headend.web.queries import AnyCase, AnyScope, Format, Scope, TheGroup
from rrvq_headend.web.rendering import BUCKETS, closer, period_values, render, still_reckoning

_PRESET = "1h"
# More would push the charts off the screen.
_ALARMS = 3

router = APIRouter()


@dataclass(frozen=True, eq=False)
class Line:
    """A home, or a group of `size` homes. `counts` is (COUNTS, buckets), and `totals` its sums."""

    name: str
    size: int
    counts: np.ndarray
    totals: list[int]

    @property
    def values(self) -> dict[str, int]:
        return dict(zip(COUNTS, self.totals, strict=True))


def _channel_scope(scope: AnyScope) -> Scope:
    """All homes of the channel, and its record: a new channel has that before any home."""
    if not scope.channel:
        raise HTTPException(400, "Name a channel.")
    with scope.site.store.database.reading() as connection:
        recorded = records.extents(connection)
    feeds = [each for each in scope.everyone if each.channel == scope.channel]
    if not feeds and scope.channel not in recorded:
        advice = did_you_mean(scope.channel, {*recorded, *(it.channel for it in scope.everyone)})
        raise HTTPException(404, f"There is no channel {scope.channel!r}{advice or '.'}")
    return replace(scope, feeds=feeds, receiver="", labels={}, recorded=recorded.get(scope.channel))


@router.get("/channel")
def channel(
    request: Request,
    scope: Annotated[Scope, Depends(_channel_scope)],
    search: TheSearch,
    group: TheGroup,
    page: PageNumber = 1,
    kind: Format = "html",
    table: Annotated[Literal["homes", "timeline"], AnyCase] = "homes",
) -> Response:
    site, zone, question = scope.site, scope.site.policy.zone, _question(scope)
    found = question.answer_for(kind)
    if found is None:
        return still_reckoning(request, scope, scope.channel, _PRESET)
    timeline, edges = found.value, found.value.edges
    with site.store.database.reading() as connection:
        labels = homes.labels(connection, scope.channel)
        glance = channels.ChannelGlance.unrecorded(scope.channel)
        if scope.recorded:
            end, rules = scope.recorded[1], site.policy.alarms
            glance = channels.glance(connection, scope.channel, end, site.now(), rules)
    timeline = _narrowed(timeline, search, labels)
    lines = _lines(timeline, group, labels)
    if kind == "csv" and table == "timeline":
        return _timeline_sheet(timeline, zone)
    if kind == "csv":
        return _homes_sheet(lines, group, labels)
    paging, link = Paging(page, len(lines)), closer(request, "channel")
    strips = channel_charts.home_strips(edges, [it.counts for it in lines[paging.rows]], zone)
    raised = read_alarms(site, Search(scope.channel, "", {}))
    return render(
        request,
        "channel.html",
        **period_values(scope, _PRESET, int(edges[0]), int(edges[-1]), found.at),
        **_totals(timeline),
        glance=glance,
        alarms=raised[:_ALARMS],
        alarm_count=len(raised),
        menus=listing.menus(site),
        group=group,
        record=channel_charts.record_chart(timeline, zone, link),
        crowd=channel_charts.homes_chart(edges, timeline.homes, zone, link),
        lines=list(zip(lines[paging.rows], strips, strict=True)),
        paging=paging,
    )


def _question(scope: Scope) -> questions.Question[ChannelTimeline]:
    selection = scope.selection(_PRESET)
    start, end = scope.bounds(selection)
    if start == end:
        raise HTTPException(404, "This channel has no record and no results in that period.")

    def work() -> ChannelTimeline:
        return channel_timeline(scope.site.store, scope.channel, scope.feeds, (start, end), BUCKETS)

    return questions.Question(scope, questions.lane_for(scope, selection), "channel", work)


def _narrowed(
    timeline: ChannelTimeline, search: Search, labels: Mapping[str, Labels]
) -> ChannelTimeline:
    # Every home here would match the channel's name.
    search = replace(search, channel="")
    chosen = [
        index
        for index, feed in enumerate(timeline.feeds)
        if search.finds(feed.receiver, "", labels.get(feed.receiver, {}))
    ]
    feeds = [timeline.feeds[index] for index in chosen]
    return replace(timeline, feeds=feeds, homes=timeline.homes[chosen])


def _lines(timeline: ChannelTimeline, key: str, labels: Mapping[str, Labels]) -> list[Line]:
    """Each home, or each group with one value of a label, by its share of errored time."""
    members = defaultdict(list)
    for index, feed in enumerate(timeline.feeds):
        members[listing.group_of(feed, key, labels) if key else feed.receiver].append(index)
    lines = []
    for name, indices in members.items():
        counts = timeline.homes[indices].sum(axis=0) if key else timeline.homes[indices[0]]
        lines.append(Line(name, len(indices), counts, counts.sum(axis=1).tolist()))
    return sorted(
        lines,
        key=lambda it: (-it.totals[ERRORED] / (it.totals[MEASURED] or 1), not it.totals[MEASURED]),
    )


def _totals(timeline: ChannelTimeline) -> dict[str, Any]:
    seconds, totals = timeline.record.sum(axis=1).tolist(), timeline.homes.sum(axis=2)
    return {
        "step_s": int(timeline.edges[1] - timeline.edges[0]),
        "recorded": {name: seconds[state] for name, state in objects.RECORDED.items()},
        "homes": dict(zip(COUNTS, (totals > 0).sum(axis=0).tolist(), strict=True)),
        "total": dict(zip(COUNTS, totals.sum(axis=0).tolist(), strict=True)),
    }


def _homes_sheet(lines: Sequence[Line], key: str, labels: Mapping[str, Labels]) -> Response:
    if key:
        rows = (it.values | {"key": key, "value": it.name, "homes": it.size} for it in lines)
        return sheets.sheet("channel-groups", ("key", "value", "homes", *COUNTS), rows)
    rows = (it.values | {"receiver": it.name, "labels": labels.get(it.name, {})} for it in lines)
    return sheets.sheet("channel-homes", ("receiver", *COUNTS), rows)


def _timeline_sheet(timeline: ChannelTimeline, zone: ZoneInfo) -> Response:
    names = [f"homes_{name.removesuffix('_s')}" for name in COUNTS]
    columns = ("start", "end", *objects.RECORDED, *names)
    counts = np.vstack(
        [timeline.record[list(objects.RECORDED.values())], (timeline.homes > 0).sum(axis=0)]
    )
    times = pairwise(local(at, zone) for at in timeline.edges.tolist())
    rows = (
        dict(zip(columns, (*when, *own), strict=True))
        for when, own in zip(times, counts.T.tolist(), strict=True)
    )
    return sheets.sheet("channel-timeline", columns, rows)
