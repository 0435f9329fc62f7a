# ruff: noqa: F811
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sa

from rrvq_common.results.second import Cause, Unsettled
from rrvq_common.results.settlement import ChannelState, Record
from rrvq_common.storage import bulk, feeds, ledger, records, schema
from rrvq_common.storage.retention import Retention
from rrvq_common.storage.store import Upload, open_store
from support.databases import database_url, new_url, store  # noqa: F401
from support.processes import TIMEOUT_S
from support.sample_seconds import T0, clean, unmeasured

WHOLE, ABSENT = ChannelState.WHOLE, ChannelState.ABSENT
LETTERS = {ledger.NO_REFERENCE: "?", ledger.CLEAN: ".", ledger.ERRORED: "e", ledger.UPSTREAM: "u"}
DAY_S = 86_400


def dark(offset, delay_s=0):
    seen = Unsettled(
        dark_frames=25, channel_time=None if delay_s is None else T0 + offset - delay_s
    )
    return replace(unmeasured(offset), cause=Cause.NO_SIGNAL, score=1, unsettled=seen)


def whole(offset):
    return replace(unmeasured(offset), unsettled=Unsettled(25, channel_time=T0 + offset))


def upload(store, *seconds, channel="one"):
    store.save_many([Upload("home", channel, seconds, to_settle=True)])


def write(store, offsets, state=WHOLE, channel="one"):
    records.write(store.database, {channel: {T0 + at: state for at in offsets}})


def settle(store, now_s=T0):
    return records.settle_due(store.database, now_s)


def kinds(store, channel="one"):
    """A letter for each stored second, once the ledger's three tables are seen to agree."""
    with store.database.reading() as connection:
        feed_id = feeds.find(connection, "home", channel)
        states, faults, hours = (
            connection.execute(it.select().filter_by(feed_id=feed_id).order_by("start")).all()
            for it in (schema.states, schema.faults, schema.hours)
        )
    found = np.concatenate([ledger.unpack_states(row.data) for row in states])
    found = found[found > 0]
    bad = np.frombuffer(b"".join(row.data for row in faults), ledger.FAULT)["state"]
    assert bad.tolist() == found[ledger.kind_of(found) >= ledger.ERRORED].tolist()
    pairs = ledger.unpack_pairs([row.histogram for row in hours])
    assert sorted(np.repeat(*pairs.T)) == sorted(found)
    return "".join(LETTERS[kind] for kind in ledger.kind_of(found).tolist())


def rows(store, table):
    with store.database.reading() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


def read(store, start, end, channel="one"):
    with store.database.reading() as connection:
        return records.read(connection, channel, T0 + start, T0 + end)


def test_a_record_reads_back_across_rows_and_keeps_what_came_first(store):
    write(store, [-2, -1, 1])
    write(store, [1, 2], ABSENT)
    write(store, range(9), ABSENT, "two")
    assert read(store, -3, 99) == Record(T0 - 3, bytes([0, 3, 3, 0, 3, 6]), T0 - 2)
    assert read(store, 1, 2).states == bytes([3]) and read(store, 5, 9).states == b""
    assert read(store, 0, 9, "three") == Record(T0, b"", None)


def test_seconds_in_which_the_headend_did_not_run_do_not_lengthen_the_record(store):
    write(store, [5])
    write(store, [-1000, 1000], ChannelState.NOT_RUN)
    assert read(store, 5, 2000) == Record(T0 + 5, bytes([WHOLE]), T0 + 5)


def test_seconds_are_settled_once_and_what_the_home_sent_is_kept(store):
    write(store, range(-20, 20))
    write(store, range(20, 40), ABSENT)
    sent = [dark(-1), whole(0), clean(1), dark(30), dark(31, delay_s=25)]
    upload(store, *sent)
    assert kinds(store) == "??.??"
    assert (settle(store), settle(store), kinds(store)) == (4, 0, "e..ue")
    upload(store, *sent, *sent)
    assert kinds(store) == "e..ue"
    settle(store)
    assert (kinds(store), rows(store, schema.unsettled)) == ("e..ue", 0)
    assert store.load("home", "one") == sent and store.load_set_aside("home", "one") == []


def test_the_order_of_uploads_records_and_settling_plays_no_part(store):
    steps = (
        lambda name: upload(store, dark(0), whole(1), channel=name),
        lambda name: upload(store, dark(30), dark(0), channel=name),
        lambda name: write(store, range(-9, 20), WHOLE, name),
        lambda name: write(store, range(20, 40), ABSENT, name),
    )
    for number, order in enumerate(itertools.permutations(steps)):
        # A headend writes its record in order of time.
        if order.index(steps[2]) < order.index(steps[3]):
            for step in order:
                step(str(number))
                settle(store)
            assert kinds(store, str(number)) == "e.u"


