"""Verdicts on periods of which too little was measured."""

import itertools
import random
import re
from collections import Counter

import pytest

from rrvq_common.storage.store import open_store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from rrvq_headend.reports.render.table import as_table
from support import plain_reckoning as plain
from support.lettered_seconds import spelt
from support.sample_seconds import T0

NUMBERS = itertools.count()
TIERS = [
    {"credit_percent": 5},
    {"credit_percent": 25, "availability_below_percent": 90, "errored_above_percent": 20},
    {"credit_percent": 50, "severely_errored_above_percent": 12},
    {"credit_percent": 100, "availability_below_percent": 70},
]
PENALTY = {"fee": 100, "currency": "EUR", "tiers": TIERS}


@pytest.fixture(scope="module")
def store():
    with open_store("sqlite://") as opened:
        yield opened


def save(store, text):
    name = f"feed {next(NUMBERS)}"
    store.save(name, name, spelt(text, T0))
    return name


def report(store, name, policy, period):
    return build_report(store, policy, Selection(period.start, period.stop, name), max_incidents=0)


def percentile(at, level):
    return [{"percentile": at, "at_least": level}]


GAP, CALM = " " * 40, "." * 30


@pytest.mark.parametrize(
    ("text", "targets", "met", "credit"),
    [
        ("." * 20 + "N" * 20 + "." * 20 + GAP, None, False, 25),
        ("." * 60 + GAP, None, None, None),
        # Only the period has to be as long as `min_measured_s`.
        ("." + "N" * 31 + " " * 68, None, False, 100),
        ("." + "N" * 31 + " " * 27, None, None, None),
        # The gap is in the denominator.
        (CALM + "ee" + "." * 28 + GAP, {"errored_percent": 1.99}, False, 5),
        (CALM + "ee" + "." * 28 + GAP, {"errored_percent": 2}, None, None),
        (CALM + "ee" + "." * 28 + GAP, {"errored_percent": 42}, True, 0),
        (CALM + "ee" + "." * 28 + GAP, {"errored_percent": 41.9}, None, None),
        (CALM + "?" * 40 + CALM, {"availability_percent": 60}, True, 0),
        (CALM + "?" * 40 + CALM, {"availability_percent": 60.1}, None, None),
        # An outage in the gap would take in the severe seconds before it, and the five after it.
        (CALM + "DDD" + GAP + "." * 4 + "D" + "." * 22, {"availability_percent": 52}, True, 0),
        (CALM + "DDD" + GAP + "." * 4 + "D" + "." * 22, {"availability_percent": 53}, None, None),
        (CALM + CALM[5:] + "D" * 5 + GAP, {"severely_errored_percent": 1}, None, None),
        # Either they are severely errored, or they are unavailable.
        (CALM + CALM[5:] + "D" * 5 + GAP, None, False, 5),
        # A gap of less than ten seconds can neither begin an outage nor end one.
        (("." * 16 + " " * 9) * 4 + CALM, {"availability_percent": 100}, True, 0),
        (CALM + ("D" * 10 + " " * 9) * 2 + "D" * 10 + "." * 22, None, False, 100),
        # A gap that stays available is severe in at most nine seconds of ten.
        (CALM + GAP + CALM, {"severely_errored_percent": 37}, True, 0),
        (CALM + GAP + CALM, {"severely_errored_percent": 35}, None, None),
        ("e" * 6 + "." * 54 + GAP, {"psnr_db": percentile(5, 41)}, False, 5),
        ("e" * 5 + "." * 55 + GAP, {"psnr_db": percentile(5, 41)}, None, None),
        ("e" * 5 + "." * 55 + GAP, {"psnr_db": percentile(45, 41)}, True, 0),
        ("c" * 6 + "." * 54 + GAP, {"score": percentile(5, 3)}, False, 5),
        ("c" * 6 + "." * 54 + GAP, {"score": percentile(45, 3)}, None, None),
        ("c" * 6 + "." * 54 + GAP, {"score": percentile(46, 3)}, True, 0),
    ],
)
def test_a_verdict_is_given_if_the_gaps_cannot_change_it(store, text, targets, met, credit):
    policy = Policy(penalty=PENALTY, **({"targets": targets} if targets else {}))
    found = report(store, save(store, text), policy, range(T0, T0 + len(text)))
    verdict = found.rows[0].verdict
    assert (verdict.met, verdict.credit) == (met, credit)
    assert verdict.basis == (None if met is None else "certain")
    assert ("whatever happened" in as_table(found)) == (met is not None)


