"""Which runs of upstream seconds, in homes that lag by different times, were one event."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.settlement import LONGEST_DELAY_S, LONGEST_LEAD_S, MARGIN_S, ChannelState
from rrvq_common.storage import records
from rrvq_common.storage.ledger import DAY_S, QUARTER_S
from rrvq_headend.reports import spans
from rrvq_headend.reports.reckoning.grading import RUN_S

_LATE_S, _EARLY_S = LONGEST_DELAY_S + MARGIN_S, LONGEST_LEAD_S + MARGIN_S
# Two homes may see one event this far apart.
SPREAD_S = _LATE_S + _EARLY_S
# The shortest first, so that it wins among those that fit equally well.
_DELAYS_S = np.array(sorted(range(-_EARLY_S, _LATE_S + 1), key=abs))
_TROUBLE = (ChannelState.DAMAGED, ChannelState.ABSENT)
_NO_EVENT = -1


@dataclass(frozen=True, eq=False)
class Witness:
    """What one home saw of upstream trouble.

    `runs` is int64 (runs, 2): the start and end of each run to be placed. `troubled` and `clear`
    are spans: its upstream seconds, and its measured ones without any fault.
    """

    runs: np.ndarray
    troubled: np.ndarray
    clear: np.ndarray


def number_events(connection: sa.Connection, channel: str, homes: Sequence[Witness]) -> np.ndarray:
    """A number for each run of each home, in that order. The runs of one event have the same."""
    runs = np.concatenate([home.runs for home in homes])
    trouble = recorded_trouble(connection, channel, runs)
    # Ten quiet seconds end an event, as they end a home's incident.
    events = spans.joined(trouble[0::2], trouble[1::2], RUN_S).reshape(-1, 2)
    numbers = np.concatenate([_match(home, trouble, events) for home in homes])
    # Without a record nothing tells a home's delay, so only runs that overlap or touch are one.
    loose = numbers == _NO_EVENT
    starts = spans.union(runs[loose], MARGIN_S)[0::2]
    numbers[loose] = len(events) + np.searchsorted(starts, runs[loose, 0], "right")
    return numbers


def recorded_trouble(connection: sa.Connection, channel: str, runs: np.ndarray) -> np.ndarray:
    """The spans around these runs in which the headend's own input was damaged or absent."""
    found = []
    for start, end in spans.pairs(spans.union(runs + (-2 * SPREAD_S, 2 * SPREAD_S), DAY_S)):  # noqa: RUF005
        states = np.frombuffer(records.read(connection, channel, start, end).states, np.uint8)
        troubled = np.isin(states, _TROUBLE)
        found.append(start + np.flatnonzero(np.diff(troubled, prepend=False, append=False)))
    return np.concatenate(found)


def _match(home: Witness, trouble: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The index of the event that each of a home's runs shows."""
    starts, ends = home.runs.T
    first = np.searchsorted(events[:, 1], starts - _LATE_S, "right")
    last = np.searchsorted(events[:, 0], ends + _EARLY_S) - 1
    numbers = np.where(first <= last, first, _NO_EVENT)
    if not len(unclear := np.flatnonzero(first < last)):
        return numbers
    # Several events are within reach, and the home's delay decides. It may change with a restart,
    # so it is found anew for each quarter of an hour.
    borders = (events[1:, 0] + events[:-1, 1]) / 2
    for some in np.split(unclear, 1 + np.flatnonzero(np.diff(starts[unclear] // QUARTER_S))):
        delay_s = _delay_s(home, trouble, starts[some[0]], ends[some[-1]])
        nearest = np.searchsorted(borders, (starts[some] + ends[some]) / 2 - delay_s)
        numbers[some] = nearest.clip(first[some], last[some])
    return numbers


def _delay_s(home: Witness, trouble: np.ndarray, start: int, end: int) -> int:
    """The delay that lays the most recorded trouble on the home's, and the least on clear time."""
    shifted = spans.near(trouble, start - 2 * SPREAD_S, end + 2 * SPREAD_S) + _DELAYS_S[:, None]
    troubled_s, clear_s = (
        spans.before_s(spans.near(each, shifted.min(), shifted.max()), shifted)
        for each in (home.troubled, home.clear)
    )
    fit = troubled_s - clear_s
    return int(_DELAYS_S[(fit[:, 1::2] - fit[:, 0::2]).sum(axis=1).argmax()])
