"""A channel's own record and all of its homes, in the same buckets of time, before any policy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.second import Cause
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import ledger, records
from rrvq_common.storage.store import Store
from rrvq_headend.reports import spans
from rrvq_headend.reports.reckoning.crowd import Crowd, read_crowds
from rrvq_headend.reports.reckoning.reading import Feed

# What is counted of a home. The seconds without signal are among the errored ones.
COUNTS = ("measured_s", "errored_s", "no_signal_s", "upstream_s")
MEASURED, ERRORED, NO_SIGNAL, UPSTREAM = range(len(COUNTS))


@dataclass(frozen=True, eq=False)
class ChannelTimeline:
    """Seconds, counted between each two `edges`, which are Unix time.

    `record` is (ChannelStates, buckets), and `homes` is (feeds, COUNTS, buckets).
    """

    edges: np.ndarray
    record: np.ndarray
    feeds: Sequence[Feed]
    homes: np.ndarray


def channel_timeline(
    store: Store, channel: str, feeds: Sequence[Feed], period: tuple[int, int], max_buckets: int
) -> ChannelTimeline:
    """A period in buckets of equal whole seconds, the last perhaps shorter."""
    start, end = period
    edges = np.array([*range(start, end, -((start - end) // max_buckets)), end])
    counts = [np.zeros((0, len(COUNTS), len(edges) - 1), np.int32)]
    with store.database.reading() as connection:
        record = _record(connection, channel, edges)
        counts += [_count(crowd, edges) for crowd in read_crowds(connection, feeds, start, end)]
    return ChannelTimeline(edges, record, feeds, np.concatenate(counts))


def _record(connection: sa.Connection, channel: str, edges: np.ndarray) -> np.ndarray:
    counts = np.zeros((len(ChannelState), len(edges) - 1), np.int64)
    # A period may begin decades before the record does.
    first, _ = records.extents(connection).get(channel, (edges[-1], None))
    record = records.read(connection, channel, int(max(first, edges[0])), int(edges[-1]))
    parts = np.split(np.frombuffer(record.states, np.uint8), (edges[1:-1] - record.start).clip(0))
    for index, part in enumerate(parts):
        counts[:, index] = np.bincount(part, minlength=len(ChannelState))
    counts[ChannelState.NOT_RUN] += np.diff(edges) - counts.sum(axis=0)
    return counts


def _count(crowd: Crowd, edges: np.ndarray) -> np.ndarray:
    times, states = crowd.for_each(edges), crowd.faults.records["state"].copy()
    kinds = ledger.kind_of(states)
    errored = kinds == ledger.ERRORED
    dark = errored & (ledger.cause_of(states) == ledger.CAUSES.index(Cause.NO_SIGNAL))
    totals = [spans.before_s(crowd.measured, times)]
    for chosen in (errored, dark, kinds == ledger.UPSTREAM):
        totals.append(np.searchsorted(crowd.faults.starts[chosen], times))
    return np.diff(np.stack(totals, axis=1)).astype(np.int32)
