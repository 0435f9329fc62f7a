"""The reports' queries: a feed's ledger from the database, as arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import START_RANGE
from rrvq_common.storage import bulk, feeds, homes, ledger, schema
from rrvq_common.storage.ledger import HOUR_S, QUARTER_S
from rrvq_headend.reports import spans

_ALWAYS = spans.of([(START_RANGE[0], START_RANGE[1] + 1)])
_COUNT_SET_ASIDE = sa.text(
    "SELECT count(*) FROM set_aside WHERE feed_id = :feed_id AND start >= :start AND start < :end"
)


@dataclass(frozen=True)
class Feed:
    """One receiver on one channel.

    It lasts from its first stored second to the end of its last, in Unix time. `started` is the
    second of its first packet, which may have expired, and is `feeds.NEVER` without one. `home`
    is there, without its labels, if it has a contract's day or is retired.
    """

    id: int
    receiver: str
    channel: str
    start: int
    end: int
    started: int
    home: homes.Home | None = field(default=None, compare=False)

    def contract(self, zone: tzinfo) -> np.ndarray:
        """The span outside which its time counts for nothing."""
        return spans.of([self.home.span(zone)]) if self.home else _ALWAYS

    @property
    def never_started(self) -> bool:
        return self.started == feeds.NEVER

    @property
    def waiting(self) -> np.ndarray:
        """The span from its first result to its first packet, which is not in the contract."""
        return spans.of([(self.start, self.started)])


@dataclass(frozen=True, eq=False)
class Faults:
    """Seconds with damage or loss, in order: their Unix times and their `ledger.FAULT` records."""

    starts: np.ndarray
    records: np.ndarray

    def where(self, chosen: np.ndarray) -> Faults:
        return Faults(self.starts[chosen], self.records.compress(chosen))

    def during(self, start: int, end: int) -> Faults:
        part = slice(*np.searchsorted(self.starts, (start, end)))
        return Faults(self.starts[part], self.records[part])


@dataclass(frozen=True, eq=False)
class Hours:
    """Whole hours of one feed. `measured` is in the form of spans.py."""

    starts: np.ndarray
    histograms: Sequence[bytes]
    measured: np.ndarray
    faults: Faults


def list_feeds(connection: sa.Connection, channel: str | None = None) -> list[Feed]:
    """The feeds with any stored time, in order of receiver and channel."""
    feed, hour = schema.feeds.c, schema.hours.c

    def edge(offset: sa.ColumnElement, order: sa.UnaryExpression) -> sa.ScalarSelect:
        query = sa.select(hour.start + offset).where(hour.feed_id == feed.id)
        return query.order_by(order).limit(1).scalar_subquery()

    edges = edge(hour.first, hour.start.asc()), edge(hour.last + 1, hour.start.desc())
    query = sa.select(feed.id, feed.receiver, feed.channel, *edges, feed.first_packet)
    terms = {home.name: home for home in homes.with_terms(connection)}
    found = [
        Feed(
            key,
            receiver,
            name,
            start,
            end,
            start if packet is None else packet,
            terms.get(receiver),
        )
        for key, receiver, name, start, end, packet in connection.execute(query)
        if end is not None and channel in (None, name)
    ]
    # Sorted here, because databases collate differently.
    return sorted(found, key=lambda each: (each.receiver, each.channel))


def read_start(connection: sa.Connection, feed_id: int) -> int:
    """The second before which a feed had no packet."""
    packet = connection.scalar(sa.select(schema.feeds.c.first_packet).filter_by(id=feed_id))
    return START_RANGE[0] if packet is None else packet


def kinds_since(started: np.ndarray | int, seconds: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The states' kinds, of which none is measured before the feed's first packet."""
    kinds = ledger.kind_of(states)
    return np.where(seconds < started, np.minimum(kinds, ledger.NO_REFERENCE), kinds)


def count_set_aside(connection: sa.Connection, feed_id: int, start: int, end: int) -> int:
    return connection.scalar(_COUNT_SET_ASIDE, {"feed_id": feed_id, "start": start, "end": end})


def read_hours(connection: sa.Connection, feed: Feed, start: int, end: int) -> Hours:
    """A feed's roll-ups and faults, for every hour that the period touches.

    Nothing before its first packet is measured, or a fault.
    """
    start, end = start - start % HOUR_S, end + -end % HOUR_S
    names = ("start", "measured", "histogram")
    found = bulk.select_columns(connection, schema.hours, names, (feed.id, start, end))
    starts, measured, histograms = np.array(found[0], np.int64), found[1], found[2]
    runs = ledger.unpack_pairs(measured) + _each(starts, measured, 4)[:, None]
    runs = np.maximum(runs[runs[:, 1] > feed.started], feed.started)
    faults = read_faults(connection, feed.id, max(start, feed.started), end)
    return Hours(starts, histograms, spans.joined(runs[:, 0], runs[:, 1]), faults)


def read_faults(connection: sa.Connection, feed_id: int, start: int, end: int) -> Faults:
    span = feed_id, start - start % QUARTER_S, end
    starts, blobs = bulk.select_columns(connection, schema.faults, ("start", "data"), span)
    records = np.frombuffer(b"".join(blobs), ledger.FAULT)
    seconds = _each(np.array(starts, np.int64), blobs, ledger.FAULT.itemsize) + records["offset"]
    return Faults(seconds, records).during(start, end)


def read_states(
    connection: sa.Connection, feed_id: int, period: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Unix times and states, for the stored quarters of an hour in `period`, a day at a time."""
    quarters = spans.of((low - low % QUARTER_S, high) for low, high in spans.pairs(period))
    wanted = [(feed_id, low, high) for low, high in spans.pairs(quarters)]
    rows = bulk.select(connection, schema.states, wanted)
    for first in range(0, len(rows), 96):
        some = rows[first : first + 96]
        starts = np.add.outer([row.start for row in some], np.arange(QUARTER_S)).ravel()
        states = np.concatenate([ledger.unpack_states(row.data) for row in some])
        inside = spans.holds(period, starts)
        yield starts[inside], states[inside]


def count_states(
    connection: sa.Connection, feed_id: int, hours: Hours, period: np.ndarray
) -> np.ndarray:
    """The number of seconds of `period` in each state.

    Whole hours come from their roll-ups, and those that the period cuts from their seconds.
    """
    whole = spans.of(
        (low + -low % HOUR_S, high - high % HOUR_S) for low, high in spans.pairs(period)
    )
    indices = np.flatnonzero(spans.holds(whole, hours.starts)).tolist()
    pairs = ledger.unpack_pairs([hours.histograms[index] for index in indices])
    counts = np.bincount(pairs[:, 0], pairs[:, 1], ledger.STATES).astype(np.int64)
    for _, states in read_states(connection, feed_id, spans.without(period, whole)):
        counts += np.bincount(states, minlength=ledger.STATES)
    counts[ledger.ABSENT] = 0
    return counts


def _each(starts: np.ndarray, blobs: Sequence[bytes], item_bytes: int) -> np.ndarray:
    """For each item in the blobs, the start of the row that it came from."""
    return np.repeat(starts, np.fromiter(map(len, blobs), np.int64, len(blobs)) // item_bytes)
