from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_headend.reports import local_time
from rrvq_headend.reports.local_time import parse_period, parse_time
from rrvq_headend.reports.periods import named_days
from rrvq_headend.reports.policy import Maintenance, Policy

BERLIN = ZoneInfo("Europe/Berlin")


def unix(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("name", "first", "following"),
    [
        ("today", "2027-01-01", "2027-01-02"),
        ("Yesterday", "2026-12-31", "2027-01-01"),
        ("last week", "2026-12-21", "2026-12-28"),
        ("this-month", "2027-01-01", "2027-02-01"),
        ("last-month", "2026-12-01", "2027-01-01"),
        ("last_quarter", "2026-10-01", "2027-01-01"),
        ("2026", "2026-01-01", "2027-01-01"),
        ("2028/2", "2028-02-01", "2028-03-01"),
        ("2026-Q2", "2026-04-01", "2026-07-01"),
        ("2026-W53", "2026-12-28", "2027-01-04"),
        ("2026/12/21", "2026-12-21", "2026-12-22"),
    ],
)
def test_a_name_gives_its_days(name, first, following):
    assert tuple(map(str, named_days(name, date(2027, 1, 1)))) == (first, following)


@given(
    st.dates(date(1900, 1, 1), date(9000, 1, 1)),
    st.sampled_from(["week", "month", "quarter", "year"]),
)
def test_the_last_period_ends_where_this_one_begins(today, unit):
    last, this = (named_days(f"{which}-{unit}", today) for which in ("last", "this"))
    assert last[0] < last[1] == this[0] <= today < this[1] <= today + timedelta(366)


@given(st.from_regex(r"\A[0-9]{4}([-/]?[QW]?[0-9]{1,2}){0,2}\Z"))
def test_any_name_is_a_period_or_is_refused(name):
    with suppress(RrvqError):
        start, end = parse_period(None, None, name, BERLIN)
        assert parse_time(name, BERLIN) == start <= end


def test_a_period_follows_the_zones_clock():
    march = unix("2027-03-01T00:00+01:00"), unix("2027-04-01T00:00+02:00")
    assert parse_period(None, None, "2027-03", BERLIN) == march
    assert parse_period("2027-03", "2027/4/1", None, BERLIN) == march


def test_yesterday_is_the_zones_own(monkeypatch):
    class Late(datetime):
        @classmethod
        def now(cls, zone):
            return datetime(2026, 12, 31, 23, 30, tzinfo=UTC).astimezone(zone)

    monkeypatch.setattr(local_time, "datetime", Late)
    assert parse_time("yesterday", BERLIN) == unix("2026-12-31T00:00+01:00")
    assert parse_time("yesterday", ZoneInfo("UTC")) == unix("2026-12-30T00:00Z")


@pytest.mark.parametrize(
    ("start", "name", "words"),
    [
        (None, "2026-13", "is not a period"),
        (None, "last-mnth", "did you mean 'last-month'"),
        ("2026-12-01", "2026-12", "either"),
    ],
)
def test_a_wrong_period_is_refused(start, name, words):
    with pytest.raises(RrvqError, match=words):
        parse_period(start, None, name, BERLIN)


def test_a_policys_dates_may_have_slashes():
    window = Maintenance(start="2026/12/21", end="2026/12/21 02:00")
    assert (str(window.start), str(window.end)) == ("2026-12-21 00:00:00", "2026-12-21 02:00:00")


def test_a_policys_words_take_any_case():
    window = {"start": "02:00", "end": "03:00", "weekdays": ["Monday"]}
    policy = Policy(causes=["Freeze"], maintenance=[window])
    assert (policy.causes, policy.maintenance[0].weekdays) == (("freeze",), ("monday",))
