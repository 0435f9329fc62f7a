"""Errored, severely errored and unavailable seconds, after ITU-T G.826."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import MILLION
from rrvq_common.results.origin import Origin
from rrvq_common.results.second import Cause
from rrvq_common.storage import ledger
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.playback import Playback, Runs, read_runs
from rrvq_headend.reports.reckoning.reading import Faults, Feed, Hours, read_hours

# G.826: unavailable time begins with ten severely errored seconds in a row, and ends with ten
# others.
RUN_S = 10
_KINDS = {Origin.DELIVERY: ledger.ERRORED, Origin.UPSTREAM: ledger.UPSTREAM}


class Bad(NamedTuple):
    """Bad seconds, and the severe ones among them, as sorted Unix times. Each has a cause."""

    seconds: np.ndarray
    severe: np.ndarray
    causes: np.ndarray


@dataclass(frozen=True, eq=False)
class Graded:
    """A feed's stored hours, with its seconds graded by a policy.

    `errored` and `severe` are sorted Unix times; `unavailable` is spans of measured time.
    `delivery` and `upstream` are the seconds that make incidents, whether or not they count.
    `contract` is a span. Like a period, it cuts seconds that have been graded.
    """

    feed: Feed
    hours: Hours
    errored: np.ndarray
    severe: np.ndarray
    unavailable: np.ndarray
    delivery: Bad
    upstream: Bad
    runs: Runs
    contract: np.ndarray

    def playback(self, time: np.ndarray, edges: np.ndarray) -> list[Playback]:
        """The renditions and stalls in the measured part of `time`, between each two edges."""
        if not self.runs:
            return [Playback()] * (len(edges) - 1)
        measured = spans.both(time, self.hours.measured)
        return self.runs.over(measured, spans.of_seconds(self.errored), edges)


def grade(connection: sa.Connection, feed: Feed, policy: Policy, start: int, end: int) -> Graded:
    """Grade a feed's seconds from `start` to `end`.

    It reads as far beyond the period as the 10-second rule needs, so that no cut of the period
    changes a second's grade.
    """
    first, lead_s = start, RUN_S
    while first > max(feed.start, feed.started):
        first, lead_s = start - lead_s, max(8 * lead_s, ledger.HOUR_S)
        before = read_hours(connection, feed, first, start + RUN_S)
        severe = sort_faults(before.faults, policy)[0].severe
        turns, _ = _turns(before.measured, spans.of_seconds(severe))
        # Any run of ten settles whether the feed was available, whatever came before.
        if (turns <= start).any():
            break
    # A run that begins just before the end needs ten seconds to show what it is.
    hours = read_hours(connection, feed, first, end + RUN_S)
    (errored, severe, _), delivery, upstream = sort_faults(hours.faults, policy)
    unavailable = spans.both(outages(hours.measured, spans.of_seconds(severe)), hours.measured)
    runs = read_runs(connection, feed.id, start, end)
    contract = feed.contract(policy.zone)
    return Graded(feed, hours, errored, severe, unavailable, delivery, upstream, runs, contract)


def outages(measured: np.ndarray, severe: np.ndarray) -> np.ndarray:
    """The spans that the 10-second rule makes unavailable, with the gaps inside them."""
    edges = spans.changes(*_turns(measured, severe))
    # An outage lasts until ten other seconds end it, so one still open runs to the last result.
    return np.append(edges, measured[-1]) if len(edges) % 2 else edges


def is_counted(states: np.ndarray, policy: Policy) -> np.ndarray:
    """Whether the policy counts each state's cause, and its origin if it is bad."""
    counted = _cause_counts(states, policy)
    for origin, kind in _KINDS.items():
        if origin not in policy.origins:
            counted &= ledger.kind_of(states) != kind
    return counted


def is_listed(states: np.ndarray, origin: Origin, policy: Policy) -> np.ndarray:
    """Whether each state belongs in an incident of that origin."""
    listed = ledger.kind_of(states) == _KINDS[origin]
    return listed if origin is Origin.UPSTREAM else listed & _cause_counts(states, policy)


def _cause_counts(states: np.ndarray, policy: Policy) -> np.ndarray:
    counted = [cause == Cause.NONE or cause in policy.causes for cause in ledger.CAUSES]
    return np.array(counted).take(ledger.cause_of(states))


def sort_faults(faults: Faults, policy: Policy) -> tuple[Bad, Bad, Bad]:
    """The bad seconds that count, those of delivery's incidents, and those of upstream's."""
    record, limits = faults.records, policy.thresholds
    states = record["state"].copy()
    delivery, upstream = (is_listed(states, origin, policy) for origin in _KINDS)
    # Shares are stored in whole millionths, so the limits are compared exactly.
    damage_limit, freeze_limit = (
        math.ceil(percent * MILLION / 100)
        for percent in (limits.severe_damaged_percent, limits.severe_frozen_percent)
    )
    # Unmeasured frames can look frozen or absent too, but the headend does not vouch for that.
    faulty = record["damaged_frames"].astype(np.int64) + record["missing_frames"]
    vouched = (record["unmeasured_frames"] == 0) | (
        faulty * MILLION >= freeze_limit * record["frames"].astype(np.int64)
    )
    causes = ledger.cause_of(states)
    no_signal = causes == ledger.CAUSES.index(Cause.NO_SIGNAL)
    severe = (
        ((record["damaged_millionths"] >= damage_limit) & ~upstream)
        | ((record["frozen_millionths"] >= freeze_limit) & (vouched | upstream))
        | (no_signal & ((record["missing_frames"] > 0) | upstream))
    )

    def bad(chosen: np.ndarray) -> Bad:
        return Bad(faults.starts[chosen], faults.starts[chosen & severe], causes[chosen])

    of_delivery = bad(delivery)
    if policy.origins == (Origin.DELIVERY,):
        return of_delivery, of_delivery, bad(upstream)
    return bad((delivery | upstream) & is_counted(states, policy)), of_delivery, bad(upstream)


def _turns(measured: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts of all runs of RUN_S or more, in order, and which of those runs are `bad`."""
    # Each severe run lies within a measured one, so its edges cut that into the others.
    others = np.sort(np.concatenate([measured, bad]), kind="stable")
    begins, ends = (runs[0::2][runs[1::2] - runs[0::2] >= RUN_S] for runs in (bad, others))
    turns = np.concatenate([begins, ends])
    order = np.argsort(turns)
    return turns[order], order < len(begins)
