"""An alarm: one cause, the homes that it reached, and how it is put in words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from rrvq_common.results.labels import Labels, as_text
from rrvq_common.results.origin import Origin

# A receiver and a channel.
Feed = tuple[str, str]


class Kind(StrEnum):
    """What is wrong."""

    CHANNEL_DOWN = "channel_down"
    CHANNEL_BLACK = "channel_black"
    CHANNEL_FROZEN = "channel_frozen"
    CHANNEL_DAMAGED = "channel_damaged"
    NO_SIGNAL = "no_signal"
    QUIET = "quiet"
    DAMAGED = "damaged"
    BUDGET = "budget"
    TEST = "test"

    @property
    def is_upstream(self) -> bool:
        return self in _OF_A_CHANNEL


_OF_A_CHANNEL = {
    Kind.CHANNEL_DOWN: "is down",
    Kind.CHANNEL_BLACK: "is black",
    Kind.CHANNEL_FROZEN: "is frozen",
    Kind.CHANNEL_DAMAGED: "is damaged",
}
# For one home, and for several.
_OF_HOMES = {
    Kind.NO_SIGNAL: ("has no signal", "have no signal"),
    Kind.QUIET: ("has gone quiet", "have gone quiet"),
    Kind.DAMAGED: ("has a damaged picture", "have a damaged picture"),
    Kind.BUDGET: ("burns its error budget too fast", "burn their error budgets too fast"),
}
_WARNINGS = (Kind.CHANNEL_DAMAGED, Kind.DAMAGED, Kind.BUDGET, Kind.TEST)
_NAMED_CHANNELS = 3


@dataclass(frozen=True, kw_only=True)
class Alarm:
    """An alarm as it is stored. Times are Unix time, and `id` is 0 until it has been stored.

    `started` is when the fault began, and `channel` the one on which it was first seen. `feeds`
    has each feed that it reached, with the time when that recovered, or None. `labels` are those
    that its homes have in common.
    """

    id: int = 0
    kind: Kind
    channel: str
    started: int
    raised: int
    cleared: int | None = None
    acknowledged: int | None = None
    acknowledged_by: str | None = None
    labels: Labels = field(default_factory=dict)
    feeds: Mapping[Feed, int | None] = field(default_factory=dict)

    @property
    def origin(self) -> Origin:
        return Origin.UPSTREAM if self.kind.is_upstream else Origin.DELIVERY

    @property
    def severity(self) -> str:
        return "warning" if self.kind in _WARNINGS else "critical"

    @cached_property
    def receivers(self) -> list[str]:
        return sorted({receiver for receiver, _ in self.feeds})

    @cached_property
    def still_affected(self) -> list[str]:
        """The homes that have not recovered."""
        return sorted({feed[0] for feed, recovered in self.feeds.items() if recovered is None})

    @cached_property
    def channels(self) -> list[str]:
        return [self.channel, *sorted({channel for _, channel in self.feeds} - {self.channel})]

    @property
    def summary(self) -> str:
        """One line of plain text."""
        if self.kind is Kind.TEST:
            return "This is a test alarm"
        if self.kind.is_upstream:
            return f"Channel {self.channel} {_OF_A_CHANNEL[self.kind]} upstream"
        one, several = _OF_HOMES[self.kind]
        count = len(self.channels)
        where = ", ".join(self.channels) if count <= _NAMED_CHANNELS else f"{count} channels"
        if len(self.receivers) == 1:
            return f"Home {self.receivers[0]} {one} on {where}"
        shared = f" with {as_text(self.labels)}" if self.labels else ""
        return f"{len(self.receivers)} homes{shared} {several} on {where}"
