"""The pages of one home and of incidents. The server renders every page whole."""

from __future__ import annotations

from functools import cache
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Request, Response

from rrvq_common.results.metrics import METRICS
from rrvq_common.storage import alarms, evidence, homes
from rrvq_headend.reports.reckoning.fleet import silent_feeds
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.reports.reckoning.timeline import Bucket, timeline
from rrvq_headend.reports.render.charts import heat_map
from rrvq_headend.web import listing, questions, sheets
from rrvq_headend.web.home_charts import HomeCharts, home_charts
from rrvq_headend.web.paging import PAGE_ROWS, PageNumber, Paging
from rrvq_headend.web.queries import AnyCase, Format, Order, TheScope, moment
from rrvq_headend.web.rendering import (
    BUCKETS,
    address,
    around,
    period_values,
    render,
    still_reckoning,
)
from rrvq_headend.web.site import Site

LATEST_INCIDENTS = 10
CLIPS = 10
NAMED_HOMES = 100
_TOTALS = ("measured_s", "no_reference_s", "unmeasured_s", "errored_s", "upstream_s")

router = APIRouter()


@router.get("/home")
def home(request: Request, scope: TheScope, kind: Format = "html") -> Response:
    site, feed, (start, end) = scope.site, scope.feed, scope.period("1h")
    buckets, charts = _timeline(site, feed, start, end)
    if kind == "csv":
        return sheets.timeline(buckets, site.policy.zone)
    total = {name: sum(getattr(each, name) for each in buckets) for name in _TOTALS}
    listed: questions.Listed | None = questions.Listed(scope.selection("1h"), [], 0, 0)
    if total["errored_s"] or total["upstream_s"]:
        asked = questions.incidents(scope, "1h", range(LATEST_INCIDENTS), "latest")
        listed = found.value if (found := asked.answer_soon()) else None
    values = period_values(scope, "1h", start, end)
    with site.store.database.reading() as connection:
        values |= {
            "live": values["live"] or listed is None,
            "silent": bool(silent_feeds(connection, [feed], site.now())),
            "labels": homes.labels(connection, feed.channel).get(feed.receiver, {}),
            "alarms": alarms.read(connection, receiver=feed.receiver, channel=feed.channel),
        }
    return render(
        request,
        "home.html",
        **values,
        feed=feed,
        others=[it for it in scope.everyone if it.receiver == feed.receiver and it is not feed],
        watched=not feed.home or feed.home.is_watched(site.now(), site.policy.zone),
        charts=charts,
        step_s=buckets[0].end - buckets[0].start,
        total=total,
        worst_score=min((each.worst_score for each in buckets if each.worst_score), default=None),
        listed=listed,
        shown=LATEST_INCIDENTS,
    )


@router.get("/incidents")
def incidents(
    request: Request,
    scope: TheScope,
    order: Order = "latest",
    page: PageNumber = 1,
    kind: Format = "html",
) -> Response:
    preset = questions.longest_quick(scope, ("24h", "1h", "15m"))
    indices = range((page - 1) * PAGE_ROWS, page * PAGE_ROWS)
    if kind == "csv":
        indices = range(sheets.MAX_INCIDENTS)
    found = questions.incidents(scope, preset, indices, order).answer_for(kind)
    if found is None:
        return still_reckoning(request, scope, "Incidents", preset)
    listed, paging = found.value, Paging(page, found.value.total)
    if kind == "csv":
        return sheets.incidents(listed.incidents, scope.site.policy.zone)
    if paging.page != page:
        return incidents(request, scope, order, paging.page)
    return render(
        request,
        "incidents.html",
        **period_values(scope, preset, *scope.bounds(listed.selection), found.at),
        incidents=listed.between(paging.rows),
        order=order,
        paging=paging,
        menus=listing.menus(scope.site),
        most=sheets.MAX_INCIDENTS,
    )


@router.get("/incident")
def incident(
    request: Request,
    scope: TheScope,
    at: str,
    kind: Format = "html",
    table: Annotated[Literal["homes", "second"], AnyCase] = "homes",
) -> Response:
    site, feed = scope.site, scope.feed
    if (reckoned := questions.incident(scope, moment(site, "at", at)).answer_for(kind)) is None:
        return still_reckoning(request, scope, "Incident", "all")
    found = reckoned.value
    if kind == "csv":
        return _homes_sheet(site, found) if table == "homes" else _second_sheet(found)
    margin_s = max(20, found.duration_s // 4)
    start, end = max(feed.start, found.start - margin_s), min(feed.end, found.end + margin_s)
    buckets, charts = _timeline(site, feed, start, end)
    metrics = found.worst.metrics if found.worst else {}
    return render(
        request,
        "incident.html",
        **evidence_of(site, found),
        incident=found,
        reckoned=reckoned.at,
        named=NAMED_HOMES,
        heat=heat_map(site.store, found),
        charts=charts,
        step_s=buckets[0].end - buckets[0].start,
        start=start,
        end=end,
        metrics=[(each, metrics[each.name]) for each in METRICS if each.name in metrics],
    )


def evidence_of(site: Site, found: Incident) -> dict[str, Any]:
    """The `picture` of the home that was hit hardest, and `clips`, of which its own come first."""
    store, home, period = site.store, found.worst_receiver, (found.start, found.end)
    clips = evidence.clips(store, found.channel, [home], *period, CLIPS)
    if others := set(found.receivers) - {home}:
        clips += evidence.clips(store, found.channel, others, *period, CLIPS)
    picture = evidence.picture(store, home, found.channel, *period, found.worst_start)
    return {"picture": picture, "clips": clips[:CLIPS]}


def _homes_sheet(site: Site, found: Incident) -> Response:
    with site.store.database.reading() as connection:
        labels = homes.labels(connection, found.channel)
    rows = ({"receiver": name, "labels": labels.get(name, {})} for name in sorted(found.receivers))
    return sheets.sheet("incident-homes", ("receiver",), rows)


def _second_sheet(found: Incident) -> Response:
    values: dict[str, Any] = {"mse": found.worst_mse}
    if worst := found.worst:
        names = ("frames", "damaged_frames", "missing_frames", "damaged_share", "frozen_share")
        values |= {name: getattr(worst, name) for name in (*names, "score")} | dict(worst.metrics)
    rows = ({"name": name, "value": value} for name, value in values.items())
    return sheets.sheet("worst-second", ("name", "value"), rows)


def _timeline(site: Site, feed: Feed, start: int, end: int) -> tuple[list[Bucket], HomeCharts]:
    """A feed's buckets and their charts.

    A click on a bucket leads to a closer look, and on one bad second to its incident.
    """
    zone, names = site.policy.zone, {"receiver": feed.receiver, "channel": feed.channel}

    @cache
    def link(start: int, end: int, bad_s: int) -> str | None:
        if end - start == 1:
            return address(zone, "incident", **names, at=start) if bad_s else None
        return address(zone, "home", **names, **around(start, end))

    buckets = timeline(site.store, feed.receiver, feed.channel, start, end, BUCKETS)
    return buckets, home_charts(
        buckets, zone, lambda it: link(it.start, it.end, it.errored_s + it.upstream_s)
    )
