"""An alarm's page, which leads to its homes, incidents and evidence, and its acknowledgement."""

from __future__ import annotations

from collections.abc import Collection
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from rrvq_common.results.alarm import Alarm, Feed
from rrvq_common.results.origin import Origin
from rrvq_common.results.settlement import LONGEST_DELAY_S, LONGEST_LEAD_S
from rrvq_common.storage import alarms, evidence, homes
from rrvq_headend.reports.local_time import local
from rrvq_headend.web import access, questions, sheets
from rrvq_headend.web.paging import PageNumber, Paging
from rrvq_headend.web.queries import AnyCase, Format, Scope
from rrvq_headend.web.rendering import render
from rrvq_headend.web.site import Site, TheSite

INCIDENTS = 10
CLIPS = 10
# Who acknowledged, on a page without a login.
NO_NAME = "localhost"
MAX_AT_ONCE = 1000

AlarmId = Annotated[int, Query(alias="id", ge=1)]
router = APIRouter()


@router.get("/alarm")
def alarm_page(
    request: Request,
    site: TheSite,
    key: AlarmId,
    page: PageNumber = 1,
    kind: Format = "html",
    table: Annotated[Literal["homes", "incidents"], AnyCase] = "homes",
) -> Response:
    (alarm,) = _find(site, [key])
    # Those that have not recovered come first.
    feeds = sorted(alarm.feeds.items(), key=lambda pair: (pair[1] is not None, pair[0]))
    if kind == "csv" and table == "homes":
        return _homes_sheet(site, feeds)
    scope = _scope(site, alarm)
    among = {feed.receiver for feed in scope.feeds}
    wanted = range(INCIDENTS if kind == "html" else sheets.MAX_INCIDENTS)
    listed = questions.incidents(scope, "all", wanted, "largest", among).answer_for(kind)
    if listed and kind == "csv":
        return sheets.incidents(listed.value.incidents, site.policy.zone)
    start, end = _period(alarm, site.now())
    clips = [
        clip
        for channel in alarm.channels
        for clip in evidence.clips(site.store, channel, among, start, end, CLIPS)
    ]
    paging = Paging(page, len(feeds))
    return render(
        request,
        "alarm.html",
        # Results and clips arrive some time after the fault.
        live=True,
        alarm=alarm,
        start=start,
        end=min(end, site.now()),
        feeds=feeds[paging.rows],
        paging=paging,
        listed=listed and listed.value,
        shown=INCIDENTS,
        clips=clips[:CLIPS],
    )


@router.post("/acknowledge")
async def acknowledge_form(request: Request, site: TheSite) -> Response:
    form = await access.read_form(request)
    try:
        ids = [int(each) for each in form.getlist("id")]
    except ValueError:
        raise HTTPException(400, "id: an alarm's id is a whole number") from None
    await run_in_threadpool(acknowledge, request, site, ids)
    return RedirectResponse(access.way_back(form), 303)


def acknowledge(request: Request, site: Site, ids: Collection[int]) -> list[Alarm]:
    """Acknowledge alarms in the name of the request's viewer."""
    if not 0 < len(ids) <= MAX_AT_ONCE:
        raise HTTPException(400, f"id: name from 1 to {MAX_AT_ONCE} alarms")
    _find(site, ids)
    viewer = request.state.viewer if site.login else NO_NAME
    return alarms.acknowledge(site.store.database, ids, viewer, site.now())


def _find(site: Site, ids: Collection[int]) -> list[Alarm]:
    with site.store.database.reading() as connection:
        found = alarms.find(connection, ids)
    if unknown := set(ids) - found.keys():
        raise HTTPException(404, f"There is no alarm {min(unknown)}.")
    return list(found.values())


def _period(alarm: Alarm, now: int) -> tuple[int, int]:
    """The time in which homes may have seen the fault, since each lags by its own delay."""
    end = now if alarm.cleared is None else alarm.cleared
    return alarm.started - LONGEST_LEAD_S, max(end, alarm.started) + LONGEST_DELAY_S


def _scope(site: Site, alarm: Alarm) -> Scope:
    """The alarm's feeds and time. A channel's alarm has all homes, even those that came later."""
    channels = set(alarm.channels)
    everyone = [feed for feed in site.feeds() if feed.channel in channels]
    feeds = everyone
    if alarm.origin is Origin.DELIVERY:
        feeds = [feed for feed in everyone if (feed.receiver, feed.channel) in alarm.feeds]
    start, end = _period(alarm, site.now())
    # An open alarm's end moves on, and must not make each request another question.
    fixed_end = None if alarm.cleared is None else end
    return Scope(site, everyone, feeds, "", "", {}, start, fixed_end, "")


def _homes_sheet(site: Site, feeds: list[tuple[Feed, int | None]]) -> Response:
    with site.store.database.reading() as connection:
        labels = homes.labels(connection)
    rows = (
        {
            "receiver": receiver,
            "channel": channel,
            "recovered": recovered and local(recovered, site.policy.zone),
            "labels": labels.get(receiver, {}),
        }
        for (receiver, channel), recovered in feeds
    )
    return sheets.sheet("alarm-homes", ("receiver", "channel", "recovered"), rows)