@pytest.mark.parametrize(
    ("rival", "kind"), [(clean(0), "."), (whole(0), None), (dark(0, delay_s=-10), None)]
)
def test_of_two_results_for_a_second_the_same_one_is_settled_in_any_order(store, rival, kind):
    for name, order in (("a", (dark(0), rival)), ("b", (rival, dark(0)))):
        write(store, range(-9, 5), WHOLE, name)
        for second in order:
            upload(store, second, channel=name)
            settle(store)
        write(store, range(5, 20), ABSENT, name)
        settle(store)
        assert len(store.load_set_aside("home", name)) == 1
    assert kinds(store, "a") == kinds(store, "b") == (kind or kinds(store, "a")) != "?"
    assert rows(store, schema.unsettled) == 0


def test_a_second_waits_for_the_record_through_a_restart(database_url):
    with open_store(database_url) as store:
        upload(store, dark(0))
        write(store, range(-9, 2))
        write(store, range(-9, 99), channel="two")
        assert (settle(store), kinds(store)) == (0, "?")
    with open_store(database_url) as store:
        write(store, [2])
        assert (settle(store), kinds(store)) == (1, "e")


def test_where_the_headend_was_down_a_second_stays_without_reference(store):
    upload(store, dark(0), dark(20), whole(21), dark(40))
    write(store, [*range(-9, 10), *range(30, 50)])
    assert (settle(store), kinds(store), rows(store, schema.unsettled)) == (4, "e??e", 0)


def test_an_unknown_delay_waits_for_the_longest_lead(store):
    upload(store, dark(0, None), dark(100, None))
    write(store, range(-99, 12))
    assert settle(store) == 0
    write(store, [50], ABSENT)
    write(store, range(12, 113))
    assert (settle(store), kinds(store)) == (2, "e?")


def test_a_channel_without_a_record_is_given_up(store):
    upload(store, dark(0))
    assert settle(store, T0 + records.GIVE_UP_S) == 0
    assert (settle(store, T0 + records.GIVE_UP_S + 9), kinds(store)) == (1, "?")
    assert rows(store, schema.unsettled) == 0


def test_a_receivers_own_store_settles_nothing(store):
    store.save("home", "one", [dark(0)])
    assert rows(store, schema.unsettled) == 0


def test_frames_that_a_home_counts_twice_do_not_hold_up_the_others(store):
    write(store, range(-9, 9), ABSENT)
    upload(store, replace(dark(0), upstream_frames=25), dark(1))
    assert (settle(store), kinds(store)) == (2, "uu")


def test_several_headends_settle_a_long_backlog_together(store, monkeypatch):
    monkeypatch.setattr(records, "_SECONDS_AT_ONCE", 50)
    write(store, range(-200, 200))
    upload(store, *map(dark, range(-150, 150)))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(settle, [store] * 3))
    assert (kinds(store), rows(store, schema.unsettled)) == ("e" * 300, 0)


def test_two_headends_that_begin_one_row_keep_each_others_seconds(tmp_path, monkeypatch):
    put, others = bulk.put, []
    waiting = sa.text("SELECT count(*) FROM pg_locks WHERE NOT granted")

    def put_after_the_other_has_begun(connection, table, rows):
        if not others:
            others.append(None)
            others[0] = pool.submit(write, store, [1], ABSENT)
            deadline = time.monotonic() + TIMEOUT_S
            while not (others[0].done() or connection.scalar(waiting)):
                assert time.monotonic() < deadline
                time.sleep(0.005)
        put(connection, table, rows)

    monkeypatch.setattr(bulk, "put", put_after_the_other_has_begun)
    with open_store(new_url("postgresql", tmp_path)) as store, ThreadPoolExecutor(1) as pool:
        write(store, [0])
        others[0].result()
        with store.database.reading() as connection:
            assert records.read(connection, "one", T0, T0 + 9).states == bytes([WHOLE, ABSENT])


def test_a_verdict_outlasts_its_detail_and_the_record_expires_with_the_ledger(store):
    write(store, range(-9, 9))
    upload(store, dark(0), dark(20))
    settle(store)
    store.expire(Retention(detail_days=1), T0 + 2 * DAY_S)
    upload(store, dark(0))
    settle(store)
    assert (kinds(store), rows(store, schema.records)) == ("e?", 2)
    assert store.load_set_aside("home", "one") == []
    store.expire(Retention(report_days=1), T0 + 2 * DAY_S)
    assert rows(store, schema.records) == rows(store, schema.unsettled) == 0
