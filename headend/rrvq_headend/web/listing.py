"""The homes, channels and alarms that a search finds, and the homes' states counted in groups."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends

from rrvq_common.results.alarm import Alarm
from rrvq_common.results.labels import Filter, Labels, matches
from rrvq_common.results.origin import Origin
from rrvq_common.storage.homes import choices
from rrvq_headend.reports.reckoning.channels import ChannelGlance, Condition
from rrvq_headend.reports.reckoning.fleet import Glance, State
from rrvq_headend.reports.reckoning.groups import CHANNEL
from rrvq_headend.reports.reckoning.reading import Feed
from rrvq_headend.web.queries import TheLabels
from rrvq_headend.web.site import Fleet, Site

TROUBLE = (State.NO_SIGNAL, State.ERRORED, State.UPSTREAM, State.SILENT)
_WRONG = (Condition.DOWN, Condition.BLACK, Condition.FROZEN, Condition.DAMAGED)
# A label with more values, such as a serial number, is for the search and not for a menu.
_MENU_VALUES = 300


@dataclass(frozen=True)
class Search:
    """What a list is narrowed to. `text` is part of a name or of a label's value, case-folded."""

    channel: str
    text: str
    labels: Filter

    def __bool__(self) -> bool:
        return bool(self.channel or self.text or self.labels)

    def finds(self, receiver: str, channel: str, labels: Labels) -> bool:
        if self.channel not in ("", channel) or (self.labels and not matches(labels, self.labels)):
            return False
        # No name or label has a line break, so nothing is found across two of them.
        return not self.text or (
            self.text in "\n".join((receiver, channel, *labels.values())).casefold()
        )

    def homes(self, fleet: Fleet) -> list[Glance]:
        """The worst first, but a home with just that name before all."""
        if not self:
            return fleet.glances
        found = (
            each
            for each in fleet.glances
            if self.finds(each.feed.receiver, each.feed.channel, fleet.labels_of(each.feed))
        )
        return sorted(found, key=lambda each: each.feed.receiver.casefold() != self.text)

    def alarms(self, alarms: Iterable[Alarm], labels: Mapping[str, Labels]) -> list[Alarm]:
        """Those that nobody has seen first, then the critical ones, then the widest."""
        found = (
            alarm
            for alarm in alarms
            if (not self.labels and self.finds(alarm.summary, alarm.channel, {}))
            or any(self.finds(*feed, labels.get(feed[0], {})) for feed in alarm.feeds)
        )
        return sorted(found, key=_most_urgent_first)


@dataclass(frozen=True)
class Tally:
    """How many feeds of a channel, or with one value of a label, are in each state."""

    name: str
    states: Counter[State]

    @property
    def total(self) -> int:
        return self.states.total()

    @property
    def troubled_share(self) -> float:
        return sum(self.states[state] for state in TROUBLE) / (self.total or 1)


def watched(glances: Iterable[Glance], fleet: Fleet) -> list[Glance]:
    return [each for each in glances if each.feed.receiver not in fleet.unwatched]


def group_of(feed: Feed, key: str, labels: Mapping[str, Labels]) -> str:
    return feed.channel if key == CHANNEL else labels.get(feed.receiver, {}).get(key, "")


def tallies(glances: Iterable[Glance], key: str, fleet: Fleet) -> list[Tally]:
    """The groups of a label or of the channel, the most troubled first."""
    states = defaultdict(list)
    for each in glances:
        states[group_of(each.feed, key, fleet.labels)].append(each.state)
    groups = (Tally(name, Counter(own)) for name, own in states.items())
    return sorted(groups, key=lambda each: (-each.troubled_share, each.name))


def channel_rows(
    recorded: Sequence[ChannelGlance], glances: Sequence[Glance], search: Search, fleet: Fleet
) -> list[tuple[ChannelGlance, Tally]]:
    """The channels of these homes, and those that the search finds by name, the worst first."""
    homes = {each.name: each for each in tallies(watched(glances, fleet), CHANNEL, fleet)}
    found = {name: ChannelGlance.unrecorded(name) for name in homes}
    for each in recorded:
        if each.name in homes or (not search.labels and search.finds("", each.name, {})):
            found[each.name] = each
    rows = [(each, homes.get(name, Tally(name, Counter()))) for name, each in found.items()]
    return sorted(rows, key=lambda row: _worst_channel_first(*row))


def menus(site: Site) -> dict[str, list[str]]:
    """The values of each label that are few enough to choose from."""
    with site.store.database.reading() as connection:
        values = choices(connection)
    return {
        key: sorted(own, key=_in_natural_order)
        for key, own in values.items()
        if len(own) <= _MENU_VALUES
    }


def _in_natural_order(text: str) -> list[str]:
    return [
        part.zfill(20) if part.isdigit() else part.casefold() for part in re.split(r"(\d+)", text)
    ]


def _worst_channel_first(channel: ChannelGlance, homes: Tally) -> tuple[object, ...]:
    rank = _WRONG.index(channel.condition) if channel.condition in _WRONG else len(_WRONG)
    # A channel that has been taken out of the line-up keeps its record, and is no news.
    is_gone = channel.condition is Condition.NOT_RECORDED and (
        homes.states[State.SILENT] == homes.total
    )
    return is_gone, rank, -homes.troubled_share, _in_natural_order(channel.name)


def _most_urgent_first(alarm: Alarm) -> tuple[int, ...]:
    if alarm.cleared is not None:
        return 1, -alarm.id
    lesser = alarm.acknowledged is not None, alarm.severity != "critical"
    return 0, *lesser, alarm.origin is not Origin.UPSTREAM, -len(alarm.feeds), -alarm.id


def _search(labels: TheLabels, channel: str = "", search: str = "") -> Search:
    return Search(channel, search.strip().casefold(), labels)


TheSearch = Annotated[Search, Depends(_search)]
