# ruff: noqa: F811
import itertools
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import sqlalchemy as sa
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import encode_second
from rrvq_common.storage import clashes, feeds, schema
from rrvq_common.storage.store import Upload, open_store
from support.databases import postgres, shared_store  # noqa: F401
from support.sample_seconds import T0, clean, damaged, unmeasured

NUMBERS = itertools.count()


def full(second):
    metrics = {"quantiser": 20 + second.start % 7 / 4, "unknown_99": second.start % 300}
    return replace(second, score=1 + second.start % 400 / 100, metrics=metrics)


def ledger_rows(store, receiver):
    with store.database.reading() as connection:
        feed_id = feeds.find(connection, receiver, "one")
        return [
            sorted(row[1:] for row in connection.execute(t.select().where(t.c.feed_id == feed_id)))
            for t in (*schema.LEDGER, schema.maps)
        ]


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([0, -T0]))
def test_any_order_and_any_repeats_store_the_same(shared_store, seed, shift):
    chance = random.Random(seed)
    kinds = [clean, clean, damaged, unmeasured]
    offsets = [*range(130), *chance.choices(range(130), k=20)]
    results = [chance.choice(kinds)(offset) for offset in offsets]
    results = [full(replace(each, start=each.start + shift - 65)) for each in results]
    at_once, in_pieces = (f"home {next(NUMBERS)}" for _ in range(2))
    shared_store.save(at_once, "one", results)
    shuffled = chance.sample(results * 2, 300)
    for first in range(0, 300, 50):
        halves = shuffled[first : first + 20], shuffled[first + 20 : first + 50]
        shared_store.save_many([Upload(in_pieces, "one", half) for half in halves])
    best = {each.start: each for each in sorted(map(encode_second, results), key=clashes.rank)}
    expected = [best[start] for start in sorted(best)]
    for name in (at_once, in_pieces):
        assert list(map(encode_second, shared_store.load(name, "one"))) == expected
        (latest,) = (each for each in shared_store.latest() if each.receiver == name)
        assert encode_second(latest.second) == expected[-1]
    assert ledger_rows(shared_store, at_once) == ledger_rows(shared_store, in_pieces)


def test_a_minute_sent_in_pieces_ends_as_one_small_row(shared_store):
    for first in range(0, 60, 5):
        shared_store.save("packed", "one", [full(clean(first + each)) for each in range(5)])
    with shared_store.database.reading() as connection:
        mine = schema.details.c.feed_id == feeds.find(connection, "packed", "one")
        (row,) = connection.execute(schema.details.select().where(mine))
    assert len(row.data) < 60 * 10


def test_a_stripped_copy_is_the_same_result(shared_store):
    whole = full(damaged(0))
    bare = replace(whole, worst_map=None, metrics={})
    for name, order in (("bare first", [bare, whole]), ("whole first", [whole, bare])):
        for second in order:
            shared_store.save(name, "one", [second])
        assert list(map(encode_second, shared_store.load(name, "one"))) == [encode_second(whole)]
        assert shared_store.load_set_aside(name, "one") == []


def test_headends_migrate_and_write_the_same_feeds_at_once():
    url = postgres().new_database()

    def headend(number):
        chance = random.Random(number)
        with open_store(url) as store:
            for turn in range(8):
                homes = chance.sample(range(4 * turn + 4), 4 * turn + 4)
                seconds = [clean(4 * turn + number), damaged(100 + turn)]
                store.save_many([Upload(f"home {home}", "one", seconds) for home in homes])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(headend, range(4)))
    with open_store(url) as store:
        starts = [second.start - T0 for second in store.load("home 0", "one")]
        assert starts == [*range(32), *range(100, 108)]
        assert len(store.latest()) == 32


def test_a_restarted_database_needs_no_restart_of_ours():
    with open_store(postgres().new_database()) as store:
        store.save("home", "one", [clean(0)])
        postgres().stop()
        try:
            with pytest.raises(RrvqError, match="cannot use the database"):
                store.save("home", "one", [clean(1)])
        finally:
            postgres().start()
        store.save("home", "one", [clean(1)])
        assert store.load("home", "one") == [clean(0), clean(1)]


def test_statements_time_out_and_the_url_can_say_when():
    url = postgres().new_database()
    with open_store(url) as store, store.database.reading() as connection:
        assert connection.scalar(sa.text("SHOW statement_timeout")) == "30s"
    with open_store(f"{url}&options=-c%20statement_timeout%3D77s") as store:
        with store.database.reading() as connection:
            assert connection.scalar(sa.text("SHOW statement_timeout")) == "77s"
        with (
            pytest.raises(RrvqError, match="statement timeout"),
            store.database.reading() as connection,
        ):
            # Shortened for this statement alone: a slow machine would miss it in the others too.
            connection.execute(sa.text("SET LOCAL statement_timeout = 10"))
            connection.execute(sa.text("SELECT pg_sleep(20)"))


def test_a_missing_driver_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(RrvqError, match=r"rrvq\[postgres\]") as raised:
        open_store("postgresql://me:secret@localhost/db")
    assert "secret" not in str(raised.value)
