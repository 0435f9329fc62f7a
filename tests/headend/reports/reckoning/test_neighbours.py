from dataclasses import replace

import pytest

from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import homes, records
from rrvq_common.storage.ledger import DAY_S, HOUR_S
from rrvq_common.storage.store import Upload, open_store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning import neighbours
from rrvq_headend.reports.reckoning.report import Selection, build_report
from support.lettered_seconds import spelt
from support.sample_seconds import T0

MONTH = Selection(T0, T0 + 31 * DAY_S)
# By day: each home's seconds, and how long after midnight they begin.
DAYS = {
    1: {"a": (0, "..ee"), "b": (0, "...e"), "c": (0, "..e."), "d": (0, "....")},
    # A shared outage that lasts far longer in one home.
    9: {"a": (0, "..N."), "b": (0, "..N."), "c": (0, ".." + "N" * 3000), "d": (0, "....")},
    # One that began long before is no part of it.
    12: {"a": (1500, "..N."), "b": (1500, "..N."), "c": (0, "N" * 1600), "d": (1500, "....")},
    # Dead air, of which no two homes saw the same part.
    20: {"a": (0, "AAA"), "b": (2 * HOUR_S, "AAA")},
    30: {"d": (0, ".e."), "spotless": (0, "...")},
}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with open_store(str(tmp_path_factory.mktemp("fleet") / "results.db")) as store:
        store.save_many(
            [
                Upload(name, "one", spelt(text, T0 + day * DAY_S + offset))
                for day, texts in DAYS.items()
                for name, (offset, text) in texts.items()
            ]
        )
        dead_air = range(T0 + 20 * DAY_S, T0 + 20 * DAY_S + 3 * HOUR_S)
        records.write(store.database, {"one": dict.fromkeys(dead_air, ChannelState.ABSENT)})
        homes.apply(store.database, [homes.Change(name, {"node": "7"}) for name in "abc"])
        yield store


@pytest.mark.parametrize("name", "abcd")
def test_one_homes_report_agrees_with_the_fleets(fleet, name):
    def facts(incident):
        return {key: it for key, it in vars(incident).items() if not key.startswith("worst")}

    whole, own = (
        build_report(fleet, Policy(), each, max_incidents=99)
        for each in (MONTH, replace(MONTH, receiver=name))
    )
    assert sorted(len(it.receivers) for it in whole.incidents) == [1, 1, 1, 1, 2, 3, 3]
    assert own.rows == tuple(row for row in whole.rows if row.receiver == name)
    expected = [facts(it) for it in whole.incidents if name in it.receivers]
    assert list(map(facts, own.incidents)) == expected


@pytest.mark.parametrize(
    ("asked", "most_s"),
    [
        ({"receiver": "spotless"}, 0),
        ({"receiver": "d"}, HOUR_S),
        ({"labels": {"node": [""]}}, HOUR_S),
    ],
)
def test_other_homes_are_read_only_around_an_incident(fleet, monkeypatch, asked, most_s):
    periods, read_homes = [], neighbours.read_homes

    def noted(connection, feeds, policy, period, open_time):
        periods.append(period)
        return read_homes(connection, feeds, policy, period, open_time)

    monkeypatch.setattr(neighbours, "read_homes", noted)
    build_report(fleet, Policy(), replace(MONTH, **asked))
    assert most_s / 2 <= sum(end - start for start, end in periods) <= most_s
