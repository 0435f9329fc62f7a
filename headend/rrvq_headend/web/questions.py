"""The questions that read many homes' history, each with the lane that its size calls for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence, Set
from dataclasses import dataclass
from typing import Generic

from fastapi import HTTPException

from rrvq_common.storage.ledger import QUARTER_S
from rrvq_headend.reports.reckoning.incident_search import (
    FIRST_REACH_S,
    incident_at,
    list_incidents,
)
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.reports.reckoning.report import Selection
from rrvq_headend.web.pacing import Lane, Reckoned, Result
from rrvq_headend.web.queries import Scope

# Work is counted in quarter hours of one feed. This much takes about half a second.
SMALL_WORK = 135_000
# Finding a feed's rows takes as long as reading so many, and so does a report's row.
_FEED_WORK, _ROW_WORK = 12, 400
# The background lists this many incidents, so that the next pages are there at once.
_INCIDENTS_AT_ONCE = 250


@dataclass(frozen=True)
class Question(Generic[Result]):
    """A reckoning for a request. Requests with the same `key` can share its result."""

    scope: Scope
    lane: Lane
    key: Hashable
    work: Callable[[], Result]

    def answer(self) -> Result:
        """A new result, for a program."""
        return self.scope.site.reckoner.wait_for(self.lane, self.work)

    def answer_soon(self) -> Reckoned[Result] | None:
        """For a page, which must not keep its reader waiting."""
        return self.scope.site.reckoner.soon(self.lane, self._whole_key, self.work)

    def answer_for(self, kind: str) -> Reckoned[Result] | None:
        """For a page or its download. That waits, unless the page's own figures are still kept."""
        if kind == "html":
            return self.answer_soon()
        return self.scope.site.reckoner.kept(self._whole_key) or Reckoned(self.answer())

    @property
    def _whole_key(self) -> Hashable:
        scope = self.scope
        names = scope.receiver, scope.channel, repr(scope.labels)
        return self.key, names, scope.start, scope.end, scope.last, repr(scope.site.policy)


@dataclass(frozen=True)
class Listed:
    """Some of a selection's `total` incidents, from the index `first` on."""

    selection: Selection
    incidents: list[Incident]
    first: int
    total: int

    def between(self, rows: slice) -> list[Incident]:
        return self.incidents[rows.start - self.first : rows.stop - self.first]


def lane_for(scope: Scope, selection: Selection, *, report: bool = False) -> Lane:
    """The lane for reading the selected period of every home on the scope's channels."""
    if not scope.feeds:
        return Lane.SMALL
    start, end = scope.bounds(selection)
    channels = {feed.channel for feed in scope.feeds}
    work = sum(
        _FEED_WORK + max(0, min(end, feed.end) - max(start, feed.start)) // QUARTER_S
        for feed in scope.everyone
        if feed.channel in channels
    )
    rows_work = _ROW_WORK * len(scope.feeds) if report else 0
    if rows_work > SMALL_WORK or work > 20 * SMALL_WORK:
        return Lane.REPORT
    return Lane.LARGE if work + rows_work > SMALL_WORK else Lane.SMALL


def longest_quick(scope: Scope, presets: Sequence[str]) -> str:
    """The first of these default periods that needs no background, or else the last."""
    quick = (each for each in presets if lane_for(scope, scope.selection(each)) is Lane.SMALL)
    return next(quick, presets[-1])


def incidents(
    scope: Scope, preset: str, indices: range, order: str, among: Set[str] | None = None
) -> Question[Listed]:
    """The incidents at these indices, and perhaps some around them. `preset` is the default."""
    selection = scope.selection(preset)
    site, lane = scope.site, lane_for(scope, selection)
    if lane is not Lane.SMALL:
        size = _INCIDENTS_AT_ONCE
        indices = range(indices.start - indices.start % size, indices.stop + -indices.stop % size)

    def work() -> Listed:
        found, total = list_incidents(
            site.store,
            site.policy,
            selection,
            indices,
            latest=order == "latest",
            everyone=scope.everyone,
            among=among,
        )
        return Listed(selection, found, indices.start, total)

    key = "incidents", preset, indices, order, None if among is None else frozenset(among)
    return Question(scope, lane, key, work)


def incident(scope: Scope, at: int) -> Question[Incident]:
    site, feed = scope.site, scope.feed

    def among(feeds: Sequence[Feed], reach_s: int) -> Incident:
        names = feed.receiver, feed.channel
        if found := incident_at(site.store, site.policy, *names, at, feeds, reach_s):
            return found
        raise HTTPException(404, "This home had no incident at that time.")

    # The home's own part tells how much of the other homes has to be read. It may be days.
    own = among([feed], FIRST_REACH_S)
    reach_s = max(at - own.start, own.end - at) + FIRST_REACH_S
    lane = lane_for(scope, Selection(at - reach_s, at + reach_s))
    return Question(scope, lane, ("incident", at), lambda: among(scope.everyone, reach_s))
