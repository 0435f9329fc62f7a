"""The rules for one feed: whether it is quiet, dark or damaged, and whether it has recovered."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from rrvq_common.results.alarm import Feed, Kind
from rrvq_common.results.presence import CALL_EVERY_S, FRESH_S, Heard, HomeState
from rrvq_headend.alarms.rules import channels, damage
from rrvq_headend.alarms.rules.situation import FeedFacts, Situation
from rrvq_headend.alarms.rules.trace import DARK, DARK_UNSETTLED, GAP, Span, Trace

# A home that has not called for this long has missed a call.
LATE_S = CALL_EVERY_S + 1.5
# The time that homes get to call again after a break at the headend, or on a slow line.
REJOIN_S = 60
# A channel without results for this long, from a home that still calls, is no longer watched.
LAPSE_S = 900


@dataclass(frozen=True)
class Trouble:
    """A feed's fault. It is `ripe` after its hold-off time, and until then can only join others."""

    feed: Feed
    kind: Kind
    onset: int
    ripe: bool


def find_outages(situation: Situation) -> list[Trouble]:
    ends: dict[str, int] = defaultdict(int)
    for (home, _), facts in situation.feeds.items():
        ends[home] = max(ends[home], facts.end)
    found = []
    for feed, facts in situation.feeds.items():
        # Of a home that takes turns, only the channels of its last turn.
        quiet = _quiet(situation, feed) if facts.end >= ends[feed[0]] - 2 * CALL_EVERY_S else None
        troubles = [each for each in (_dark(situation, feed), quiet) if each]
        if troubles:
            found.append(max(troubles, key=lambda each: each.ripe))
    return found


def find_damage(situation: Situation, feed: Feed, told: list[Span]) -> Trouble | None:
    """Seconds in the `told` spans have had their alarm."""
    limits = situation.policy.alarms
    if not _may_raise(situation, feed, Kind.DAMAGED):
        return None
    trace = _counted(situation, feed).without(told)
    bad = damage.recent(trace, limits, limits.no_signal_s, situation.now)
    # When the first of many homes is ripe, the others' last calls may be a whole round older.
    if not bad or len(bad) < max(limits.damaged_s // 3, limits.damaged_s - CALL_EVERY_S - 1):
        return None
    return Trouble(feed, Kind.DAMAGED, bad[0], len(bad) >= limits.damaged_s)


def has_left(situation: Situation, feed: Feed, kind: Kind) -> bool:
    """Whether a feed is no longer one to raise this alarm for."""
    facts = situation.feeds.get(feed)
    if facts is None or situation.policy.alarms.mutes(kind, feed[1]):
        return True
    calling = facts.heard.state is HomeState.LIVE and not _is_late(situation, facts.heard)
    return calling and facts.end < situation.now - LAPSE_S


def has_recovered(situation: Situation, feed: Feed, kind: Kind) -> bool:
    limits, facts = situation.policy.alarms, situation.feeds[feed]
    if facts.heard.state is not HomeState.LIVE or _is_late(situation, facts.heard):
        return False
    if kind is Kind.DAMAGED:
        return damage.has_healed(facts.trace, limits)
    if _is_dark(situation, facts):
        return False
    # While the channel itself is down, nothing is known of the home's line.
    return kind is Kind.QUIET or facts.trace.known_s() >= limits.clear_s


def _quiet(situation: Situation, feed: Feed) -> Trouble | None:
    heard, limits = situation.feeds[feed].heard, situation.policy.alarms
    if not _is_late(situation, heard) or limits.mutes(Kind.QUIET, feed[1]):
        return None
    if situation.in_maintenance(feed[1], within_s=limits.quiet_s):
        return None
    newest_s = max((run.since_s for run in situation.headends.values()), default=situation.now_s)
    overdue_s = situation.now_s - max(heard.at_s, newest_s) - max(REJOIN_S, limits.quiet_s)
    run = situation.headends.get(heard.headend)
    if run and run.since_s <= heard.at_s and heard.state is HomeState.LIVE:
        # Only time counts in which the headend that it calls has been listening.
        silent_s = run.seen_s - heard.at_s
        if silent_s > LATE_S:
            overdue_s = max(overdue_s, silent_s - limits.quiet_s)
    # Homes that were cut together made their last calls up to a round apart.
    if overdue_s < -CALL_EVERY_S - 0.5:
        return None
    return Trouble(feed, Kind.QUIET, int(heard.at_s), overdue_s >= 0)


def _dark(situation: Situation, feed: Feed) -> Trouble | None:
    limits, facts = situation.policy.alarms, situation.feeds[feed]
    if not _may_raise(situation, feed, Kind.NO_SIGNAL):
        return None
    run = _counted(situation, feed).current_run(DARK, limits.clear_s)
    # It may have ended in seconds that do not count.
    if run is None or not _is_dark(situation, facts):
        return None
    hold_s = limits.no_signal_s
    if facts.first_packet >= facts.end:
        hold_s = max(hold_s, limits.first_signal_s)
    if run.length_s < hold_s and (run.over_s or run.length_s < hold_s - CALL_EVERY_S - 1):
        return None
    # A round later, every home with the same fault has told of it.
    gathered = situation.now >= run.start + hold_s + CALL_EVERY_S
    return Trouble(feed, Kind.NO_SIGNAL, run.start, run.length_s >= hold_s and gathered)


def _may_raise(situation: Situation, feed: Feed, kind: Kind) -> bool:
    facts, channel = situation.feeds[feed], feed[1]
    return not (
        facts.heard.state is not HomeState.LIVE
        or facts.trace.end < situation.now - FRESH_S
        or situation.policy.alarms.mutes(kind, channel)
        or situation.in_maintenance(channel)
        or channels.is_down(situation, channel)
    )


def _counted(situation: Situation, feed: Feed) -> Trace:
    """The feed's seconds that can be held against its line."""
    facts = situation.feeds[feed]
    trace = _settled(situation, facts, feed[1]).without(situation.maintenance(feed[1]))
    return trace.since(facts.first_packet) if facts.first_packet < facts.end else trace


def _settled(situation: Situation, facts: FeedFacts, channel: str) -> Trace:
    """Dark seconds without a reference count once the channel is known to have been there."""
    record = situation.channels.get(channel)
    outages = record.outages if record else []
    vouched = not outages and (record is None or record.trace.end >= facts.end - CALL_EVERY_S)
    marks = facts.trace.marks.replace(DARK_UNSETTLED, DARK if vouched else GAP)
    return Trace(facts.trace.start, marks).without(outages)


def _is_dark(situation: Situation, facts: FeedFacts) -> bool:
    return bool(facts.trace.current_run(DARK + DARK_UNSETTLED, situation.policy.alarms.clear_s))


def _is_late(situation: Situation, heard: Heard) -> bool:
    return situation.now_s - heard.at_s > LATE_S
