"""The table of rules, and the page that prints it."""

from itertools import product

import pytest

from rrvq_common.results.origin import RULES, Comparison, Condition, Origin, Reception, attribute
from support.checkout import ROOT

CASES = list(product(Reception, Comparison, Condition))


def cell(values):
    return ", ".join(values) or "any"


def test_the_manual_prints_the_rules_in_their_order():
    rows = [
        f"| {cell(r.home)} | {cell(r.picture)} | {cell(r.channel)} | `{r.origin}` | {r.example} |"
        for r in RULES
    ]
    assert "\n".join(rows) in (ROOT / "docs/method/attribution.md").read_text()


@pytest.mark.parametrize("index", range(len(RULES) - 1))
def test_no_rule_is_idle(index, monkeypatch):
    before = [attribute.__wrapped__(*case) for case in CASES]
    monkeypatch.setattr("rrvq_common.results.origin.RULES", RULES[:index] + RULES[index + 1 :])
    assert [attribute.__wrapped__(*case) for case in CASES] != before


def test_delivery_is_blamed_only_with_evidence_from_both_ends():
    for home, picture, channel in CASES:
        if attribute(home, picture, channel) is Origin.DELIVERY:
            assert picture is not Comparison.IDENTICAL
            assert home not in (Reception.BUSY, Reception.UNVERIFIED)
            assert channel not in (Condition.UNKNOWN, Condition.ABSENT)
