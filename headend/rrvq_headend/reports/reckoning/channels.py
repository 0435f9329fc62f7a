"""Each channel's state now, by the headend's own record of it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.alarm import Kind
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import records
from rrvq_common.storage.ledger import MINUTE_S, QUARTER_S
from rrvq_headend.reports.policy import Alarms
from rrvq_headend.reports.reckoning.fleet import SILENT_S

# Programmes have shorter stills and fades to black.
LASTING_S = 10


class Condition(StrEnum):
    """A channel's state on the page, the worst first."""

    DOWN = "down"
    BLACK = "black"
    FROZEN = "frozen"
    DAMAGED = "damaged"
    UNSURE = "unsure"
    WHOLE = "whole"
    NOT_RECORDED = "not_recorded"


_DEAD_AIR = (
    (ChannelState.BLACK, Condition.BLACK, Kind.CHANNEL_BLACK),
    (ChannelState.STILL, Condition.FROZEN, Kind.CHANNEL_FROZEN),
)


@dataclass(frozen=True, eq=False)
class ChannelGlance:
    """One channel as the page lists it.

    `end` is that of its record, or None without one. `states` is uint8 (900,): a ChannelState for
    each second before that.
    """

    name: str
    condition: Condition
    end: int | None
    states: np.ndarray

    @classmethod
    def unrecorded(cls, name: str) -> ChannelGlance:
        return cls(name, Condition.NOT_RECORDED, None, np.zeros(QUARTER_S, np.uint8))

    def seconds(self, state: ChannelState) -> int:
        return int((self.states == state).sum())


def channels(connection: sa.Connection, now_s: float, rules: Alarms) -> list[ChannelGlance]:
    """A glance at every channel that has a record."""
    return [
        glance(connection, name, end, now_s, rules)
        for name, (_, end) in records.extents(connection).items()
    ]


def glance(
    connection: sa.Connection, name: str, end: int, now_s: float, rules: Alarms
) -> ChannelGlance:
    """A glance at one channel, whose record lasts up to `end`."""
    states = np.frombuffer(records.read(connection, name, end - QUARTER_S, end).states, np.uint8)
    recent = abs(now_s - end) <= SILENT_S
    return ChannelGlance(
        name, _condition(states, name, rules) if recent else Condition.NOT_RECORDED, end, states
    )


def _condition(states: np.ndarray, name: str, rules: Alarms) -> Condition:
    if states[-1] == ChannelState.ABSENT:
        return Condition.DOWN
    lasting = states[-1] if (states[-LASTING_S:] == states[-1]).all() else None
    for state, condition, kind in _DEAD_AIR:
        # A radio channel's still is no trouble, and must not head the list for good.
        if lasting == state and not rules.mutes(kind, name):
            return condition
    if (states[-MINUTE_S:] >= ChannelState.DAMAGED).any():
        return Condition.DAMAGED
    return Condition.UNSURE if lasting == ChannelState.UNSURE else Condition.WHOLE
