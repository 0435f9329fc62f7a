"""Makes one alarm of the faults that began together: in one home, or in many."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

from rrvq_common.results.alarm import Alarm, Feed
from rrvq_common.results.labels import in_common
from rrvq_headend.alarms.rules.homes import Trouble
from rrvq_headend.alarms.rules.situation import Situation


def gather(
    situation: Situation, troubles: Iterable[Trouble], alike: Sequence[Alarm], together_s: int
) -> Iterator[Alarm]:
    """The new alarms for these troubles, and those of the open ones, `alike`, that some join."""
    left = sorted(troubles, key=lambda each: (each.onset, each.feed))
    for alarm in alike if left else ():
        near = _near(left, alarm.started, together_s)
        if late := {each.feed for each in near if each.ripe and _fits(situation, each, alarm)}:
            left = [each for each in left if each.feed not in late]
            yield replace(alarm, feeds={**alarm.feeds, **dict.fromkeys(late)})
    taken: set[Feed] = set()
    for seed in left:
        if seed.ripe and seed.feed not in taken:
            group = [each for each in _near(left, seed.onset, together_s) if each.feed not in taken]
            if not _are_many(situation, [each.feed for each in group]):
                group = [each for each in group if each.feed[0] == seed.feed[0]]
            taken.update(each.feed for each in group)
            yield alarm_for(situation, [seed, *group])


def alarm_for(situation: Situation, group: Sequence[Trouble]) -> Alarm:
    """It takes the commonest kind and channel, or of equals the first."""
    feeds = dict.fromkeys(sorted(each.feed for each in group))
    own = {each.feed: each for each in group}.values()
    homes, labels = {home for home, _ in feeds}, {}
    if len(homes) > 1:
        labels = in_common(situation.labels(), homes, _everyone(situation, feeds))
    return Alarm(
        kind=Counter(each.kind for each in own).most_common(1)[0][0],
        channel=Counter(each.feed[1] for each in own).most_common(1)[0][0],
        started=min(each.onset for each in group),
        raised=situation.now,
        labels=labels,
        feeds=feeds,
    )


def _near(troubles: Sequence[Trouble], at: int, within_s: int) -> Sequence[Trouble]:
    low = bisect_left(troubles, at - within_s, key=lambda each: each.onset)
    return troubles[low : bisect_right(troubles, at + within_s, key=lambda each: each.onset)]


def _fits(situation: Situation, trouble: Trouble, alarm: Alarm) -> bool:
    home = trouble.feed[0]
    if len(alarm.receivers) == 1:
        return home == alarm.receivers[0]
    return not alarm.labels or alarm.labels.items() <= situation.labels().get(home, {}).items()


def _are_many(situation: Situation, feeds: Collection[Feed]) -> bool:
    """As for a shared incident: enough of the homes of a channel, or of those with one label."""
    limits, homes = situation.policy.thresholds, {home for home, _ in feeds}
    if len(homes) >= situation.policy.alarms.many_homes:
        return True
    if len(homes) < limits.shared_homes:
        return False
    everyone, labels, audience = (
        _everyone(situation, feeds),
        situation.labels(),
        situation.audience(),
    )
    pools = [(len(homes), len(everyone))]
    for channel, hit in Counter(channel for _, channel in feeds).items():
        pools.append((hit, len(audience.get(channel, ()))))
    carried = Counter(label for home in homes for label in labels.get(home, {}).items())
    for (key, value), hit in carried.items():
        if hit >= limits.shared_homes:
            pools.append((hit, sum(labels.get(home, {}).get(key) == value for home in everyone)))
    return any(
        hit >= limits.shared_homes and 100 * hit >= limits.shared_percent * size
        for hit, size in pools
    )


def _everyone(situation: Situation, feeds: Collection[Feed]) -> set[str]:
    """The homes that watch any of these feeds' channels."""
    watching = (situation.audience().get(name, ()) for name in {channel for _, channel in feeds})
    return {home for home, _ in feeds}.union(*watching)
