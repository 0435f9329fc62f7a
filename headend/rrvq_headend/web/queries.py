"""What a request asks for, checked. The pages and the API take the same parameters."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import Depends, HTTPException, Query

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import START_RANGE
from rrvq_common.storage.ledger import DAY_S, HOUR_S, MINUTE_S
from rrvq_headend.reports.local_time import parse_time
from rrvq_headend.reports.reckoning.fleet import Glance
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.reports.reckoning.report import Selection
from rrvq_headend.web.site import Site, TheSite

MAX_YEARS = 100
_UNITS_S = {"m": MINUTE_S, "h": HOUR_S, "d": DAY_S}
_LAST = re.compile("([1-9][0-9]{0,4})([mhd])")

Order = Literal["latest", "largest"]
StateName = Literal[
    "", "no_signal", "errored", "upstream", "silent", "no_reference", "never_started", "clean"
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
        if not (found := _LAST.fullmatch(last)):
            return first
        # One file's results that lie in the future must not push the present out.
        return max(first, min(latest, int(time.time())) - int(found[1]) * _UNITS_S[found[2]])


def moment(site: Site, name: str, text: str) -> int:
    try:
        at = parse_time(text, site.policy.zone)
    except RrvqError as error:
        raise HTTPException(400, f"{name}: {error}") from None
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
) -> Scope:
    if last and (since or to):
        raise HTTPException(400, "Give either last, or from and to.")
    if last not in ("", "all") and not _LAST.fullmatch(last):
        raise HTTPException(400, "last: write a length like 15m, 24h or 7d, or all")
    start = moment(site, "from", since) if since else None
    end = moment(site, "to", to) if to else None
    if start is not None and end is not None and end <= start:
        raise HTTPException(400, "The period must end after it starts.")
    everyone = site.feeds()
    feeds = [
        each
        for each in everyone
        if receiver in ("", each.receiver) and channel in ("", each.channel)
    ]
    if (receiver or channel) and not feeds:
        names = {"receiver": receiver, "channel": channel}
        wanted = " and ".join(f"the {kind} {name!r}" for kind, name in names.items() if name)
        raise HTTPException(404, f"There are no results for {wanted}.")
    return Scope(site, everyone, feeds, receiver, channel, start, end, last)


TheScope = Annotated[Scope, Depends(_scope)]
