"""What a request asks for, checked. The pages and the API take the same parameters."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import Depends, HTTPException, Query, Request
from fastapi.dependencies.models import Dependant
from pydantic import BeforeValidator

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean, parse_duration
from rrvq_common.results.codec import START_RANGE
from rrvq_common.storage.ledger import DAY_S
from rrvq_headend.reports.local_time import parse_period, parse_time
from rrvq_headend.reports.reckoning.fleet import Glance
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.reports.reckoning.report import Selection, no_results
from rrvq_headend.web.site import Site, TheSite

MAX_YEARS = 100

AnyCase = BeforeValidator(str.lower)
Order = Annotated[Literal["latest", "largest"], AnyCase]
StateName = Annotated[
    Literal[
        "", "no_signal", "errored", "upstream", "silent", "no_reference", "never_started", "clean"
    ],
    AnyCase,
]


@dataclass(frozen=True)
class Scope:
    """The feeds and the period that a request asks for.

    `feeds` are those that were asked for, of `everyone`. An empty name means any.
    """

    site: Site
    everyone: Sequence[Feed]
    feeds: Sequence[Feed]
    receiver: str
    channel: str
    start: int | None
    end: int | None
    last: str

    @property
    def feed(self) -> Feed:
        if not (self.receiver and self.channel):
            raise HTTPException(400, "Name both a receiver and a channel.")
        return self.feeds[0]

    def preset(self, default: str) -> str:
        """The value of `last` that applies.

        It is empty if times were given, and "all" if the default would cover all stored time.
        """
        if self.last or self.start is not None or self.end is not None:
            return self.last
        return default if self._since(default) > self._stored[0] else "all"

    def selection(self, default: str = "all") -> Selection:
        start, end, (first, latest) = self.start, self.end, self._stored
        if self.feeds and (last := self.preset(default)) not in ("", "all"):
            start, end = self._since(last), latest
        length_s = (latest if end is None else end) - (first if start is None else start)
        if self.feeds and length_s > MAX_YEARS * 366 * DAY_S:
            raise HTTPException(400, f"A period is at most {MAX_YEARS} years long.")
        return Selection(start, end, self.channel or None, self.receiver or None)

    def period(self, default: str = "all") -> tuple[int, int]:
        """The start and end of the period, for a request that names one feed."""
        start, end = self.selection(default).period(self.feed)
        if start == end:
            raise HTTPException(404, "This home has no results in that period.")
        return start, end

    @property
    def _stored(self) -> tuple[int, int]:
        first = min((feed.start for feed in self.feeds), default=0)
        return first, max((feed.end for feed in self.feeds), default=0)

    def _since(self, last: str) -> int:
        first, latest = self._stored
        if last == "all":
            return first
        # One file's results that lie in the future must not push the present out.
        return max(first, min(latest, int(time.time())) - _length_s(last))


def _length_s(last: str) -> int:
    # A bare number has no unit here, and 1M may be meant as a month.
    with suppress(RrvqError):
        if re.fullmatch(r"[0-9].*[a-zA-LN-Z]", last) and 1 <= parse_duration(last) < 2**40:
            return round(parse_duration(last))
    raise HTTPException(400, "last: write a length like 15m, 24h or 7d, or all")


def refuse_unread(request: Request) -> None:
    """Refuse a parameter that the route would pass over, and so answer another question.

    A page lets unknown names pass, since links gather them. The API lets those pass that begin
    with _, as against caches.
    """
    asked, is_api = request.query_params, request.scope["path"].startswith("/api/")
    known = _parameters(request.scope["route"].dependant)
    for name in asked:
        if name in known:
            if len(set(asked.getlist(name))) > 1:
                raise HTTPException(400, f"{name} is given twice with different values")
        elif name == "format":
            only = "json" if is_api else "html"
            if {each.lower() for each in asked.getlist(name)} != {only}:
                raise HTTPException(400, f"format: only {only} here; /api/v1/report has others")
        elif is_api and not name.startswith("_"):
            advice = did_you_mean(name, known) or f": there are {', '.join(sorted(known))}"
            raise HTTPException(400, f"unknown parameter {name[:100]!r}{advice}")


def _parameters(route: Dependant) -> set[str]:
    own = {each.alias for each in route.query_params}
    return own.union(*map(_parameters, route.dependencies))


def moment(site: Site, name: str, text: str) -> int:
    try:
        at = parse_time(text, site.policy.zone)
    except RrvqError as error:
        raise HTTPException(400, f"{name}: {error}") from None
    return _on_calendar(name, at)


def _named(site: Site, period: str) -> list[int]:
    try:
        edges = parse_period(None, None, period, site.policy.zone)
    except RrvqError as error:
        raise HTTPException(400, f"period: {error}") from None
    return [_on_calendar("period", at) for at in edges if at is not None]


def _on_calendar(name: str, at: int) -> int:
    if not START_RANGE[0] + 2 * DAY_S < at < START_RANGE[1] - 2 * DAY_S:
        raise HTTPException(400, f"{name}: that time is too near the calendar's edge")
    return at


def matching(glances: Sequence[Glance], channel: str, search: str) -> list[Glance]:
    part = search.strip().casefold()
    return [
        each
        for each in glances
        if channel in ("", each.feed.channel) and part in each.feed.receiver.casefold()
    ]


def _scope(
    site: TheSite,
    receiver: str = "",
    channel: str = "",
    since: Annotated[str, Query(alias="from")] = "",
    to: str = "",
    last: str = "",
    period: str = "",
) -> Scope:
    if sum(map(bool, (last, period, since or to))) > 1:
        raise HTTPException(400, "Give either last, or from and to, or period.")
    last = "all" if last.lower() == "all" else last
    if last not in ("", "all"):
        _length_s(last)
    start = moment(site, "from", since) if since else None
    end = moment(site, "to", to) if to else None
    if period:
        start, end = _named(site, period)
    if start is not None and end is not None and end <= start:
        raise HTTPException(400, "The period must end after it starts.")
    everyone = site.feeds()
    feeds = [
        each
        for each in everyone
        if receiver in ("", each.receiver) and channel in ("", each.channel)
    ]
    if (receiver or channel) and not feeds:
        words = no_results(receiver or None, channel or None, everyone)
        raise HTTPException(404, f"There are {words}{'' if words.endswith('?') else '.'}")
    return Scope(site, everyone, feeds, receiver, channel, start, end, last)


TheScope = Annotated[Scope, Depends(_scope)]
