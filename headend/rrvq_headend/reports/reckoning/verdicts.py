"""Whether the targets were met, and the credit owed. Ratios are compared as exact fractions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_HALF_UP, Decimal
from enum import StrEnum
from fractions import Fraction
from functools import partial
from itertools import pairwise

from rrvq_headend.reports.policy import Penalty, Policy, Targets
from rrvq_headend.reports.reckoning.figures import Figures
from rrvq_headend.reports.reckoning.leeway import Leeway, Percents, percent

_RATIOS = ("availability_percent", "errored_percent", "severely_errored_percent")
# The worst first.
WORDS = ("breached", "not enough data", "met", "never started")


class Basis(StrEnum):
    """What a verdict rests on."""

    # Enough was measured to speak for the whole period.
    MEASURED = "measured"
    # Too little was, but nothing that the gaps could have held would change the verdict.
    CERTAIN = "certain"


@dataclass(frozen=True)
class Check:
    """One target, with the value that was measured and whether that meets it.

    `name` is its key in the policy, and gives the unit of `limit` and `value`. A target for a
    `height` is of the share of time at or above it.
    """

    name: str
    percentile: Decimal | None
    at_least: bool
    limit: Decimal
    value: float | None
    met: bool | None
    height: int | None = None


@dataclass(frozen=True)
class Verdict:
    """Whether a feed met all its targets, and the credit that it is owed.

    `met` is None for "not enough data" and "never started". So are `basis` and `credit`, and
    `credit` also if the policy has no penalty.
    """

    met: bool | None
    checks: tuple[Check, ...]
    credit: Decimal | None = None
    basis: Basis | None = None
    never_started: bool = False

    @property
    def word(self) -> str:
        if self.never_started:
            return "never started"
        return {True: "met", False: "breached", None: "not enough data"}[self.met]


def judge(figures: Figures, policy: Policy) -> Verdict:
    """The verdict on what was measured if that is enough, or else one that no gap can change."""
    limits, targets = policy.thresholds, policy.targets
    if limits.are_covered(figures.measured_s, figures.due_s):
        basis, worst = Basis.MEASURED, _percents(figures)
        bests = [worst]
    # A period that is too short would have no verdict even if all of it had been measured.
    elif figures.leeway and figures.measured_s and figures.due_s >= limits.min_measured_s:
        basis, worst = Basis.CERTAIN, figures.leeway.worst
        bests = _best_cases(figures.leeway, policy)
    else:
        return Verdict(None, _unjudged(figures, targets))
    levels = list(_level_checks(figures, targets))
    gap_s = figures.due_s - figures.measured_s if basis is Basis.CERTAIN else 0
    ratios = list(_ratio_checks(figures, targets, bests, worst))
    played = list(_playback_checks(figures, targets, gap_s))
    checks = (*ratios, *levels, *played)
    # A player's targets do not apply to a home without one.
    levels += played if figures.played_s else []
    # One missed target is a breach, even if another has no seconds to judge. It need not be the
    # same one in each case.
    if any(check.met is False for check in levels) or all(
        _misses_any(best, [getattr(targets, name) for name in _RATIOS]) for best in bests
    ):
        met = False
    elif (ratios or levels) and all(check.met for check in (*ratios, *levels)):
        met = True
    else:
        return Verdict(None, checks)
    penalty = policy.penalty
    credit = min(_credit(best, penalty, met=met) for best in bests) if penalty else None
    return Verdict(met, checks, credit, basis)


def never_started(figures: Figures, policy: Policy) -> Verdict:
    """The verdict on a feed that had had no packet by the end of the period."""
    return Verdict(None, _unjudged(figures, policy.targets), never_started=True)


def _unjudged(figures: Figures, targets: Targets) -> tuple[Check, ...]:
    ratios = _percents(figures)
    checks = (
        *_ratio_checks(figures, targets, [ratios], ratios),
        *_level_checks(figures, targets),
        *_playback_checks(figures, targets, 0),
    )
    return tuple(replace(check, met=None) for check in checks)


def _best_cases(leeway: Leeway, policy: Policy) -> list[Percents]:
    """The best that the ratios could be, for each side of each limit on availability.

    There is no single best case, since an outage in a gap lowers the errored ratios.
    """
    tiers = policy.penalty.tiers if policy.penalty else ()
    limits = [policy.targets.availability_percent, *(it.availability_below_percent for it in tiers)]
    possible = leeway.unavailable_s
    too_many_s = (
        math.floor(leeway.due_s * (100 - Fraction(limit)) / 100) + 1
        for limit in limits
        if limit is not None
    )
    cuts = {possible.start, possible.stop, *(each for each in too_many_s if each in possible)}
    return [leeway.best(range(*pair)) for pair in pairwise(sorted(cuts))]


def _ratio_checks(
    figures: Figures, targets: Targets, bests: Sequence[Percents], worst: Percents
) -> Iterator[Check]:
    for index, (name, value) in enumerate(zip(_RATIOS, _percents(figures), strict=True)):
        if (limit := getattr(targets, name)) is not None:
            met = None
            if all(_misses(best, index, limit) for best in bests):
                met = False
            elif worst[index] is not None and not _misses(worst, index, limit):
                met = True
            yield Check(name, None, index == 0, limit, None if value is None else float(value), met)


def _level_checks(figures: Figures, targets: Targets) -> Iterator[Check]:
    for name, wanted, found, ranges in (
        ("psnr_db", targets.psnr_db, figures.psnr_percentiles_db, figures.psnr_ranges_db),
        ("score", targets.score, figures.score_percentiles, figures.score_ranges),
    ):
        for target in wanted:
            met = None
            if (level := found[target.percentile]) is not None:
                # A logarithm's last bit must not fail a PSNR that is exactly on its limit.
                outcomes = {
                    math.isinf(each) or round(Decimal(each), 9) >= target.at_least
                    for each in ranges.get(target.percentile, [level])
                }
                met = outcomes.pop() if len(outcomes) == 1 else None
            yield Check(
                name, target.percentile, at_least=True, limit=target.at_least, value=level, met=met
            )


def _playback_checks(figures: Figures, targets: Targets, gap_s: int) -> Iterator[Check]:
    """Each is judged only if nothing that the gaps could have held would change it."""
    playback = figures.playback
    wanted = [
        (None, targets.stalled_percent),
        *((it.at_least, it.percent) for it in targets.height),
    ]
    for height, limit in wanted:
        if limit is None:
            continue
        if height is None:
            name, percents = "stalled_percent", playback.stalled_percents
        else:
            name, percents = "height", partial(playback.height_percents, height)
        outcomes = {
            each <= Fraction(limit) if height is None else each >= Fraction(limit)
            for each in percents(gap_s)
        }
        value = next(map(float, percents(0)), None)
        met = outcomes.pop() if len(outcomes) == 1 else None
        yield Check(name, None, height is not None, limit, value, met, height)


def _credit(ratios: Percents, penalty: Penalty, *, met: bool) -> Decimal:
    share = Decimal(0)
    for tier in penalty.tiers:
        limits = (
            tier.availability_below_percent,
            tier.errored_above_percent,
            tier.severely_errored_above_percent,
        )
        # A tier without conditions applies on every breach.
        if _misses_any(ratios, limits) or (not met and set(limits) == {None}):
            share = max(share, tier.credit_percent)
    return (penalty.fee * share / 100).quantize(Decimal("0.01"), ROUND_HALF_UP)


def _percents(figures: Figures) -> Percents:
    return Percents(
        percent(figures.available_s, figures.measured_s),
        percent(figures.errored_s, figures.available_s),
        percent(figures.severely_errored_s, figures.available_s),
    )


def _misses_any(ratios: Percents, limits: Sequence[Decimal | None]) -> bool:
    return any(_misses(ratios, index, limit) for index, limit in enumerate(limits))


def _misses(ratios: Percents, index: int, limit: Decimal | None) -> bool:
    """Whether one of the ratios is beyond a limit. The first must reach it, and the others not."""
    if (value := ratios[index]) is None or limit is None:
        return False
    return value < Fraction(limit) if index == 0 else value > Fraction(limit)
