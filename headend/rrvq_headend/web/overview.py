"""What is wrong now: the first page, and the whole lists of alarms, channels and homes."""

from __future__ import annotations

from collections import Counter
from typing import Annotated, Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Depends, Request, Response

from rrvq_common.results.alarm import Alarm
from rrvq_common.results.codec import START_RANGE
from rrvq_common.storage import alarms, records, schema
from rrvq_common.storage.homes import labels as read_labels
from rrvq_common.storage.ledger import QUARTER_S
from rrvq_headend.reports.reckoning.channels import ChannelGlance
from rrvq_headend.reports.reckoning.fleet import State
from rrvq_headend.web import listing, sheets
from rrvq_headend.web.channel_charts import record_strip
from rrvq_headend.web.home_charts import strip
from rrvq_headend.web.listing import Search, Tally, TheSearch
from rrvq_headend.web.paging import PageNumber, Paging
from rrvq_headend.web.queries import AnyCase, Format, StateName, TheGroup, since
from rrvq_headend.web.rendering import render
from rrvq_headend.web.site import Fleet, Site, TheSite

# The first page shows this many alarms and channels, so that the homes are not far below.
FIRST_ROWS = 8
MAX_ALARMS = 10_000
_STRIPS_S = (10, 20, 30, 60, 120, 300, QUARTER_S)

router = APIRouter()


class Homes:
    """The list of homes that a request asks for.

    Homes that are retired or out of contract are left out, unless they are searched for.
    """

    def __init__(
        self,
        site: TheSite,
        search: TheSearch,
        group: TheGroup,
        state: StateName = "",
        contract: Annotated[Literal["", "any"], AnyCase] = "",
        page: PageNumber = 1,
    ) -> None:
        self.site, self.search, self.group, self.page = site, search, group, page
        self.fleet = site.fleet()
        self.found = search.homes(self.fleet)
        everyone = contract or search.text
        self.shown = self.found if everyone else listing.watched(self.found, self.fleet)
        self.chosen = [each for each in self.shown if state in ("", each.state)]
        self.groups = listing.tallies(self.shown, group, self.fleet) if group else []

    def sheet(self) -> Response:
        if self.group:
            return sheets.groups(self.group, self.groups)
        return sheets.homes(self.chosen, self.fleet, self.site.policy.zone)

    def values(self) -> dict[str, Any]:
        """What the macro `homes` needs."""
        everyone, zone = self.fleet.glances, self.site.policy.zone
        paging = Paging(self.page, len(self.groups if self.group else self.chosen))
        longest_s = max((each.feed.end - each.feed.start for each in everyone), default=0)
        strip_s = next(each for each in _STRIPS_S if each >= min(longest_s, QUARTER_S))
        counts = Counter(each.state for each in self.shown)
        quiet = everyone and all(each.state == State.SILENT for each in everyone)
        listed = [] if self.group else self.chosen[paging.rows]
        return {
            "fleet": self.fleet,
            "counts": {each: counts[each] for each in State},
            "rows": [(each, strip(each, strip_s, zone)) for each in listed],
            "group": self.group,
            "groups": self.groups[paging.rows],
            "left_out": len(self.found) - len(self.shown),
            "strip_s": strip_s,
            "paging": paging,
            "quiet_since": max(each.feed.end for each in everyone) if quiet else None,
        }


TheHomes = Annotated[Homes, Depends()]


@router.get("/")
def now(request: Request, homes: TheHomes) -> Response:
    site, fleet, search = homes.site, homes.fleet, homes.search
    recorded = site.channels()
    rows = listing.channel_rows(recorded, homes.found, search, fleet)
    raised = read_alarms(site, search)
    return render(
        request,
        "now.html",
        **homes.values(),
        **_filters(site, recorded, fleet),
        alarms=raised[:FIRST_ROWS],
        alarm_count=len(raised),
        channel_rows=_drawn(rows[:FIRST_ROWS], site),
        channel_count=len(rows),
    )


@router.get("/homes")
def home_list(request: Request, homes: TheHomes, kind: Format = "html") -> Response:
    if kind == "csv":
        return homes.sheet()
    filters = _filters(homes.site, [], homes.fleet)
    return render(request, "homes.html", **homes.values(), **filters)


@router.get("/channels")
def channel_list(
    request: Request, site: TheSite, search: TheSearch, page: PageNumber = 1, kind: Format = "html"
) -> Response:
    fleet, recorded = site.fleet(), site.channels()
    rows = listing.channel_rows(recorded, search.homes(fleet), search, fleet)
    if kind == "csv":
        return sheets.channels(rows, site.policy.zone)
    paging, filters = Paging(page, len(rows)), _filters(site, recorded, fleet)
    drawn = _drawn(rows[paging.rows], site)
    return render(request, "channels.html", **filters, channel_rows=drawn, paging=paging)


@router.get("/alarms")
def alarm_list(
    request: Request,
    site: TheSite,
    search: TheSearch,
    receiver: str = "",
    last: str = "",
    page: PageNumber = 1,
    kind: Format = "html",
) -> Response:
    cleared, first = schema.alarms.c.cleared, since(last, site.now()) if last else START_RANGE[1]
    with site.store.database.reading() as connection:
        counted = sa.select(sa.func.count()).where(cleared.is_(None) | (cleared >= first))
        is_cut = connection.execute(counted).scalar_one() > MAX_ALARMS
        watched = connection.scalars(sa.select(schema.feeds.c.channel).distinct())
        channels = sorted({*watched, *records.extents(connection)})
    found = [
        it for it in read_alarms(site, search, last) if not receiver or receiver in it.receivers
    ]
    if kind == "csv":
        return sheets.alarms(found, site.policy.zone)
    paging = Paging(page, len(found))
    return render(
        request,
        "alarms.html",
        live=True,
        channels=channels,
        menus=listing.menus(site),
        alarms=found[paging.rows],
        paging=paging,
        most=MAX_ALARMS,
        is_cut=is_cut,
    )


def read_alarms(site: Site, search: Search, last: str = "") -> list[Alarm]:
    """The open alarms that a search finds, and with `last` those that cleared within that time."""
    cleared_since = since(last, site.now()) if last else None
    with site.store.database.reading() as connection:
        found = alarms.read(connection, cleared_since=cleared_since, limit=MAX_ALARMS)
        labels = read_labels(connection) if found and (search.text or search.labels) else {}
    return search.alarms(found, labels)


def _filters(site: Site, recorded: list[ChannelGlance], fleet: Fleet) -> dict[str, Any]:
    """What the macro `search_form` needs."""
    names = {each.feed.channel for each in fleet.glances} | {each.name for each in recorded}
    return {"live": True, "channels": sorted(names), "menus": listing.menus(site)}


def _drawn(rows: list[tuple[ChannelGlance, Tally]], site: Site) -> list[tuple[Any, ...]]:
    return [(each, record_strip(each, site.policy.zone), homes) for each, homes in rows]
