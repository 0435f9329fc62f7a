"""Errored, severely errored and unavailable seconds, after ITU-T G.826."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import MILLION
from rrvq_common.results.second import Cause
from rrvq_common.storage import ledger
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.reading import Faults, Feed, Hours, read_hours

# G.826: unavailable time begins with ten severely errored seconds in a row, and ends with ten
# others.
RUN_S = 10


@dataclass(frozen=True, eq=False)
class Graded:
    """A feed's stored hours, with its seconds graded by a policy.

    `errored` and `severe` are sorted Unix times; `unavailable` is spans of measured time.
    """

    feed: Feed
    hours: Hours
    errored: np.ndarray
    severe: np.ndarray
    unavailable: np.ndarray


def grade(connection: sa.Connection, feed: Feed, policy: Policy, start: int, end: int) -> Graded:
    """Grade a feed's seconds from `start` to `end`.

    It reads as far beyond the period as the 10-second rule needs, so that no cut of the period
    changes a second's grade.
    """
    first, lead_s = start, RUN_S
    while first > feed.start:
        first, lead_s = start - lead_s, max(8 * lead_s, ledger.HOUR_S)
        before = read_hours(connection, feed.id, first, start + RUN_S)
        turns, _ = _turns(before.measured, _errors(before.faults, policy)[1])
        # Any run of ten settles whether the feed was available, whatever came before.
        if (turns <= start).any():
            break
    # A run that begins just before the end needs ten seconds to show what it is.
    hours = read_hours(connection, feed.id, first, end + RUN_S)
    errored, severe = _errors(hours.faults, policy)
    outages = spans.changes(*_turns(hours.measured, severe))
    # An outage lasts until ten other seconds end it, so one still open runs to the last result.
    if len(outages) % 2:
        outages = np.append(outages, hours.measured[-1])
    return Graded(feed, hours, errored, severe, spans.both(outages, hours.measured))


def cause_counts(states: np.ndarray, policy: Policy) -> np.ndarray:
    """Whether each state's cause is one that the policy counts."""
    counted = [cause == Cause.NONE or cause in policy.causes for cause in ledger.CAUSES]
    return np.array(counted)[ledger.cause_of(states)]


def _errors(faults: Faults, policy: Policy) -> tuple[np.ndarray, np.ndarray]:
    record, limits = faults.records, policy.thresholds
    states = record["state"].copy()
    errored = (ledger.kind_of(states) == ledger.ERRORED) & cause_counts(states, policy)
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
    no_signal = ledger.cause_of(states) == ledger.CAUSES.index(Cause.NO_SIGNAL)
    severe = (
        (record["damaged_millionths"] >= damage_limit)
        | ((record["frozen_millionths"] >= freeze_limit) & vouched)
        | (no_signal & (record["missing_frames"] > 0))
    )
    return faults.starts[errored], faults.starts[errored & severe]


def _turns(measured: np.ndarray, severe: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts of all runs of RUN_S or more, in order, and which of those runs are severe."""
    bad = spans.joined(severe, severe + 1)
    # Each severe run lies within a measured one, so its edges cut that into the others.
    others = np.sort(np.concatenate([measured, bad]), kind="stable")
    begins, ends = (runs[0::2][runs[1::2] - runs[0::2] >= RUN_S] for runs in (bad, others))
    turns = np.concatenate([begins, ends])
    order = np.argsort(turns)
    return turns[order], order < len(begins)
