"""The HTML pages. The server renders all of them, and `live.js` only fetches them again."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from rrvq_common.results.metrics import METRICS
from rrvq_common.storage.ledger import QUARTER_S
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.fleet import State, is_silent
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.reports.reckoning.timeline import Bucket, timeline
from rrvq_headend.reports.render import document
from rrvq_headend.reports.render.charts import heat_map
from rrvq_headend.web.home_charts import HomeCharts, home_charts, strip
from rrvq_headend.web.queries import Order, Scope, StateName, TheScope, matching, moment
from rrvq_headend.web.rendering import address, render
from rrvq_headend.web.site import Site, TheSite

PAGE_ROWS = 50
BUCKETS = 180
# Telling whose fault an incident was reads the channel's every home, too slow for a live page.
MAX_NEIGHBOURS = 300
_STRIPS_S = (10, 20, 30, 60, 120, 300, QUARTER_S)

PageNumber = Annotated[int, Query(ge=1, le=20_000)]
router = APIRouter()


@dataclass(frozen=True)
class Paging:
    """One page of a list of `total` rows."""

    wanted: int
    total: int

    @property
    def pages(self) -> int:
        return max(1, -(-self.total // PAGE_ROWS))

    @property
    def page(self) -> int:
        """The wanted page, or the last: a live list may shrink under its reader."""
        return min(self.wanted, self.pages)

    @property
    def rows(self) -> slice:
        return slice((self.page - 1) * PAGE_ROWS, min(self.page * PAGE_ROWS, self.total))


@router.get("/")
def fleet(
    request: Request,
    site: TheSite,
    channel: str = "",
    search: str = "",
    state: StateName = "",
    page: PageNumber = 1,
) -> Response:
    everyone, now = site.fleet()
    glances = matching(everyone, channel, search)
    chosen = [each for each in glances if state in ("", each.state)]
    paging, counts = Paging(page, len(chosen)), Counter(each.state for each in glances)
    longest_s = max((each.feed.end - each.feed.start for each in everyone), default=0)
    strip_s = next(each for each in _STRIPS_S if each >= min(longest_s, QUARTER_S))
    quiet = everyone and all(each.state == State.SILENT for each in everyone)
    return render(
        request,
        "fleet.html",
        live=True,
        now=now,
        channels=sorted({each.feed.channel for each in everyone}),
        counts={each: counts[each] for each in State},
        rows=[(each, strip(each, strip_s, site.policy.zone)) for each in chosen[paging.rows]],
        strip_s=strip_s,
        paging=paging,
        quiet_since=max(each.feed.end for each in everyone) if quiet else None,
    )


@router.get("/home")
def home(request: Request, scope: TheScope) -> Response:
    site, feed, (start, end) = scope.site, scope.feed, scope.period("1h")
    buckets, charts = _timeline(site, feed, start, end)
    names = ("measured_s", "no_reference_s", "unmeasured_s", "errored_s", "upstream_s")
    total = {name: sum(getattr(each, name) for each in buckets) for name in names}
    incidents: list[Incident] | None = None
    count = 0
    if not (total["errored_s"] or total["upstream_s"]):
        incidents = []
    elif sum(each.channel == feed.channel for each in scope.everyone) <= MAX_NEIGHBOURS:
        incidents, count = site.incidents(scope.selection("1h"), range(10), "latest")
    return render(
        request,
        "home.html",
        **_choices(scope, "1h"),
        feed=feed,
        silent=is_silent(feed, time.time()),
        charts=charts,
        step_s=buckets[0].end - buckets[0].start,
        total=total,
        worst_score=min((each.worst_score for each in buckets if each.worst_score), default=None),
        incidents=incidents,
        count=count,
    )


@router.get("/incidents")
def incidents(
    request: Request, scope: TheScope, order: Order = "latest", page: PageNumber = 1
) -> Response:
    indices = range((page - 1) * PAGE_ROWS, page * PAGE_ROWS)
    found, total = scope.site.incidents(scope.selection("24h"), indices, order)
    paging = Paging(page, total)
    if paging.page != page:
        return incidents(request, scope, order, paging.page)
    values = _choices(scope, "24h")
    return render(request, "incidents.html", **values, incidents=found, order=order, paging=paging)


@router.get("/incident")
def incident(request: Request, scope: TheScope, at: str) -> Response:
    site, feed = scope.site, scope.feed
    found = site.incident(feed, moment(site, "at", at))
    margin_s = max(20, found.duration_s // 4)
    start, end = max(feed.start, found.start - margin_s), min(feed.end, found.end + margin_s)
    buckets, charts = _timeline(site, feed, start, end)
    metrics = found.worst.metrics if found.worst else {}
    return render(
        request,
        "incident.html",
        incident=found,
        heat=heat_map(site.store, found),
        charts=charts,
        step_s=buckets[0].end - buckets[0].start,
        start=start,
        end=end,
        metrics=[(each, metrics[each.name]) for each in METRICS if each.name in metrics],
    )


@router.get("/report")
def report(request: Request, scope: TheScope, page: PageNumber = 1) -> Response:
    site = scope.site
    found = site.report(scope.selection("30d"), 10, document.MAX_STEPS)
    values = _choices(scope, "30d") | document.contents(found, site.store)
    paging, months = Paging(page, len(found.rows)), []
    if scope.feeds:
        latest = local(max(each.end for each in scope.feeds) - 1, site.policy.zone).date()
        earliest = local(min(each.start for each in scope.feeds), site.policy.zone).date()
        first = latest.replace(day=1)
        months = [(first, (first + timedelta(31)).replace(day=1))] if first.year < 9999 else []
        if earliest < first:
            months.append(((first - timedelta(1)).replace(day=1), first))
    values |= {"live": False, "months": months, "listed": values["rows"][paging.rows]}
    return render(request, "report.html", **values, paging=paging, selected=vars(found.selection))


def _choices(scope: Scope, default: str) -> dict[str, Any]:
    """What the macro `period_form` needs."""
    selection = scope.selection(default)
    periods = [selection.period(each) for each in scope.feeds]
    return {
        "live": scope.end is None or scope.end > time.time(),
        "preset": scope.preset(default),
        "channels": sorted({each.channel for each in scope.everyone}),
        "start": min((low for low, _ in periods), default=None),
        "end": max((high for _, high in periods), default=None),
    }


def _timeline(site: Site, feed: Feed, start: int, end: int) -> tuple[list[Bucket], HomeCharts]:
    """A feed's buckets and their charts.

    A click on a bucket leads to a closer look, and on one bad second to its incident.
    """
    zone, names = site.policy.zone, {"receiver": feed.receiver, "channel": feed.channel}

    def link(bucket: Bucket) -> str | None:
        if (width_s := bucket.end - bucket.start) == 1:
            bad_s = bucket.errored_s + bucket.upstream_s
            return address(zone, "incident", **names, at=bucket.start) if bad_s else None
        margin_s = max(2 * width_s, 60)
        return address(
            zone, "home", **names, start=bucket.start - margin_s, end=bucket.end + margin_s
        )

    buckets = timeline(site.store, feed.receiver, feed.channel, start, end, BUCKETS)
    return buckets, home_charts(buckets, zone, link)
