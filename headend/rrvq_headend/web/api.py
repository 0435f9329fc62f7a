"""The JSON API. Its routes, parameters and keys are public: see docs/guides/web.md."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse

from rrvq_common.results.codec import six_digits
from rrvq_common.storage import evidence
from rrvq_common.storage.stills import still_under
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.fleet import State
from rrvq_headend.reports.reckoning.report import build_report
from rrvq_headend.reports.reckoning.timeline import timeline
from rrvq_headend.reports.render import document, exports
from rrvq_headend.web import alarm_page, objects, questions, sheets
from rrvq_headend.web.listing import Search, TheSearch, channel_rows
from rrvq_headend.web.overview import read_alarms
from rrvq_headend.web.pages import evidence_of
from rrvq_headend.web.queries import (
    AnyCase,
    Order,
    StateName,
    TheGroup,
    TheLabels,
    TheScope,
    moment,
)
from rrvq_headend.web.site import TheSite

Limit = Annotated[int, Query(ge=1, le=1000)]
Offset = Annotated[int, Query(ge=0, le=1_000_000)]

router = APIRouter(prefix="/api/v1")


@router.get("/fleet")
def fleet(
    site: TheSite,
    labels: TheLabels,
    channel: str = "",
    search: str = "",
    state: StateName = "",
    limit: Limit = 100,
    offset: Offset = 0,
) -> Response:
    reading, zone, part = site.fleet(), site.policy.zone, search.strip().casefold()
    found = Search(channel, "", labels).homes(reading)
    glances = [each for each in found if part in each.feed.receiver.casefold()]
    counts = Counter(each.state for each in glances)
    chosen = [each for each in glances if state in ("", each.state)]
    rows = [objects.of_home(each, reading, zone) for each in chosen[offset : offset + limit]]
    states = {each: counts[each] for each in State}
    return _json(time=local(reading.at, zone), states=states, total=len(chosen), rows=rows)


@router.get("/channels")
def channels(site: TheSite, search: TheSearch) -> Response:
    reading = site.fleet()
    rows = channel_rows(site.channels(), search.homes(reading), search, reading)
    return _json(channels=[objects.of_channel(*row, site.policy.zone) for row in rows])


@router.get("/alarms")
def alarms(
    site: TheSite, search: TheSearch, last: str = "", limit: Limit = 100, offset: Offset = 0
) -> Response:
    found = read_alarms(site, search, last)
    listed = [objects.of_alarm(each, site.policy.zone) for each in found[offset : offset + limit]]
    return _json(total=len(found), alarms=listed)


@router.post("/acknowledge")
def acknowledge(
    request: Request, site: TheSite, ids: Annotated[list[int], Query(alias="id")]
) -> Response:
    seen = alarm_page.acknowledge(request, site, ids)
    return _json(alarms=[objects.of_alarm(each, site.policy.zone) for each in seen])


@router.get("/evidence")
def evidence_file(
    site: TheSite, receiver: str, channel: str, kind: Annotated[evidence.Kind, AnyCase], at: str
) -> Response:
    start, item = moment(site, "at", at), None
    # No name has this character, and PostgreSQL would not even look for it.
    if "\0" not in receiver + channel:
        item = evidence.find(site.store, receiver, channel, kind, start)
    if item is None:
        raise HTTPException(404, f"No such {kind} is stored. It may have expired.")
    headers = {"Content-Length": str(item.size)}
    if kind is evidence.Kind.CLIP:
        headers |= sheets.attachment(item.file_name)
    return StreamingResponse(evidence.read(site.store, item), 200, headers, item.media_type)


@router.get("/timeline")
def home_timeline(scope: TheScope, buckets: Annotated[int, Query(ge=1, le=3600)] = 240) -> Response:
    feed, zone = scope.feed, scope.site.policy.zone
    found = timeline(scope.site.store, feed.receiver, feed.channel, *scope.period(), buckets)
    return _json(buckets=[objects.of_bucket(each, zone) for each in found])


@router.get("/incidents")
def incidents(
    scope: TheScope, order: Order = "latest", limit: Limit = 100, offset: Offset = 0
) -> Response:
    listed = questions.incidents(scope, "all", range(offset, offset + limit), order).answer()
    found, zone = listed.between(slice(offset, offset + limit)), scope.site.policy.zone
    return _json(total=listed.total, incidents=[exports.incident_values(it, zone) for it in found])


@router.get("/incident")
def incident(scope: TheScope, at: str) -> Response:
    site = scope.site
    found = questions.incident(scope, moment(site, "at", at)).answer()
    worst_map = thumbnail = None
    if blocks := found.worst.worst_map if found.worst else None:
        mse = [list(map(six_digits, row)) for row in blocks.mse.tolist()]
        worst_map = {"frame": blocks.frame, "block": blocks.block, "mse": mse}
        if still := still_under(site.store, found.channel, found.worst_start, blocks):
            thumbnail = {name: getattr(still, name) for name in ("frame", "width", "height", "url")}
    zone, kept = site.policy.zone, evidence_of(site, found)
    values = exports.incident_values(found, zone) | {
        "picture": kept["picture"] and objects.of_evidence(kept["picture"], zone),
        "clips": [objects.of_evidence(each, zone) for each in kept["clips"]],
    }
    return _json(**values, worst_map=worst_map, thumbnail=thumbnail)


@router.get("/report")
def report(
    scope: TheScope,
    group: TheGroup,
    kind: Annotated[Literal["json", "csv", "html"], AnyCase, Query(alias="format")] = "json",
    incidents: Annotated[int, Query(ge=0, le=1000)] = 10,
) -> Response:
    site, selection, keys = scope.site, scope.selection(), [group] if group else []
    work = partial(
        build_report,
        *(site.store, site.policy, selection),
        max_incidents=incidents,
        max_steps=document.MAX_STEPS if kind == "html" else 0,
        group_by=keys,
    )
    found = site.reckoner.wait_for(questions.lane_for(scope, selection, report=True), work)
    if kind == "json":
        return JSONResponse(exports.as_object(found))
    if kind == "csv":
        text = exports.groups_as_csv(found, keys) if keys else exports.as_csv(found)
        return sheets.saved("sla-report", text)
    text = document.as_html(found, site.store)
    return Response(text, media_type="text/html", headers=sheets.attachment("sla-report.html"))


def _json(**values: Any) -> Response:
    return JSONResponse(exports.plain(values))