@pytest.mark.parametrize(("at", "met"), [(5, True), (4, None)])
def test_a_dead_line_without_a_psnr_is_not_taken_for_a_good_picture(store, at, met):
    policy = Policy(targets={"psnr_db": percentile(at, 35)})
    (row,) = report(store, save(store, "." * 95 + "L" * 5), policy, range(T0, T0 + 100)).rows
    assert (row.figures.unestimated_s, row.verdict.met) == (5, met)


def fillings(text, chance):
    """The text with its gaps filled in the ways that matter most, and at random."""

    def filled(pattern):
        return re.sub("[ ?]+", lambda gap: (pattern() * len(gap[0]))[: len(gap[0])], text)

    def runs():
        return "".join(chance.choice("..eDDFcA") * chance.choice([1, 3, 9, 10]) for _ in range(9))

    for pattern in (".", "e", "D", "A", "D" * 9 + "e", "D" * 10 + "." * 99):
        yield filled(pattern.__str__)
    for _ in range(6):
        yield filled(runs)


def some_targets(chance):
    targets = {
        "availability_percent": chance.choice([40, 60, 80, 90, 99]),
        "errored_percent": chance.choice([1, 5, 20, 50, 70]),
        "severely_errored_percent": chance.choice([1, 5, 20, 40, 60]),
        "psnr_db": percentile(chance.choice([0, 10, 50, 70]), chance.choice([25, 35, 45])),
        "score": percentile(chance.choice([0, 10, 50, 70]), chance.choice([2, 3, 4])),
    }
    return dict(chance.sample(sorted(targets.items()), chance.randint(1, 3)))


def test_no_filling_of_the_gaps_changes_a_verdict_or_lowers_its_credit(store):
    chance, outcomes = random.Random(1), Counter()
    for _ in range(30):
        runs = (chance.choice("...eDFcU  ?") * chance.choice([1, 4, 9, 10, 25]) for _ in range(14))
        text = "." + "".join(runs) + " " * 20
        # The period may cut a run, and has gaps beyond it too.
        period = range(T0 + chance.randint(0, 15), T0 + len(text) - chance.randint(10, 19))
        name, others = save(store, text), [spelt(each, T0) for each in fillings(text, chance)]
        for _ in range(4):
            policy = Policy(
                origins=chance.choice([["delivery"], ["delivery", "upstream"]]),
                thresholds={"min_measured_percent": 100},
                targets=some_targets(chance),
                penalty=PENALTY,
            )
            (row,) = report(store, name, policy, period).rows
            outcomes[row.verdict.met] += 1
            leeway = row.figures.leeway
            for seconds in others:
                reckoned = plain.reckon(seconds, policy, period)
                unavailable_s = reckoned["totals"]["unavailable_s"]
                assert unavailable_s in leeway.unavailable_s, text
                best = leeway.best(range(unavailable_s, unavailable_s + 1))
                bounds = zip(best, plain.ratios(reckoned["totals"]), leeway.worst, strict=True)
                for low, value, high in list(bounds)[1:]:
                    assert None in (value, high) or low <= value <= high, text
                if row.verdict.met is not None:
                    met, credit = plain.verdict(reckoned, policy)
                    assert met is row.verdict.met and credit >= row.verdict.credit, (text, policy)
    assert min(outcomes[met] for met in (True, False, None)) >= 10, outcomes
