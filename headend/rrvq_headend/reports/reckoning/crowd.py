"""Many feeds' ledgers read at once, and laid end to end on one axis of time.

Whatever works on one feed's seconds then works on thousands in one call. A call for each feed
would spend nearly all of its time in calling.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from typing import Any

import numpy as np
import sqlalchemy as sa

from rrvq_common.storage import bulk, ledger, schema
from rrvq_common.storage.ledger import HOUR_S, QUARTER_S
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.grading import sort_faults
from rrvq_headend.reports.reckoning.incidents import Home
from rrvq_headend.reports.reckoning.reading import Faults, Feed
from rrvq_headend.reports.reckoning.upstream_events import SPREAD_S, Witness

# This bounds the memory, and the time of one statement.
_FEED_HOURS_AT_ONCE = 10_000
# An upstream run is placed by what its home saw this far around it.
_REACH_S = 3 * SPREAD_S


@dataclass(frozen=True, eq=False)
class Crowd:
    """Some feeds' measured spans and faults from `start` to `end`, which are quarter hours.

    A feed's Unix time plus its `shifts` entry is its time on the axis. An empty hour lies between
    two feeds, so no run reaches from one into the next.
    """

    feeds: Sequence[Feed]
    start: int
    end: int
    shifts: np.ndarray
    measured: np.ndarray
    faults: Faults

    def for_each(self, times: np.ndarray) -> np.ndarray:
        """Unix times, once for each feed, on the axis: int64 (feeds, times)."""
        return self.shifts[:, None] + times.clip(self.start, self.end)

    def contracts(self, zone: tzinfo) -> np.ndarray:
        """The spans of the axis that are in their feeds' contracts."""
        edges = np.tile([self.start, self.end], (len(self.feeds), 1))
        for index, feed in enumerate(self.feeds):
            if feed.home:
                edges[index] = feed.home.span(zone)
        edges = edges.clip(self.start, self.end) + self.shifts[:, None]
        return edges[edges[:, 0] < edges[:, 1]].ravel()

    def apart(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each feed's own rows in Unix time, of sorted rows that begin with a start and an end."""
        firsts = np.searchsorted(rows[:, 0], self.shifts + self.start)
        edges = np.append(firsts, len(rows))
        rows = rows.copy()
        rows[:, :2] -= np.repeat(self.shifts, np.diff(edges))[:, None]
        return [rows[first:last] for first, last in pairwise(edges.tolist())]


def read_crowds(
    connection: sa.Connection, feeds: Sequence[Feed], start: int, end: int
) -> Iterator[Crowd]:
    """The feeds in their order, some at a time. As in `read_hours`, a first packet begins each."""
    start, end = start - start % QUARTER_S, end + -end % QUARTER_S
    size = max(1, _FEED_HOURS_AT_ONCE * HOUR_S // max(HOUR_S, end - start))
    for first in range(0, len(feeds), size):
        yield _read(connection, feeds[first : first + size], start, end)


def read_homes(
    connection: sa.Connection,
    feeds: Sequence[Feed],
    policy: Policy,
    period: tuple[int, int],
    open_time: np.ndarray,
) -> list[Home]:
    """What `Home.of` gives for each feed. `open_time` is the period less its maintenance."""
    crowds = read_crowds(connection, feeds, period[0] - _REACH_S, period[1] + _REACH_S)
    return [home for crowd in crowds for home in _homes(crowd, policy, open_time)]


def _homes(crowd: Crowd, policy: Policy, open_time: np.ndarray) -> Iterator[Home]:
    measured, open_time = crowd.measured, crowd.for_each(open_time).ravel()
    if any(feed.home for feed in crowd.feeds):
        contracts = crowd.contracts(policy.zone)
        measured, open_time = (spans.both(each, contracts) for each in (measured, open_time))
    bad = sort_faults(crowd.faults, policy)[1:]
    whole = Home.of_seconds(crowd.feeds[0], measured, crowd.faults, bad, open_time)
    seen = (whole.witness.troubled, whole.witness.clear) if whole.witness else ()
    timed = (crowd.apart(each.reshape(-1, 2)) for each in (measured, *seen))
    columns = crowd.feeds, crowd.apart(whole.delivery), crowd.apart(whole.upstream), *timed
    for feed, delivery, upstream, own, *saw in zip(*columns, strict=True):
        witness = Witness(upstream[:, :2], *map(np.ravel, saw)) if len(upstream) else None
        yield Home(feed, own.ravel(), delivery, upstream, witness)


def _read(connection: sa.Connection, feeds: Sequence[Feed], start: int, end: int) -> Crowd:
    shifts = np.arange(len(feeds)) * (end - start + HOUR_S) - start
    started = np.array([feed.started for feed in feeds]).clip(start, end) + shifts

    def items(table: sa.Table, column: str, row_s: int, size: int) -> tuple[bytes, Any, Any]:
        """A column's items, and for each its feed's index and its row's start on the axis."""
        wanted = [(feed.id, start - start % row_s, end) for feed in feeds]
        owners, starts, blobs = bulk.select_blobs(connection, table, column, wanted)
        counts = np.fromiter(map(len, blobs), np.int64, len(blobs)) // size
        return b"".join(blobs), owners.repeat(counts), (starts + shifts[owners]).repeat(counts)

    data, owners, rows = items(schema.hours, "measured", HOUR_S, 2 * ledger.WORD.itemsize)
    runs = ledger.unpack_pairs([data]) + rows[:, None]
    runs = runs.clip(started[owners, None], end + shifts[owners, None])
    measured = spans.joined(*runs[runs[:, 0] < runs[:, 1]].T)
    data, owners, rows = items(schema.faults, "data", QUARTER_S, ledger.FAULT.itemsize)
    records = np.frombuffer(data, ledger.FAULT)
    faults = Faults(rows + records["offset"], records)
    if not (counted := faults.starts >= started[owners]).all():
        faults = faults.where(counted)
    return Crowd(feeds, start, end, shifts, measured, faults)
