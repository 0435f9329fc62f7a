"""Runs of bad seconds, grouped where many homes of a channel saw the same fault."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import decode_second, six_digits
from rrvq_common.results.labels import Labels, in_common
from rrvq_common.results.origin import Origin
from rrvq_common.results.second import Cause, Outcome, Second
from rrvq_common.storage import details, ledger
from rrvq_common.storage.homes import labels as read_labels
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy, Thresholds
from rrvq_headend.reports.reckoning.figures import is_unestimated
from rrvq_headend.reports.reckoning.grading import RUN_S, Bad, Graded, is_listed
from rrvq_headend.reports.reckoning.reading import Faults, Feed, read_faults
from rrvq_headend.reports.reckoning.shared_faults import TOGETHER_S, Measuring, Onsets, find_shared
from rrvq_headend.reports.reckoning.upstream_events import Witness, number_events

_START, _END, _BAD_S, _SEVERE_S, _LOSSES = range(5)
_CAUSES = _LOSSES + len(ledger.LOSSES)
# One home's name, several, or None for all.
Whose = str | Set[str] | None


@dataclass(frozen=True)
class Incident:
    """A run of bad seconds in one home, or in many homes of a channel at once.

    Times are Unix time, and counts are summed over `receivers`.
    `cause` and all that is `worst_` are of the home that it hit hardest. `worst` is that second
    with its map and metrics, or None once they have expired. If it is `worst_settled` from the
    channel's record, it has the frame counts that it was settled with. `labels` are those that tell
    the homes of delivery's shared incident from the others that were measuring.
    """

    channel: str
    receivers: tuple[str, ...]
    origin: Origin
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
    worst_settled: bool
    worst: Second | None
    labels: Labels = field(default_factory=dict)

    @property
    def duration_s(self) -> int:
        return self.end - self.start


class Counts(NamedTuple):
    """The number of a feed's incidents, and of the shared and the upstream ones among them."""

    incidents: int
    shared_incidents: int
    upstream_incidents: int


@dataclass(frozen=True, eq=False)
class Home:
    """One feed's measured time, and its runs of bad seconds of each origin.

    All are within its contract. Runs are int64 (runs, 7): start, end, bad and severe seconds, lost
    RTP packets, continuity errors, and `Onsets.causes`. `witness` is None without an upstream run.
    """

    feed: Feed
    measured: np.ndarray
    delivery: np.ndarray
    upstream: np.ndarray
    witness: Witness | None

    @classmethod
    def of(cls, graded: Graded, open_time: np.ndarray) -> Home:
        measured, faults = graded.hours.measured, graded.hours.faults
        if graded.feed.home:
            measured, open_time = (spans.both(it, graded.contract) for it in (measured, open_time))
        bad = graded.delivery, graded.upstream
        return cls.of_seconds(graded.feed, measured, faults, bad, open_time)

    @classmethod
    def of_seconds(
        cls,
        feed: Feed,
        measured: np.ndarray,
        faults: Faults,
        bad: Sequence[Bad],
        open_time: np.ndarray,
    ) -> Home:
        """`bad` has the seconds of delivery's incidents, and then those of upstream's."""
        losses = [np.append(0, faults.records[it].cumsum(dtype=np.int64)) for it in ledger.LOSSES]
        delivery, upstream = (_runs(each, open_time, faults, losses) for each in bad)
        witness = None
        if len(upstream):
            clear = spans.without(measured, spans.of_seconds(faults.starts))
            troubled = spans.of_seconds(bad[1].seconds)
            witness = Witness(upstream[:, :_BAD_S], troubled, clear)
        return cls(feed, measured, delivery, upstream, witness)


def _runs(bad: Bad, open_time: np.ndarray, faults: Faults, losses: list[np.ndarray]) -> np.ndarray:
    """The runs of a `Home`. `losses` are the running totals of the faults' losses, from 0."""
    if not len(bad.seconds) or not (is_open := spans.holds_sorted(open_time, bad.seconds)).any():
        return np.zeros((0, _CAUSES + 1), np.int64)
    seconds, severe = bad.seconds[is_open], bad.severe[spans.holds_sorted(open_time, bad.severe)]
    # Ten seconds that are not bad end an incident, as they end unavailable time.
    edges = spans.of_seconds(seconds, RUN_S).reshape(-1, 2)
    # A packet is lost a little before the frame that it damages is shown.
    lost = np.searchsorted(faults.starts, edges - (1, 0))
    totals = [np.searchsorted(each, edges) for each in (seconds, severe)]
    totals += [each[lost] for each in losses]
    counts = [each[:, 1] - each[:, 0] for each in totals]
    late = seconds >= np.repeat(edges[:, 0] + TOGETHER_S, counts[0])
    causes = np.bitwise_or.reduceat(np.where(late, 0, 1 << bad.causes[is_open]), totals[0][:, 0])
    return np.column_stack([edges, *counts, causes])


