"""The incidents of some homes. Their channel's other homes tell whose fault each one was.

Those neighbours are read only around the incidents, so homes without any need none of them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sqlalchemy as sa

from rrvq_common.storage.ledger import HOUR_S, MINUTE_S, QUARTER_S
from rrvq_headend.reports import spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.crowd import read_homes
from rrvq_headend.reports.reckoning.incidents import ChannelIncidents, Home
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.reports.reckoning.upstream_events import SPREAD_S, Witness, recorded_trouble

# Nothing further from an incident bears on it: a home's delay is fitted over a quarter of an hour.
_REACH_S = QUARTER_S + 3 * SPREAD_S
# One more reading costs as much as this much more time of each feed, and of one feed.
_COST_FOR_EACH_S, _COST_S = 3 * HOUR_S, 100 * HOUR_S


def find_incidents(
    connection: sa.Connection,
    feeds: Sequence[Feed],
    chosen: Mapping[int, Home],
    policy: Policy,
    open_time: np.ndarray,
) -> ChannelIncidents:
    """The incidents among a channel's `feeds`, of which only those of the `chosen` are whole."""
    others = [feed for feed in feeds if feed.id not in chosen]
    own = [runs[:, :2] for home in chosen.values() for runs in (home.delivery, home.upstream)]
    if not (others and any(map(len, own))):
        return ChannelIncidents(connection, list(chosen.values()), policy.thresholds)
    period, whose = open_time[[0, -1]], {home.feed.receiver for home in chosen.values()}
    if any(home.witness for home in chosen.values()):
        # An upstream event can go on in other homes after a gap in which none was measuring.
        own.append(recorded_trouble(connection, feeds[0].channel, period[None]).reshape(-1, 2))
    runs, spare_s = np.concatenate(own), MINUTE_S
    gap_s = _COST_FOR_EACH_S + _COST_S // len(others)
    while True:
        windows = spans.both(period, _around(runs, _REACH_S + spare_s, gap_s))
        homes = {**chosen, **_read(connection, others, policy, windows, open_time)}
        found = ChannelIncidents(connection, [homes[it.id] for it in feeds], policy.thresholds)
        runs = np.concatenate([runs, found.times(whose)])
        if not len(spans.without(spans.both(period, _around(runs, _REACH_S)), windows)):
            return found
        # An incident goes on in another home. This ends once the windows are the whole period.
        spare_s *= 8


def _around(runs: np.ndarray, margin_s: int, gap_s: int = 1) -> np.ndarray:
    return spans.union(runs + np.array([-margin_s, margin_s]), gap_s)


def _read(
    connection: sa.Connection,
    feeds: Sequence[Feed],
    policy: Policy,
    windows: np.ndarray,
    open_time: np.ndarray,
) -> dict[int, Home]:
    parts = [
        read_homes(connection, feeds, policy, (low, high), spans.both(open_time, window))
        for window, (low, high) in zip(windows.reshape(-1, 2), spans.pairs(windows), strict=True)
    ]
    return {own[0].feed.id: _joined(own) for own in zip(*parts, strict=True)}


def _joined(parts: Sequence[Home]) -> Home:
    """One feed's parts as one. They are in order, and far apart."""
    witness = None
    if seen := [vars(part.witness).values() for part in parts if part.witness]:
        witness = Witness(*map(np.concatenate, zip(*seen, strict=True)))
    arrays = zip(*((part.measured, part.delivery, part.upstream) for part in parts), strict=True)
    measured, delivery, upstream = map(np.concatenate, arrays)
    return Home(parts[0].feed, measured, delivery, upstream, witness)
