"""Whether the targets were met, and the credit owed. Ratios are compared as exact fractions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from fractions import Fraction

from rrvq_headend.reports.policy import Penalty, Policy, Targets
from rrvq_headend.reports.reckoning.figures import Figures


@dataclass(frozen=True)
class Check:
    """One target, with the value that was measured and whether that meets it.

    `name` is its key in the policy, and gives the unit of `limit` and `value`.
    """

    name: str
    percentile: Decimal | None
    at_least: bool
    limit: Decimal
    value: float | None
    met: bool | None


@dataclass(frozen=True)
class Verdict:
    """Whether a feed met all its targets, and the credit that it is owed.

    `met` is None for "not enough data". `credit` is None then, and if the policy has no penalty.
    """

    met: bool | None
    checks: tuple[Check, ...]
    credit: Decimal | None

    @property
    def word(self) -> str:
        return {True: "met", False: "breached", None: "not enough data"}[self.met]


def judge(figures: Figures, policy: Policy) -> Verdict:
    limits = policy.thresholds
    # Maintenance is left out: no measurement is owed for it.
    due_s = figures.measured_s + figures.no_reference_s + figures.unmeasured_s
    enough = figures.measured_s >= max(
        Decimal(limits.min_measured_s), limits.min_measured_percent * due_s / 100
    )
    checks = tuple(_checks(figures, policy.targets, enough=enough))
    outcomes = {check.met for check in checks}
    # One missed target is a breach, even if another has no seconds to judge.
    met = False if False in outcomes else None if None in outcomes else True
    if policy.penalty is None or met is None:
        return Verdict(met, checks, None)
    return Verdict(met, checks, _credit(figures, policy.penalty, met=met))


def _checks(figures: Figures, targets: Targets, *, enough: bool) -> Iterator[Check]:
    ratios = {
        "availability_percent": targets.availability_percent,
        "errored_percent": targets.errored_percent,
        "severely_errored_percent": targets.severely_errored_percent,
    }
    for (name, limit), value in zip(ratios.items(), _percents(figures), strict=True):
        if limit is not None:
            at_least = name == "availability_percent"
            met = (
                None
                if value is None or not enough
                else not _misses(value, limit, at_least=at_least)
            )
            yield Check(name, None, at_least, limit, None if value is None else float(value), met)
    for name, wanted, found in (
        ("psnr_db", targets.psnr_db, figures.psnr_percentiles_db),
        ("score", targets.score, figures.score_percentiles),
    ):
        for target in wanted:
            met = None
            if (level := found[target.percentile]) is not None and enough:
                # A logarithm's last bit must not fail a PSNR that is exactly on its limit.
                met = math.isinf(level) or round(Decimal(level), 9) >= target.at_least
            yield Check(
                name, target.percentile, at_least=True, limit=target.at_least, value=level, met=met
            )


def _credit(figures: Figures, penalty: Penalty, *, met: bool) -> Decimal:
    percent = Decimal(0)
    for tier in penalty.tiers:
        limits = (
            tier.availability_below_percent,
            tier.errored_above_percent,
            tier.severely_errored_above_percent,
        )
        conditions = [
            value is not None and _misses(value, limit, at_least=index == 0)
            for index, (value, limit) in enumerate(zip(_percents(figures), limits, strict=True))
            if limit is not None
        ]
        # A tier without conditions applies on every breach.
        if any(conditions or [not met]):
            percent = max(percent, tier.credit_percent)
    return (penalty.fee * percent / 100).quantize(Decimal("0.01"), ROUND_HALF_UP)


def _percents(figures: Figures) -> list[Fraction | None]:
    ratios = (
        (figures.available_s, figures.measured_s),
        (figures.errored_s, figures.available_s),
        (figures.severely_errored_s, figures.available_s),
    )
    return [Fraction(100 * part, whole) if whole else None for part, whole in ratios]


def _misses(value: Fraction, limit: Decimal, *, at_least: bool) -> bool:
    return value < Fraction(limit) if at_least else value > Fraction(limit)
