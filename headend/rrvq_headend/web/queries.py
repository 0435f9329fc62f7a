"""What a request asks for, checked. The pages and the API take the same parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, get_origin

from fastapi import Depends, HTTPException, Query, Request
from fastapi.dependencies.models import Dependant
from pydantic import BeforeValidator

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean, parse_duration
from rrvq_common.results.codec import START_RANGE
from rrvq_common.results.labels import Filter, parse_filter
from rrvq_common.storage.ledger import DAY_S
from rrvq_headend.reports.local_time import parse_period, parse_time
from rrvq_headend.reports.reckoning.groups import CHANNEL, parse_keys
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.reports.reckoning.selection import Selection, check_labels, no_results
from rrvq_headend.web.site import Site, TheSite

MAX_YEARS = 100

AnyCase = BeforeValidator(str.lower)
Order = Annotated[Literal["latest", "largest"], AnyCase]
Format = Annotated[Literal["html", "csv"], AnyCase, Query(alias="format")]
StateName = Annotated[
    Literal[
        "", "no_signal", "errored", "upstream", "silent", "no_reference", "never_started", "clean"
    ],
    AnyCase,
]


@dataclass(frozen=True)
class Scope:
    """The feeds and the period that a request asks for.

    `feeds` are those that were asked for, of `everyone`. An empty name means any. `recorded` is
    the start and the end of a channel's record, where that counts as stored time too.
    """

    site: Site
    everyone: Sequence[Feed]
    feeds: Sequence[Feed]
    receiver: str
    channel: str
    labels: Filter
    start: int | None
    end: int | None
    last: str
    recorded: tuple[int, int] | None = None

    @property
    def feed(self) -> Feed:
        if not (self.receiver and self.channel):
            raise HTTPException(400, "Name both a receiver and a channel.")
        if not self.feeds:
            raise HTTPException(404, "This home does not have those labels.")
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
        any_stored = first < latest
        if any_stored and (last := self.preset(default)) not in ("", "all"):
            start, end = self._since(last), latest
        length_s = (latest if end is None else end) - (first if start is None else start)
        if any_stored and length_s > MAX_YEARS * 366 * DAY_S:
            raise HTTPException(400, f"A period is at most {MAX_YEARS} years long.")
        return Selection(start, end, self.channel or None, self.receiver or None, self.labels)

    def bounds(self, selection: Selection) -> tuple[int, int]:
        """The start and end of a selection's period, over all that was asked for."""
        first, latest = self._stored
        start = first if selection.start is None else selection.start
        end = max(start, latest) if selection.end is None else selection.end
        return min(start, end), end

    def period(self, default: str = "all") -> tuple[int, int]:
        """The start and end of the period, for a request that names one feed."""
        start, end = self.selection(default).period(self.feed)
        if start == end:
            raise HTTPException(404, "This home has no results in that period.")
        return start, end

    @cached_property
    def _stored(self) -> tuple[int, int]:
        edges = [at for feed in self.feeds for at in (feed.start, feed.end)]
        edges += self.recorded or ()
        return min(edges, default=0), max(edges, default=0)

    def _since(self, last: str) -> int:
        first, latest = self._stored
        # One file's results that lie in the future must not push the present out.
        return max(first, since(last, min(latest, self.site.now())))


def since(last: str, end: int) -> int:
    """The start of a period that is given by its length, or as "all"."""
    return START_RANGE[0] if last.lower() == "all" else end - _length_s(last)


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
            if len(set(asked.getlist(name))) > 1 and not known[name]:
                raise HTTPException(400, f"{name} is given twice with different values")
        elif name == "format":
            only = "json" if is_api else "html"
            if {each.lower() for each in asked.getlist(name)} != {only}:
                raise HTTPException(400, f"format: only {only} here")
        elif is_api and not name.startswith("_"):
            advice = did_you_mean(name, known) or f": there are {', '.join(sorted(known))}"
            raise HTTPException(400, f"unknown parameter {name[:100]!r}{advice}")


def _parameters(route: Dependant) -> dict[str, bool]:
    """A route's parameters, and whether each takes several values."""
    own = {it.alias: get_origin(it.field_info.annotation) is list for it in route.query_params}
    for each in route.dependencies:
        own |= _parameters(each)
    return own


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


def _labels(site: TheSite, label: Annotated[list[str], Query(default_factory=list)]) -> Filter:
    try:
        wanted = parse_filter(filter(None, label))
    except RrvqError as error:
        raise HTTPException(400, f"label: {error}") from None
    _check_known(site, "label", wanted)
    return wanted


def _group(site: TheSite, group: str = "") -> str:
    try:
        (key,) = parse_keys([group]) if group else ("",)
    except RrvqError as error:
        raise HTTPException(400, f"group: {error}") from None
    _check_known(site, "group", {} if key in ("", CHANNEL) else {key: ()})
    return key


def _check_known(site: Site, name: str, wanted: Filter) -> None:
    if wanted:
        # Within the block, so that a database that fails is not taken for a wrong name.
        with site.store.database.reading() as connection:
            try:
                check_labels(connection, wanted)
            except RrvqError as error:
                raise HTTPException(404, f"{name}: {error}") from None


TheLabels = Annotated[Filter, Depends(_labels)]
TheGroup = Annotated[str, Depends(_group)]


def _any_scope(
    site: TheSite,
    labels: TheLabels,
    receiver: str = "",
    channel: str = "",
    first: Annotated[str, Query(alias="from")] = "",
    to: str = "",
    last: str = "",
    period: str = "",
) -> Scope:
    if sum(map(bool, (last, period, first or to))) > 1:
        raise HTTPException(400, "Give either last, or from and to, or period.")
    last = "all" if last.lower() == "all" else last
    if last not in ("", "all"):
        _length_s(last)
    start = moment(site, "from", first) if first else None
    end = moment(site, "to", to) if to else None
    if period:
        start, end = _named(site, period)
    if start is not None and end is not None and end <= start:
        raise HTTPException(400, "The period must end after it starts.")
    everyone = site.feeds()
    with site.store.database.reading() as connection:
        asked = Selection(None, None, channel or None, receiver or None, labels)
        feeds = asked.chosen(connection, everyone)
    return Scope(site, everyone, feeds, receiver, channel, labels, start, end, last)


AnyScope = Annotated[Scope, Depends(_any_scope)]


def _scope(scope: AnyScope) -> Scope:
    """A scope whose names have results."""
    receiver, channel = scope.receiver, scope.channel
    named = (receiver in ("", it.receiver) and channel in ("", it.channel) for it in scope.everyone)
    if (receiver or channel) and not any(named):
        words = no_results(receiver or None, channel or None, scope.everyone)
        raise HTTPException(404, f"There are {words}{'' if words.endswith('?') else '.'}")
    return scope


TheScope = Annotated[Scope, Depends(_scope)]
