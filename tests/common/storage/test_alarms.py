from dataclasses import replace

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.results.alarm import Alarm, Kind
from rrvq_common.storage import alarms
from rrvq_common.storage.retention import Retention
from support.databases import store  # noqa: F401

NOW = 1_800_000_000
DOWN = Alarm(kind=Kind.CHANNEL_DOWN, channel="one", started=NOW - 9, raised=NOW)
DARK = replace(
    DOWN,
    kind=Kind.NO_SIGNAL,
    labels={"region": "nörth'"},
    feeds={("a", "one"): None, ("<b>", "two"): None},
)


def save(store, *changed):  # noqa: F811
    with alarms.changing(store.database) as connection:
        return alarms.save(connection, changed)


def read(store, **wanted):  # noqa: F811
    with store.database.reading() as connection:
        return alarms.read(connection, **wanted)


def test_alarms_come_back_as_they_were_saved_and_the_open_ones_first(store):  # noqa: F811
    down, dark = save(store, DOWN, DARK)
    assert read(store) == [dark, down]
    assert dark.summary == "2 homes with region=nörth' have no signal on one, two"
    assert read(store, channel="two") == read(store, receiver="a") == [dark]
    [dark] = save(store, replace(dark, cleared=NOW + 5, feeds=dict.fromkeys(dark.feeds, NOW + 5)))
    assert read(store) == read(store, cleared_since=NOW + 6) == [down]
    assert read(store, cleared_since=NOW + 5, channel="one") == [down, dark]
    assert read(store, cleared_since=0, limit=1) == [down]


def test_the_first_acknowledgement_stays_and_an_unknown_id_changes_nothing(store):  # noqa: F811
    [down] = save(store, DOWN)
    for unknown in (7, 10**30):
        with pytest.raises(RrvqError, match=f"there is no alarm {unknown}"):
            alarms.acknowledge(store.database, [down.id, unknown], "nobody", NOW)
    alarms.acknowledge(store.database, [down.id], "ann", NOW + 1)
    save(store, down)
    [again] = alarms.acknowledge(store.database, [down.id], "bob", NOW + 2)
    assert (again.acknowledged, again.acknowledged_by) == (NOW + 1, "ann")
    with store.database.reading() as connection:
        assert alarms.count_open(connection) == {(Kind.CHANNEL_DOWN, True): 1}


def test_cleared_alarms_expire_and_no_id_is_used_twice(store):  # noqa: F811
    save(store, DOWN, replace(DARK, cleared=NOW), replace(DARK, cleared=NOW))
    store.expire(Retention(report_days=1), NOW + 2 * 86_400)
    assert [alarm.id for alarm in read(store, cleared_since=0)] == [1, 3]
    assert save(store, DOWN)[0].id == 4
