"""All that the rules know at one moment."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rrvq_common.results.alarm import Alarm, Feed
from rrvq_common.results.labels import Labels
from rrvq_common.results.presence import HeadendRun, Heard
from rrvq_common.results.settlement import MARGIN_S
from rrvq_headend.alarms.rules.trace import DARK, Span, Trace
from rrvq_headend.reports.policy import Policy


@dataclass(frozen=True)
class ChannelFacts:
    """A live channel's record up to now. `first` is the first second that was ever recorded."""

    trace: Trace
    first: int | None

    @cached_property
    def outages(self) -> list[Span]:
        """The spans without a picture, and the moments around them that homes may stamp so."""
        start, runs = self.trace.start, re.finditer(f"{DARK}+", self.trace.marks)
        return [(start + it.start() - MARGIN_S, start + it.end() + MARGIN_S) for it in runs]


@dataclass(frozen=True, eq=False)
class Spent:
    """The seconds that count against a feed's targets, in the form of spans.py."""

    errored: np.ndarray
    severe: np.ndarray
    unavailable: np.ndarray


@dataclass(frozen=True)
class FeedFacts:
    """A live feed, whose `trace` ends with the last second that it uploaded.

    `first_packet` is in the future if it has had none. `spent` is None while it is not known.
    """

    trace: Trace
    heard: Heard
    first_packet: int = 0
    spent: Spent | None = None

    @property
    def end(self) -> int:
        return self.trace.start + len(self.trace.marks)


@dataclass(frozen=True, kw_only=True)
class Situation:
    """The facts at `now_s`, in Unix time.

    `feeds` may leave out those that are well and under no alarm, and has none of homes that have
    taken leave or are out of contract. `alarms` are the open ones and those that cleared lately.
    `maintenance` and `audience` are by channel, and `labels` by home. The last two are dear, and
    only asked for when an alarm is raised.
    """

    now_s: float
    policy: Policy
    channels: Mapping[str, ChannelFacts] = field(default_factory=dict)
    feeds: Mapping[Feed, FeedFacts] = field(default_factory=dict)
    headends: Mapping[str, HeadendRun] = field(default_factory=dict)
    alarms: Sequence[Alarm] = ()
    maintenance: Callable[[str], Sequence[Span]] = lambda _: ()
    audience: Callable[[], Mapping[str, Collection[str]]] = dict
    labels: Callable[[], Mapping[str, Labels]] = dict

    @property
    def now(self) -> int:
        return int(self.now_s)

    @property
    def open_alarms(self) -> list[Alarm]:
        return [alarm for alarm in self.alarms if alarm.cleared is None]

    def in_maintenance(self, channel: str, within_s: int = 0) -> bool:
        """Whether a window is open now, or was in the last `within_s`."""
        return any(start <= self.now < end + within_s for start, end in self.maintenance(channel))
