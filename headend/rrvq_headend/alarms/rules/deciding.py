"""From a situation to the alarms that change in it. One cause gives one alarm."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from rrvq_common.results.alarm import Alarm, Feed, Kind
from rrvq_common.results.presence import CALL_EVERY_S
from rrvq_common.results.settlement import MARGIN_S
from rrvq_headend.alarms.rules import budget, channels, crowds, homes
from rrvq_headend.alarms.rules.situation import Situation
from rrvq_headend.alarms.rules.trace import Span

# Longer than Alertmanager waits by default before it tells anybody.
TEST_LASTS_S = 60
# One cut leaves a home quiet if its uploads share the line, and otherwise without signal.
_OUTAGES = (Kind.NO_SIGNAL, Kind.QUIET)
# A policy may count upstream seconds against the budget too.
_SPENDING = (*_OUTAGES, Kind.DAMAGED, Kind.BUDGET, Kind.CHANNEL_DOWN, Kind.CHANNEL_DAMAGED)
# Last calls lie up to a round before a cut, and homes lag their channel by different times.
_TOGETHER_S = 2 * CALL_EVERY_S + MARGIN_S


def decide(situation: Situation) -> list[Alarm]:
    """The alarms that are new, have cleared, or have gained or lost a feed."""
    before = {alarm.id: alarm for alarm in situation.open_alarms}
    after = {key: _reviewed(situation, alarm) for key, alarm in before.items()}
    past = [alarm for alarm in situation.alarms if alarm.cleared is not None]
    situation = replace(situation, alarms=[*after.values(), *past])
    news = [
        *channels.raise_for_channels(situation, situation.open_alarms),
        *_raise_for_homes(situation),
    ]
    after |= {alarm.id: alarm for alarm in news if alarm.id}
    changed = [alarm for key, alarm in after.items() if alarm is not before[key]]
    return changed + [alarm for alarm in news if not alarm.id]


def _reviewed(situation: Situation, alarm: Alarm) -> Alarm:
    """An open alarm without the feeds that have recovered. It clears with the last of them."""
    well = affected = _affected([alarm], [alarm.kind])
    if alarm.kind is Kind.TEST:
        over = situation.now >= alarm.raised + TEST_LASTS_S
    elif alarm.kind.is_upstream:
        over = channels.is_over(situation, alarm)
    else:
        well = {feed for feed in affected if _is_well(situation, feed, alarm.kind)}
        over = well == affected
    if not over and well in (affected, set()):
        return alarm
    feeds = {**alarm.feeds, **dict.fromkeys(well, situation.now)}
    return replace(alarm, feeds=feeds, cleared=max(situation.now, alarm.raised) if over else None)


def _is_well(situation: Situation, feed: Feed, kind: Kind) -> bool:
    if homes.has_left(situation, feed, kind):
        return True
    if kind is Kind.BUDGET:
        return budget.has_slowed(situation, feed)
    return homes.has_recovered(situation, feed, kind)


def _raise_for_homes(situation: Situation) -> Iterator[Alarm]:
    """A feed raises only what is worse than all that it has: an outage, damage, or its budget."""
    still_open = situation.open_alarms
    busy = _affected(still_open, _OUTAGES)
    outages = [each for each in homes.find_outages(situation) if each.feed not in busy]
    yield from crowds.gather(situation, outages, _of(still_open, _OUTAGES), _TOGETHER_S)

    told = _told(situation, (*_OUTAGES, Kind.DAMAGED))
    busy |= {each.feed for each in outages if each.ripe} | _affected(still_open, [Kind.DAMAGED])
    found = (homes.find_damage(situation, it, told[it]) for it in situation.feeds.keys() - busy)
    damaged = [each for each in found if each]
    window_s = situation.policy.alarms.damaged_window_s
    yield from crowds.gather(situation, damaged, _of(still_open, [Kind.DAMAGED]), window_s)

    busy |= {each.feed for each in damaged if each.ripe} | _affected(still_open, [Kind.BUDGET])
    burning, told = defaultdict(list), _told(situation, _SPENDING)
    for feed in sorted(situation.feeds.keys() - busy):
        if trouble := budget.find_burning(situation, feed, told[feed]):
            burning[feed[1]].append(trouble)
    # Budgets run out at different times even from one cause, so a channel has one such alarm.
    known = {alarm.channel: alarm for alarm in _of(still_open, [Kind.BUDGET])}
    for channel, group in burning.items():
        if alarm := known.get(channel):
            yield replace(alarm, feeds={**alarm.feeds, **{each.feed: None for each in group}})
        else:
            yield crowds.alarm_for(situation, group)


def _told(situation: Situation, kinds: Collection[Kind]) -> dict[Feed, list[Span]]:
    """For each feed, the spans of time that alarms of these kinds have spoken of."""
    told: dict[Feed, list[Span]] = {feed: [] for feed in situation.feeds}
    for alarm in _of(situation.alarms, kinds):
        for feed in told.keys() & alarm.feeds.keys():
            told[feed].append((alarm.started - MARGIN_S, alarm.feeds[feed] or situation.now + 1))
    return told


def _of(alarms: Sequence[Alarm], kinds: Collection[Kind]) -> list[Alarm]:
    return [alarm for alarm in alarms if alarm.kind in kinds]


def _affected(alarms: Sequence[Alarm], kinds: Collection[Kind]) -> set[Feed]:
    return {feed for alarm in _of(alarms, kinds) for feed, at in alarm.feeds.items() if at is None}
