"""What a report is asked for, and the words for a selection that finds nothing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean, nearest
from rrvq_common.results.labels import Filter, matches
from rrvq_common.storage import homes
from rrvq_headend.reports.reckoning.reading import Feed


@dataclass(frozen=True)
class Selection:
    """The period and the feeds that a report is asked for.

    Times are Unix time, `end` excluded. Where one is None, each feed's own stored time gives it.
    """

    start: int | None = None
    end: int | None = None
    channel: str | None = None
    receiver: str | None = None
    labels: Filter = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise RrvqError("the period must end after it starts; its end is not included")

    def period(self, feed: Feed) -> tuple[int, int]:
        """The period that is asked for, whatever the feed's contract."""
        start = feed.start if self.start is None else self.start
        end = max(start, feed.end) if self.end is None else self.end
        return min(start, end), end

    def chosen(self, connection: sa.Connection, feeds: Iterable[Feed]) -> list[Feed]:
        """The feeds with the receiver, the channel and the labels that are asked for."""
        labels = homes.labels(connection) if self.labels else {}
        return [
            feed
            for feed in feeds
            if self.receiver in (None, feed.receiver)
            and self.channel in (None, feed.channel)
            and matches(labels.get(feed.receiver, {}), self.labels)
        ]

    def in_contract(self, feeds: Iterable[Feed], zone: tzinfo) -> dict[int, tuple[int, int]]:
        """Each feed's period within its contract, by id. One that has none is left out."""
        found = {}
        for feed in feeds:
            start, end = self.period(feed)
            if feed.home:
                first, last = feed.home.span(zone)
                if end <= first or last <= max(start, first):
                    continue
                start, end = max(start, first), min(end, last)
            found[feed.id] = start, end
        return found

    def periods(
        self, connection: sa.Connection, feeds: Iterable[Feed], zone: tzinfo
    ) -> dict[int, tuple[int, int]]:
        """The periods that count, of the feeds that are asked for, by id."""
        return self.in_contract(self.chosen(connection, feeds), zone)


def no_results(receiver: str | None, channel: str | None, feeds: Sequence[Feed]) -> str:
    """The words for names that no feed has, with the nearest that one has."""
    names = {"receiver": receiver, "channel": channel}
    given = {kind: name for kind, name in names.items() if name is not None}
    wanted = " and ".join(f"the {kind} {name!r}" for kind, name in given.items())
    near = " and ".join(
        repr(close)
        for kind, name in given.items()
        if name not in (known := {getattr(feed, kind) for feed in feeds})
        and (close := nearest(name, known))
    )
    return f"no results for {wanted}" + (f": did you mean {near}?" if near else "")


def check_labels(connection: sa.Connection, wanted: Filter) -> None:
    """Refuse a key or a value that no home has. A mistyped one would silently leave homes out."""
    known = homes.choices(connection) if wanted else {}
    for key, values in wanted.items():
        if key not in known:
            advice = did_you_mean(key, known) or ": `rrvq home list` shows the labels"
            raise RrvqError(f"no home has the label {key!r}{advice}")
        for value in values:
            if value and value not in known[key]:
                raise RrvqError(f"no home's {key} is {value!r}{did_you_mean(value, known[key])}")