class ChannelIncidents:
    """The incidents of all homes on a channel.

    Delivery's runs are one if they began together and alike, and upstream runs if they show the
    same event.
    An incident is known by its leader, the index of its earliest run.
    """

    def __init__(
        self, connection: sa.Connection, homes: Sequence[Home], limits: Thresholds
    ) -> None:
        self._homes = homes
        parts = [home.delivery for home in homes] + [home.upstream for home in homes]
        self._runs = np.concatenate(parts)
        self._owners = np.repeat(np.tile(np.arange(len(homes)), 2), list(map(len, parts)))
        self._first_upstream = sum(len(home.delivery) for home in homes)
        self._measuring = Measuring([home.measured for home in homes])
        self._labels: dict[str, dict[str, str]] | None = None
        self._leaders = np.arange(len(self._runs))
        self._shared = np.zeros(len(self._runs), bool)
        self._group_delivery(connection, limits)
        if witnesses := [home.witness for home in homes if home.witness]:
            self._group_upstream(number_events(connection, homes[0].feed.channel, witnesses))

    def counts(self) -> dict[int, Counts]:
        """The counts of each feed, by its id."""
        # A home can have several runs in one upstream event.
        upstream = self._first_upstream + self._one_for_each_home()
        runs = np.concatenate([np.arange(self._first_upstream), upstream])
        columns = (
            np.bincount(self._owners[each], minlength=len(self._homes)).tolist()
            for each in (runs, runs[self._shared[runs]], upstream)
        )
        return {
            home.feed.id: Counts(*row) for home, *row in zip(self._homes, *columns, strict=True)
        }

    def involving(self, receiver: Whose) -> np.ndarray:
        """The leaders of those homes' incidents."""
        chosen = np.array([_is_among(home.feed, receiver) for home in self._homes])
        involved = np.zeros(len(self._leaders), bool)
        involved[self._leaders[chosen[self._owners]]] = True
        return np.flatnonzero(involved)

    def times(self, receiver: Whose) -> np.ndarray:
        """The start and end of every run in those homes' incidents: int64 (runs, 2)."""
        return self._runs[np.isin(self._leaders, self.involving(receiver)), :_BAD_S]

    def holding(self, receiver: str, second: int) -> int | None:
        """The leader of that home's incident at this Unix time."""
        own = np.array([home.feed.receiver == receiver for home in self._homes])[self._owners]
        during = (self._runs[:, _START] <= second) & (second < self._runs[:, _END])
        if not len(runs := np.flatnonzero(own & during)):
            return None
        # Runs of both origins can interleave, and then the second's own origin decides.
        witness = self._homes[self._owners[runs[0]]].witness
        is_upstream = witness is not None and spans.holds(witness.troubled, np.array(second))
        return int(self._leaders[runs[-1 if is_upstream else 0]])

    def latest(self, receiver: Whose, limit: int) -> list[tuple[int, int, int]]:
        """The incidents that began last, in the form of `largest`."""
        leaders, starts, sizes = self.involving(receiver), self._runs[:, _START], self._sizes()
        leaders = leaders[np.argsort(-starts[leaders], kind="stable")[:limit]]
        return [(int(sizes[each]), int(starts[each]), int(each)) for each in leaders]

    def largest(self, receiver: Whose, limit: int) -> list[tuple[int, int, int]]:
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
        self, connection: sa.Connection, leader: int, receiver: Whose, policy: Policy
    ) -> Incident:
        """An incident in full. Its cause and worst second are of a home that is asked for."""
        origin = Origin.DELIVERY if leader < self._first_upstream else Origin.UPSTREAM
        alone = origin is Origin.DELIVERY and not self._shared[leader]
        members = np.array([leader]) if alone else np.flatnonzero(self._leaders == leader)
        runs = self._runs[members]
        feeds = [self._homes[owner].feed for owner in self._owners[members]]
        receivers = tuple(dict.fromkeys(each.receiver for each in feeds))
        feed, hardest = max(
            zip(feeds, runs.tolist(), strict=True),
            key=lambda pair: (_is_among(pair[0], receiver), pair[1][_SEVERE_S], pair[1][_BAD_S]),
        )
        faults = read_faults(connection, feed.id, hardest[_START], hardest[_END])
        bad = faults.where(is_listed(faults.records["state"], origin, policy))
        mse = np.where(
            is_unestimated(bad.records["state"], bad.records["mse"]), -1, bad.records["mse"]
        )
        # Without any MSE, the worst second is the one that was frozen longest.
        index = (mse if mse.max() >= 0 else bad.records["frozen_millionths"]).argmax()
        worst_start = int(bad.starts[index])
        worst, settled = _evidence(connection, feed, worst_start, bad.records[index])
        rtp_lost, ts_continuity_errors = runs[:, _LOSSES:_CAUSES].sum(axis=0).tolist()
        return Incident(
            channel=feed.channel,
            receivers=receivers,
            origin=origin,
            shared=bool(self._shared[leader]),
            homes_measuring=max(len(receivers), int(self._measuring.at(runs[:, _START]).max())),
            start=int(runs[:, _START].min()),
            end=int(runs[:, _END].max()),
            bad_s=int(runs[:, _BAD_S].sum()),
            severe_s=int(runs[:, _SEVERE_S].sum()),
            rtp_lost=rtp_lost,
            ts_continuity_errors=ts_continuity_errors,
            cause=ledger.CAUSES[np.bincount(ledger.cause_of(bad.records["state"])).argmax()],
            worst_receiver=feed.receiver,
            worst_start=worst_start,
            worst_mse=None if mse[index] < 0 else six_digits(mse[index]),
            worst_settled=settled,
            worst=worst,
            labels=self._in_common(receivers, runs) if origin is Origin.DELIVERY else {},
        )

    def _sizes(self) -> np.ndarray:
        return np.bincount(self._leaders, self._runs[:, _BAD_S]).astype(np.int64)

    def _in_common(self, receivers: Sequence[str], runs: np.ndarray) -> Labels:
        if len(receivers) < 2 or not self._labels:
            return {}
        # A home that was not measuring says nothing of where the fault was.
        first, last = runs[:, _START].min(), runs[:, _START].max()
        everyone = [
            home.feed.receiver
            for home in self._homes
            if len(spans.near(home.measured, first, last + 1))
        ]
        return in_common(self._labels, receivers, everyone)

    def _one_for_each_home(self) -> np.ndarray:
        """Indices among the upstream runs: one for each home in each incident."""
        upstream = slice(self._first_upstream, None)
        pairs = self._leaders[upstream] * len(self._homes) + self._owners[upstream]
        return np.unique(pairs, return_index=True)[1]

    def _group_upstream(self, events: np.ndarray) -> None:
        first = self._first_upstream
        order = np.argsort(self._runs[first:, _START], kind="stable")
        _, earliest, event = np.unique(events[order], return_index=True, return_inverse=True)
        self._leaders[first + order] = first + order[earliest][event]
        homes = np.bincount(self._leaders[first + self._one_for_each_home()])
        self._shared[first:] = homes[self._leaders[first:]] > 1

    def _group_delivery(self, connection: sa.Connection, limits: Thresholds) -> None:
        def labels() -> list[Labels]:
            self._labels = read_labels(connection, self._homes[0].feed.channel)
            return [self._labels.get(home.feed.receiver, {}) for home in self._homes]

        runs, owners = self._runs[: self._first_upstream], self._owners[: self._first_upstream]
        onsets = Onsets(runs[:, _START], runs[:, _CAUSES], owners)
        for members in find_shared(onsets, [it.measured for it in self._homes], labels, limits):
            self._shared[members] = True
            self._leaders[members] = members[0]


def _is_among(feed: Feed, whose: Whose) -> bool:
    return feed.receiver in whose if isinstance(whose, Set) else whose in (None, feed.receiver)


def _evidence(
    connection: sa.Connection, feed: Feed, start: int, fault: np.void
) -> tuple[Second | None, bool]:
    """A bad second in full, unless that has expired, and whether it was settled as bad."""
    found = details.select_messages(connection, [(feed.id, start, start + 1)])
    if (message := found.get((feed.id, start))) is None:
        return None, False
    sent = decode_second(message)
    kind = ledger.kind_of(fault["state"])
    if sent.outcome is (Outcome.UPSTREAM if kind == ledger.UPSTREAM else Outcome.ERRORED):
        return sent, False
    names = ("damaged_frames", "missing_frames", "unmeasured_frames")
    return replace(sent, estimate=None, **{name: fault[name].item() for name in names}), True
