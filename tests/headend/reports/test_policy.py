from dataclasses import replace
from decimal import Decimal

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import psnr_db
from rrvq_headend.reports import local_time, spans
from rrvq_headend.reports.policy import Policy, load_policy
from rrvq_headend.reports.reckoning.figures import Figures
from rrvq_headend.reports.reckoning.verdicts import judge
from rrvq_headend.reports.render.wording import rounded
from support.checkout import ROOT

EXAMPLE = ROOT / "docs" / "policy.toml"
PERFECT = Figures(100_000, *[0] * 9, 0, 0, 5, {}, {}, {})


def test_the_example_reads_alike_from_windows_and_states_the_defaults(tmp_path):
    (tmp_path / "a.toml").write_text(EXAMPLE.read_text(), "utf-16", newline="\r\n")
    policy, default = load_policy(tmp_path / "a.toml"), load_policy(None)
    assert policy == load_policy(EXAMPLE) and policy.penalty.fee == Decimal("49.90")
    assert policy.thresholds == default.thresholds
    assert policy.targets.model_copy(update={"psnr_db": (), "score": ()}) == default.targets


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("timezone = 'UTC'", "unknown key 'timezone': did you mean time_zone"),
        ("time_zone = 'Berlin'", "time_zone: there is no zone"),
        ("causes = ['weather']", r"causes\[1\]: .*'transmission'"),
        ("origins = ['headend']", r"origins\[1\]: .*'upstream'"),
        ("origins = []", "origins: .*at least 1"),
        ("targets = 1", "targets: .* a table"),
        ("[targets]", "targets: set at least one"),
        ("targets.availability_percent = 101", "targets.availability_percent: .*100"),
        ("targets.errored_percent = nan", "targets.errored_percent: .*finite"),
        ("thresholds.min_measured_s = true", "thresholds: min_measured_s cannot be true"),
        ("[penalty]\nfee = 1\ncurrency = '$'", "penalty.currency: write three letters"),
        ("targets.score = [{percentile = 5}]", r"targets.score\[1\].at_least: .*required"),
        ("maintenance = [{start = 02:00:00, end = 03:00:00}]", r"maintenance\[1\]: .*weekdays"),
        ("maintenance = [{start = 2027-01-02, end = 2027-01-01}]", "end must be after"),
        ("maintenance = [{start = 2, end = 3}]", r"maintenance\[1\].start: write a time"),
        ("[penalty]\nfee = '1,50'", "penalty.fee"),
    ],
)
def test_errors_name_the_key(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(RrvqError, match=cause):
        load_policy(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("change", "met", "credit"),
    [
        ({"unavailable_s": 100, "errored_s": 999}, True, "0.00"),
        ({"unavailable_s": 100, "errored_s": 1000}, False, "2.50"),
        ({"unavailable_s": 101}, False, "2.50"),
        ({"unavailable_s": 500}, False, "2.50"),
        ({"unavailable_s": 501}, False, "12.48"),
        ({"unavailable_s": 100_000}, False, "49.90"),
        ({"no_reference_s": 11_111, "maintenance_s": 10**6}, True, "0.00"),
        ({"no_reference_s": 11_111, "unmeasured_s": 1, "unavailable_s": 9999}, None, "None"),
        ({"measured_s": 59}, None, "None"),
        ({"measured_s": 60}, True, "0.00"),
        ({"measured_s": 90, "unmeasured_s": 10}, True, "0.00"),
        ({"severely_errored_s": 100}, True, "0.00"),
        ({"severely_errored_s": 100, "unavailable_s": 1}, False, "2.50"),
    ],
)
def test_verdicts_and_credits_are_exact_at_their_limits(change, met, credit):
    verdict = judge(replace(PERFECT, **change), Policy(penalty=load_policy(EXAMPLE).penalty))
    assert (verdict.met, str(verdict.credit)) == (met, credit)


def test_the_highest_tier_counts_in_any_order_and_half_a_cent_rounds_up():
    tiers = [{"credit_percent": 25}, {"credit_percent": 10}]
    policy = Policy(penalty={"fee": "0.50", "currency": "EUR", "tiers": tiers})
    assert judge(replace(PERFECT, unavailable_s=101), policy).credit == Decimal("0.13")


@pytest.mark.parametrize(
    ("mse", "score", "met"),
    [(65.025, 3.51, True), (65.0251, 3.51, False), (0, 3.5, False), (0, None, None)],
)
def test_percentiles_are_exact_at_their_limits(mse, score, met):
    limits = {"psnr_db": 30, "score": 3.51}
    policy = Policy(targets={key: [{"percentile": 1, "at_least": limits[key]}] for key in limits})
    figures = replace(PERFECT, psnr_percentiles_db={1: psnr_db(mse)}, score_percentiles={1: score})
    assert judge(figures, policy).met is met


def test_the_table_never_rounds_a_miss_into_a_hit():
    assert (rounded(99.89999, 3), rounded(1.00001, 4, up=True)) == ("99.899", "1.0001")
    assert rounded(100 * 0.999, 3) == "99.900"


@pytest.mark.parametrize(("day", "hours"), [("03-21", 1), ("03-28", 0), ("10-31", 2)])
def test_a_window_follows_the_clock_on_the_wall(day, hours):
    window = {"weekdays": ["sunday"], "start": "02:00", "end": "03:00", "channels": ["one"]}
    policy = Policy(time_zone="Europe/Berlin", maintenance=[window])
    start = local_time.parse_time(f"2027-{day}", policy.zone)
    for channel, expected_s in (("one", 3600 * hours), ("two", 0)):
        found = local_time.maintenance(policy, channel, start - 500_000, start + 500_000)
        assert spans.length_s(found) == expected_s
