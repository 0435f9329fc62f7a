# ruff: noqa: F811
from dataclasses import replace

import pytest

from rrvq_common.results.alarm import Alarm, Kind
from rrvq_common.storage import alarms, erasure, homes, schema, tokens
from support import every_table
from support.databases import store  # noqa: F401
from support.sample_seconds import T0, clean, damaged


def test_every_row_of_the_home_goes_and_no_other(store):
    for number, name in ((1, "kept"), (2, "gone")):
        before = every_table.contents(store.database)
        every_table.fill(store.database, number, name)
    with store.database.writing() as connection:
        connection.execute(schema.alarms.update().values(kind="channel_down", labels="{}"))
    filled = every_table.contents(store.database)
    erasure.erase(store.database, "gone", T0)
    after = every_table.contents(store.database)
    emptied = {name for name in after if after[name] != filled[name]}
    assert emptied >= {"feeds", "evidence_parts", "turns", "labels", "alarm_feeds", "live_homes"}
    assert all(after[name] == before[name] for name in emptied)
    assert "gone" not in repr(after)


def test_its_token_stops_working_and_an_upload_starts_a_new_home(store):
    token, _ = tokens.issue(store, "gone"), tokens.issue(store, "kept")
    store.save("gone", "one", [damaged(0), damaged(3 * 86_400)])
    homes.apply(store.database, [homes.Change("gone", {"region": "north"})])
    edition = tokens.edition(store)
    erasure.erase(store.database, "gone", T0)
    assert tokens.check(store, token) is None and tokens.edition(store) != edition
    assert [holder.name for holder in tokens.holders(store)] == ["kept"]
    assert "gone" not in repr(every_table.contents(store.database))
    store.save("gone", "one", [clean(5)])
    assert [second.start for second in store.load("gone", "one")] == [T0 + 5]
    with store.database.reading() as connection:
        assert homes.read(connection) == {}


def test_its_own_alarms_go_or_clear_and_shared_ones_stay(store):
    own = Alarm(kind=Kind.QUIET, channel="one", started=1, raised=2, feeds={("gone", "one"): None})
    shared = replace(own, feeds={("gone", "one"): None, ("kept", "one"): None})
    with alarms.changing(store.database) as connection:
        down = replace(own, kind=Kind.CHANNEL_DOWN)
        alarms.save(connection, [replace(own, cleared=3), own, shared, down])
    erasure.erase(store.database, "gone", T0)
    with store.database.reading() as connection:
        left = alarms.read(connection, cleared_since=0)
        last = connection.execute(schema.notices.select().order_by("id")).all()[-1]
    found = {alarm.id: (alarm.receivers, alarm.cleared) for alarm in left}
    assert found == {2: ([], T0), 3: (["kept"], None), 4: ([], None)}
    assert (last.alarm_id, last.state) == (2, "cleared")


def test_an_interruption_leaves_the_figures_whole(store, monkeypatch):
    store.save("gone", "one", [damaged(0), damaged(3 * 86_400)])
    before, rows_of = every_table.contents(store.database), erasure._rows_of

    def interrupted(*arguments):
        yield from rows_of(*arguments)[:-1]
        raise KeyboardInterrupt

    monkeypatch.setattr(erasure, "_rows_of", interrupted)
    with pytest.raises(KeyboardInterrupt):
        erasure.erase(store.database, "gone", T0)
    after = every_table.contents(store.database)
    assert {name for name in after if after[name] != before[name]} == {"details", "maps"}
