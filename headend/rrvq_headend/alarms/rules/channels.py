"""The rules for a channel that is down, black, frozen or damaged upstream."""

from __future__ import annotations

from collections.abc import Iterator

from rrvq_common.results.alarm import Alarm, Kind
from rrvq_common.results.settlement import LONGEST_DELAY_S
from rrvq_headend.alarms.rules import damage
from rrvq_headend.alarms.rules.situation import ChannelFacts, Situation
from rrvq_headend.alarms.rules.trace import BLACK, DARK, GAP, STILL

_LETTERS = {Kind.CHANNEL_DOWN: DARK, Kind.CHANNEL_BLACK: BLACK, Kind.CHANNEL_FROZEN: STILL}
_BLANK = (Kind.CHANNEL_BLACK, Kind.CHANNEL_FROZEN)
_WORST_FIRST = (*_LETTERS, Kind.CHANNEL_DAMAGED)


def raise_for_channels(situation: Situation, still_open: list[Alarm]) -> Iterator[Alarm]:
    """At most one for each channel, and only for a worse fault than its open alarms have."""
    limits = situation.policy.alarms
    known = {(alarm.channel, alarm.kind) for alarm in still_open}
    for name, facts in situation.channels.items():
        # The record of an adaptive channel lags by some segments.
        if situation.in_maintenance(name) or facts.trace.end < situation.now - LONGEST_DELAY_S:
            continue
        for kind in _WORST_FIRST:
            if any((name, each) in known for each in (_BLANK if kind in _BLANK else (kind,))):
                break
            if limits.mutes(kind, name):
                continue
            if (started := _onset(situation, name, kind)) is not None:
                homes = sorted(situation.audience().get(name, ()))
                feeds = dict.fromkeys((home, name) for home in homes)
                yield Alarm(
                    kind=kind, channel=name, started=started, raised=situation.now, feeds=feeds
                )
                break


def is_over(situation: Situation, alarm: Alarm) -> bool:
    limits, facts = situation.policy.alarms, situation.channels.get(alarm.channel)
    if facts is None or limits.mutes(alarm.kind, alarm.channel):
        return True
    if alarm.kind is Kind.CHANNEL_DAMAGED:
        return damage.has_healed(facts.trace, limits)
    letters = DARK + (BLACK + STILL if alarm.kind in _BLANK else "")
    # A headend that has just started knows too little.
    return facts.trace.known_s() >= limits.clear_s and not facts.trace.current_run(
        letters, limits.clear_s
    )


def is_down(situation: Situation, channel: str) -> bool:
    """Whether it has had no picture within the time that clears an alarm, however briefly."""
    facts = situation.channels.get(channel)
    return bool(facts and facts.trace.current_run(DARK, situation.policy.alarms.clear_s))


def _onset(situation: Situation, name: str, kind: Kind) -> int | None:
    """When a fault began, if it has lasted for its hold-off time."""
    limits, facts = situation.policy.alarms, situation.channels[name]
    waiting = _waiting_for_first_signal(facts)
    trace = facts.trace.without(situation.maintenance(name))
    hold_s = {
        Kind.CHANNEL_DOWN: limits.down_s,
        Kind.CHANNEL_BLACK: limits.black_s,
        Kind.CHANNEL_FROZEN: limits.frozen_s,
    }
    if waiting >= facts.trace.end:
        hold_s[Kind.CHANNEL_DOWN] = max(limits.down_s, limits.first_signal_s)
    else:
        trace = trace.since(waiting)
    if kind is Kind.CHANNEL_DAMAGED:
        told = [
            (alarm.started, alarm.cleared or situation.now)
            for alarm in situation.alarms
            if alarm.kind.is_upstream and alarm.channel == name
        ]
        bad = damage.recent(trace.without(told), limits, limits.down_s, situation.now)
        return bad[0] if len(bad) >= limits.damaged_s else None
    if not facts.trace.current_run(_LETTERS[kind], limits.clear_s):
        # It ended in seconds that do not count.
        return None
    run = trace.current_run(_LETTERS[kind], limits.clear_s)
    return run.start if run and run.length_s >= hold_s[kind] else None


def _waiting_for_first_signal(facts: ChannelFacts) -> int:
    """The end of the dark seconds with which a new channel's record begins, or else 0."""
    trace = facts.trace
    if facts.first is None or facts.first < trace.start:
        return 0
    return trace.start + len(trace.marks) - len(trace.marks.lstrip(DARK + GAP))
