"""Runs of bad seconds, grouped where they begin in many homes of a channel at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import decode_second, six_digits
from rrvq_common.results.second import Cause, Second
from rrvq_common.storage import details, ledger
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy, Thresholds
from rrvq_headend.reports.reckoning.grading import RUN_S, Graded, cause_counts
from rrvq_headend.reports.reckoning.reading import Feed, read_faults

# Homes lag their headend by different times. Below RUN_S, so that no home begins twice in it.
TOGETHER_S = 5
_START, _END, _BAD_S, _SEVERE_S, _LOSSES = range(5)


@dataclass(frozen=True)
class Incident:
    """A run of bad seconds in one home, or in many homes of a channel at once.

    Times are Unix time, and counts are summed over `receivers`.
    `cause` and all that is `worst_` are of the home that it hit hardest. `worst` is that second
    with its map and metrics, or None once they have expired.
    """

    channel: str
    receivers: tuple[str, ...]
    shared: bool
    homes_measuring: int
    start: int
    end: int
    bad_s: int
    severe_s: int
    rtp_lost: int
    ts_continuity_errors: int
    cause: Cause
    worst_receiver: str
    worst_start: int
    worst_mse: float | None
    worst: Second | None

    @property
    def duration_s(self) -> int:
        return self.end - self.start


@dataclass(frozen=True, eq=False)
class Home:
    """One feed's measured time, and its runs of bad seconds.

    `runs` is int64 (incidents, 6): start, end, bad and severe seconds, lost RTP packets and
    continuity errors.
    """

    feed: Feed
    measured: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, graded: Graded, open_time: np.ndarray) -> Home:
        bad, severe = (
            each[spans.holds_sorted(open_time, each)] for each in (graded.errored, graded.severe)
        )
        # Ten seconds that are not bad end an incident, as they end unavailable time.
        edges = spans.joined(bad, bad + 1, RUN_S).reshape(-1, 2)
        faults = graded.hours.faults
        # A packet is lost a little before the frame that it damages is shown.
        lost = np.searchsorted(faults.starts, edges - (1, 0))
        totals = [np.searchsorted(bad, edges), np.searchsorted(severe, edges)] + [
            np.append(0, faults.records[name].cumsum(dtype=np.int64))[lost]
            for name in ledger.LOSSES
        ]
        runs = np.column_stack([edges, *(each[:, 1] - each[:, 0] for each in totals)])
        return cls(graded.feed, graded.hours.measured, runs)


class ChannelIncidents:
    """The incidents of all homes on a channel, with those that began together made one.

    An incident is known by its leader, the index of one of its runs.
    """

    def __init__(self, homes: Sequence[Home], limits: Thresholds) -> None:
        self._homes = homes
        self._runs = np.concatenate([home.runs for home in homes])
        self._owners = np.repeat(np.arange(len(homes)), [len(home.runs) for home in homes])
        measured = np.concatenate([home.measured for home in homes])
        self._measured = np.sort(measured[0::2]), np.sort(measured[1::2])
        self._leaders = np.arange(len(self._runs))
        self._shared = np.zeros(len(self._runs), bool)
        self._group(limits)

    def counts(self) -> dict[int, tuple[int, int]]:
        """For each feed's id, the number of its incidents and of those that it shared."""
        shared = np.bincount(self._owners[self._shared], minlength=len(self._homes))
        pairs = zip(self._homes, shared.tolist(), strict=True)
        return {home.feed.id: (len(home.runs), count) for home, count in pairs}

    def involving(self, receiver: str | None) -> np.ndarray:
        """The leaders of that home's incidents, or of all."""
        chosen = np.array([receiver in (None, home.feed.receiver) for home in self._homes])
        involved = np.zeros(len(self._leaders), bool)
        involved[self._leaders[chosen[self._owners]]] = True
        return np.flatnonzero(involved)

    def holding(self, receiver: str, second: int) -> int | None:
        """The leader of that home's incident at this Unix time."""
        own = np.array([home.feed.receiver == receiver for home in self._homes])[self._owners]
        during = (self._runs[:, _START] <= second) & (second < self._runs[:, _END])
        return next(iter(self._leaders[own & during].tolist()), None)

    def latest(self, receiver: str | None, limit: int) -> list[tuple[int, int, int]]:
        """The incidents that began last, in the form of `largest`."""
        leaders, starts, sizes = self.involving(receiver), self._runs[:, _START], self._sizes()
        leaders = leaders[np.argsort(-starts[leaders], kind="stable")[:limit]]
        return [(int(sizes[each]), int(starts[each]), int(each)) for each in leaders]

    def largest(self, receiver: str | None, limit: int) -> list[tuple[int, int, int]]:
        """The incidents with the most bad seconds, as (bad seconds, start, leader).

        Of equals, the earliest comes first.
        """
        leaders, sizes = self.involving(receiver), self._sizes()
        if len(leaders) > limit > 0:
            leaders = leaders[sizes[leaders] >= np.partition(sizes[leaders], -limit)[-limit]]
        starts = self._runs[:, _START]
        leaders = leaders[np.lexsort((starts[leaders], -sizes[leaders]))[:limit]]
        return [(int(sizes[each]), int(starts[each]), int(each)) for each in leaders]

    def describe(
        self, connection: sa.Connection, leader: int, receiver: str | None, policy: Policy
    ) -> Incident:
        """An incident in full. With a `receiver`, its cause and worst second are that home's."""
        shared = bool(self._shared[leader])
        members = np.flatnonzero(self._leaders == leader) if shared else np.array([leader])
        runs = self._runs[members]
        feeds = [self._homes[owner].feed for owner in self._owners[members]]
        feed, hardest = max(
            zip(feeds, runs.tolist(), strict=True),
            key=lambda pair: (pair[0].receiver == receiver, pair[1][_SEVERE_S], pair[1][_BAD_S]),
        )
        faults = read_faults(connection, feed.id, hardest[_START], hardest[_END])
        states = faults.records["state"]
        bad = faults.where(
            (ledger.kind_of(states) == ledger.ERRORED) & cause_counts(states, policy)
        )
        index = np.nan_to_num(bad.records["mse"]).argmax()
        worst_start, worst_mse = int(bad.starts[index]), bad.records["mse"][index]
        found = details.select_messages(connection, [(feed.id, worst_start, worst_start + 1)])
        worst = found.get((feed.id, worst_start))
        rtp_lost, ts_continuity_errors = runs[:, _LOSSES:].sum(axis=0).tolist()
        return Incident(
            channel=feed.channel,
            receivers=tuple(each.receiver for each in feeds),
            shared=shared,
            homes_measuring=max(len(feeds), int(self._measuring(runs[:, _START]).max())),
            start=int(runs[:, _START].min()),
            end=int(runs[:, _END].max()),
            bad_s=int(runs[:, _BAD_S].sum()),
            severe_s=int(runs[:, _SEVERE_S].sum()),
            rtp_lost=rtp_lost,
            ts_continuity_errors=ts_continuity_errors,
            cause=ledger.CAUSES[np.bincount(ledger.cause_of(bad.records["state"])).argmax()],
            worst_receiver=feed.receiver,
            worst_start=worst_start,
            worst_mse=None if math.isnan(worst_mse) else six_digits(worst_mse),
            worst=None if worst is None else decode_second(worst),
        )

    def _sizes(self) -> np.ndarray:
        return np.bincount(self._leaders, self._runs[:, _BAD_S]).astype(np.int64)

    def _measuring(self, seconds: np.ndarray) -> np.ndarray:
        begun, ended = (np.searchsorted(edges, seconds, "right") for edges in self._measured)
        return begun - ended

    def _group(self, limits: Thresholds) -> None:
        order = np.argsort(self._runs[:, _START], kind="stable")
        starts = self._runs[order, _START]
        sizes = np.searchsorted(starts, starts + TOGETHER_S) - np.arange(len(starts))
        homes = np.arange(len(self._homes) + 1).tolist()
        shares = np.array([math.ceil(limits.shared_percent * count / 100) for count in homes])
        # The share is of the homes that were measuring then, since no others could have seen it.
        needed = np.maximum(limits.shared_homes, shares[self._measuring(starts)])
        firsts = np.flatnonzero(sizes >= needed)
        # The fullest window first, so that one home's fault just before cannot split a group.
        for first in firsts[np.argsort(-sizes[firsts], kind="stable")].tolist():
            members = order[first : first + sizes[first]]
            members = members[~self._shared[members]]
            if len(members) >= needed[first]:
                self._shared[members] = True
                self._leaders[members] = members[0]
