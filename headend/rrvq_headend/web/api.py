"""The JSON API. Its routes, parameters and keys are public: see docs/guides/web.md."""

from __future__ import annotations

from collections import Counter
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Query, Response
from fastapi.responses import JSONResponse

from rrvq_common.results.codec import six_digits
from rrvq_common.storage.stills import still_under
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.fleet import State
from rrvq_headend.reports.reckoning.timeline import Bucket, timeline
from rrvq_headend.reports.render import document, exports
from rrvq_headend.web.queries import AnyCase, Order, StateName, TheScope, matching, moment
from rrvq_headend.web.site import TheSite

Limit = Annotated[int, Query(ge=1, le=1000)]
Offset = Annotated[int, Query(ge=0, le=1_000_000)]

router = APIRouter(prefix="/api/v1")


@router.get("/fleet")
def fleet(
    site: TheSite,
    channel: str = "",
    search: str = "",
    state: StateName = "",
    limit: Limit = 100,
    offset: Offset = 0,
) -> Response:
    glances, now = site.fleet()
    glances, zone = matching(glances, channel, search), site.policy.zone
    counts = Counter(each.state for each in glances)
    chosen = [each for each in glances if state in ("", each.state)]
    names = ("state", "last_state", "cause", "score", "measured_s", "errored_s", "upstream_s")
    rows = [
        {
            "receiver": each.feed.receiver,
            "channel": each.feed.channel,
            "end": local(each.feed.end, zone),
            **{name: getattr(each, name) for name in names},
        }
        for each in chosen[offset : offset + limit]
    ]
    states = {each: counts[each] for each in State}
    return _json(time=local(now, zone), states=states, total=len(chosen), rows=rows)


@router.get("/timeline")
def home_timeline(scope: TheScope, buckets: Annotated[int, Query(ge=1, le=3600)] = 240) -> Response:
    feed, zone = scope.feed, scope.site.policy.zone
    found = timeline(scope.site.store, feed.receiver, feed.channel, *scope.period(), buckets)
    return _json(buckets=[_bucket(each, zone) for each in found])


@router.get("/incidents")
def incidents(
    scope: TheScope, order: Order = "latest", limit: Limit = 100, offset: Offset = 0
) -> Response:
    found, total = scope.site.incidents(scope.selection(), range(offset, offset + limit), order)
    zone = scope.site.policy.zone
    return _json(total=total, incidents=[exports.incident_values(each, zone) for each in found])


@router.get("/incident")
def incident(scope: TheScope, at: str) -> Response:
    site = scope.site
    found = site.incident(scope.feed, moment(site, "at", at))
    worst_map = thumbnail = None
    if blocks := found.worst.worst_map if found.worst else None:
        mse = [list(map(six_digits, row)) for row in blocks.mse.tolist()]
        worst_map = {"frame": blocks.frame, "block": blocks.block, "mse": mse}
        if still := still_under(site.store, found.channel, found.worst_start, blocks):
            thumbnail = {name: getattr(still, name) for name in ("frame", "width", "height", "url")}
    values = exports.incident_values(found, site.policy.zone)
    return _json(**values, worst_map=worst_map, thumbnail=thumbnail)


@router.get("/report")
def report(
    scope: TheScope,
    kind: Annotated[Literal["json", "csv", "html"], AnyCase, Query(alias="format")] = "json",
    incidents: Annotated[int, Query(ge=0, le=1000)] = 10,
) -> Response:
    site = scope.site
    found = site.report(scope.selection(), incidents, document.MAX_STEPS if kind == "html" else 0)
    if kind == "json":
        return JSONResponse(exports.as_object(found))
    text = (
        exports.BOM + exports.as_csv(found)
        if kind == "csv"
        else document.as_html(found, site.store)
    )
    saved = {"Content-Disposition": f'attachment; filename="sla-report.{kind}"'}
    return Response(text, media_type=f"text/{kind}", headers=saved)


def _bucket(bucket: Bucket, zone: ZoneInfo) -> dict[str, Any]:
    values = vars(bucket) | {"start": local(bucket.start, zone), "end": local(bucket.end, zone)}
    del values["playback"]
    playback = bucket.playback
    return values | {"stalled_s": playback.stalled_ms / 1000, "heights": playback.heights_s}


def _json(**values: Any) -> Response:
    return JSONResponse(exports.plain(values))
