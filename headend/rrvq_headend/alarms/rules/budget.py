"""The rule for an error budget, the bad seconds that a target allows, which burns too fast.

A feed must burn at the rate both over the window and over its last twelfth. The first keeps a
moment's fault from raising the alarm, and the second lets it clear soon after the fault ends.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np

from rrvq_common.results.alarm import Feed, Kind
from rrvq_headend.alarms.rules.homes import Trouble
from rrvq_headend.alarms.rules.situation import Situation
from rrvq_headend.alarms.rules.trace import Span
from rrvq_headend.reports import spans


def find_burning(situation: Situation, feed: Feed, told: Sequence[Span]) -> Trouble | None:
    """Seconds in the `told` spans have had their alarm."""
    limits = situation.policy.alarms
    if limits.mutes(Kind.BUDGET, feed[1]) or situation.in_maintenance(feed[1]):
        return None
    windows_s = limits.burn_window_s, limits.short_burn_window_s
    for percent, bad in _budgets(situation, feed, told):
        if all(_burns(situation, percent, bad, each) for each in windows_s):
            return Trouble(feed, Kind.BUDGET, int(bad[0]), ripe=True)
    return None


def has_slowed(situation: Situation, feed: Feed) -> bool:
    window_s = situation.policy.alarms.short_burn_window_s
    return situation.feeds[feed].spent is not None and not any(
        _burns(situation, percent, bad, window_s) for percent, bad in _budgets(situation, feed, ())
    )


def _budgets(
    situation: Situation, feed: Feed, told: Sequence[Span]
) -> Iterator[tuple[Decimal, np.ndarray]]:
    """For each target, the share of time that it allows and the window's spans that use it."""
    facts, targets = situation.feeds[feed], situation.policy.targets
    if facts.spent is None:
        return
    available = targets.availability_percent
    for percent, bad in (
        (targets.errored_percent, facts.spent.errored),
        (targets.severely_errored_percent, facts.spent.severe),
        (None if available is None else 100 - available, facts.spent.unavailable),
    ):
        if percent is not None and len(bad):
            start = max(facts.first_packet, situation.now - situation.policy.alarms.burn_window_s)
            excused = spans.of([(0, start), *told, *situation.maintenance(feed[1])])
            yield percent, spans.without(bad, excused)


def _burns(situation: Situation, percent: Decimal, bad: np.ndarray, window_s: int) -> bool:
    bad_s = spans.length_s(np.maximum(bad, situation.now - window_s))
    return bad_s > situation.policy.alarms.burn_rate * percent * window_s / 100
