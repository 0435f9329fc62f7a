# ruff: noqa: F811
import itertools
import random

import pytest

from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import records
from rrvq_common.storage.store import Upload, open_store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.incident_search import incident_at
from rrvq_headend.reports.reckoning.report import Selection, build_report
from support.databases import shared_store  # noqa: F401
from support.lettered_seconds import spelt
from support.sample_seconds import T0

NUMBERS = itertools.count()
STATES = {".": ChannelState.WHOLE, "u": ChannelState.DAMAGED, "A": ChannelState.ABSENT}
CALM = "." * 80


def channel(store, homes, record=""):
    """Store each home's text, and the channel's record, from T0."""
    name = f"channel {next(NUMBERS)}"
    records.write(store.database, {name: {at: STATES[k] for at, k in enumerate(record, T0)}})
    store.save_many([Upload(home, name, spelt(text, T0)) for home, text in homes.items()])
    return name


def lagging(text, delay_s):
    return "." * delay_s + text[max(0, -delay_s) :]


def incidents(store, name, **terms):
    report = build_report(store, Policy(**terms), Selection(channel=name), max_incidents=99)
    return sorted(
        (it.start - T0, it.origin, "".join(sorted(it.receivers)), it.bad_s)
        for it in report.incidents
    )


@pytest.mark.parametrize(
    "terms", [{}, {"origins": ["upstream"]}, {"causes": ["transmission"]}], ids=str
)
def test_one_event_is_one_incident_at_any_delay_and_under_any_policy(shared_store, terms):
    record = CALM + "uuu" + CALM
    homes = {"a": lagging(record, -10), "b": record, "c": lagging(record, 60), "d": CALM + "e"}
    assert incidents(shared_store, channel(shared_store, homes, record), **terms) == [
        (70, "upstream", "abc", 9),
        (80, "delivery", "d", 1),
    ]


def test_events_stay_apart_although_a_late_home_sees_the_first_after_the_second():
    chance = random.Random(1)
    with open_store("sqlite://") as store:
        for _ in range(25):
            lengths = [chance.randint(1, 12) for _ in range(chance.randint(2, 5))]
            events = (chance.choice("uA") * it + "." * chance.randint(10, 70) for it in lengths)
            record = "." * chance.randint(700, 900) + "".join(events) + CALM
            homes = {name: lagging(record, chance.randint(-10, 60)) for name in "abcd"}
            found = incidents(store, channel(store, homes, record))
            assert [each[2:] for each in found] == [("abcd", 4 * it) for it in lengths]


def test_a_home_that_saw_only_the_first_event_is_placed_by_its_clean_seconds(shared_store):
    record = CALM + "AAA" + "." * 27 + "AAA" + CALM
    homes = {"a": record, "b": lagging(record, 40)[:130]}
    found = incidents(shared_store, channel(shared_store, homes, record))
    assert found == [(80, "upstream", "ab", 6), (110, "upstream", "a", 3)]


def test_a_home_that_restarts_in_dead_air_has_one_incident(shared_store):
    record = CALM + "A" * 60 + CALM
    name = channel(shared_store, {"a": CALM + "A" * 10 + " " * 40 + "A" * 10 + CALM}, record)
    report = build_report(shared_store, Policy(), Selection(channel=name))
    ((row,), (incident,)) = report.rows, report.incidents
    assert (row.incidents, row.upstream_incidents, row.shared_incidents) == (1, 1, 0)
    assert (incident.receivers, incident.duration_s, incident.bad_s) == (("a",), 60, 20)


def test_without_a_record_runs_that_overlap_are_one(shared_store):
    text = CALM + "u" * 5 + "." * 10 + "u" + CALM
    homes = {"a": text, "b": lagging(text, 1), "c": lagging(text, 5)}
    assert incidents(shared_store, channel(shared_store, homes)) == [
        (80, "upstream", "abc", 15),
        (95, "upstream", "ab", 2),
        (100, "upstream", "c", 1),
    ]


def test_a_second_leads_to_the_incident_of_its_own_origin(shared_store):
    name = channel(shared_store, {"a": CALM + "eueu" + CALM})
    found = [incident_at(shared_store, Policy(), "a", name, T0 + at) for at in range(80, 84)]
    assert [each.origin for each in found] == ["delivery", "upstream"] * 2
