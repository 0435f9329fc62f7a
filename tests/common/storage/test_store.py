# ruff: noqa: F811
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import fingerprint
from rrvq_common.results.second import Estimate
from rrvq_common.storage import schema
from rrvq_common.storage.store import open_store
from support.databases import database_url, store  # noqa: F401
from support.sample_seconds import T0, clean, damaged, unmeasured


def prints(seconds):
    return [fingerprint(second) for second in seconds]


def test_migrations_build_the_schema(store):
    with store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_seconds_are_kept_once_and_apart_from_other_feeds(database_url):
    seconds = [clean(0), damaged(1), unmeasured(2)]
    for _ in range(2):
        with open_store(database_url) as store:
            store.save("Küche'; --", "one", seconds[::-1] + seconds)
            store.save("Küche'; --", "two", [clean(1)])
    with open_store(database_url) as store:
        assert prints(store.load("Küche'; --", "one")) == prints(seconds)
        assert prints(store.load("Küche'; --", "one", T0 + 1, T0 + 2)) == prints(seconds[1:2])
        assert store.load_set_aside("Küche'; --", "one") == []
        assert store.load("other", "one") == []


def test_the_same_result_wins_in_any_order_and_none_is_lost(store):
    results = [damaged(0), clean(0), unmeasured(0, frames=5), unmeasured(0)]
    for index, order in enumerate(permutations(results)):
        for second in order:
            store.save("home", str(index), [second])
        store.save("home", str(index), order)
        assert prints(store.load("home", str(index))) == prints(results[:1])
        aside = store.load_set_aside("home", str(index))
        assert sorted(prints(aside)) == sorted(prints(results[1:]))


def test_a_map_leaves_with_the_result_that_is_set_aside(store, caplog):
    store.save("home", "one", [replace(damaged(0), unmeasured_frames=1)])
    store.save("home", "one", [clean(0)])
    assert store.load("home", "one") == [clean(0)]
    assert store.load_set_aside("home", "one")[0].worst_map.frame == 3
    assert "set aside" in caplog.text


def test_numpy_scalars_are_stored_as_numbers(store):
    second = replace(clean(0), frames=np.int64(25), estimate=Estimate(np.float32(0.5)))
    store.save("home", "one", [second], for_upload=True)
    assert store.load("home", "one") == [second]


def test_a_bad_second_stores_nothing(store):
    with pytest.raises(RrvqError):
        store.save("home", "one", [clean(0), replace(clean(1), frames=-1)])
    assert store.load("home", "one") == []


def test_several_stores_create_and_fill_one_database(database_url):
    seconds = [clean(offset) for offset in range(600)]

    def fill(step):
        with open_store(database_url) as store:
            store.save("home", "one", seconds[::step])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fill, [1, 2, 3, 1]))
    with open_store(database_url) as store:
        assert store.load("home", "one") == seconds


def test_threads_share_a_database_in_memory():
    with open_store("sqlite://") as store, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda offset: store.save("home", "one", [clean(offset)]), range(20)))
        assert len(store.load("home", "one")) == 20


def test_a_late_acknowledgement_spares_newer_entries(store):
    store.save("home", "one", [clean(0)], for_upload=True)
    first = store.pending("home", 10)
    store.acknowledge(first)
    store.save("home", "one", [clean(1)], for_upload=True)
    store.acknowledge(first)
    assert [entry.message.start for entry in store.pending("home", 10)] == [T0 + 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sqlite:results.db", "not valid"),
        ("postgresql://me:secret@localhost:port/db", "not valid"),
        ("postgresql://me:a@secret@localhost/db", "%40"),
        ("nosuch://me:secret@localhost/db", "nosuch is not supported"),
        ("postgresql://me:secret@/db?host={tmp}&password=secret", "cannot use the database"),
        ("sqlite://results.db", "three slashes"),
        ("sqlite:///{tmp}", "is a folder"),
        ("sqlite:///{tmp}/absent/results.db", "no folder"),
        ("sqlite:///{tmp}/text", "not a database"),
        ("sqlite:///{tmp}/dangling", "unable to open"),
        ("sqlite:///{tmp}/new.db?timeout=soon", "URL is wrong"),
    ],
)
def test_unusable_databases_give_one_line_without_the_password(tmp_path, text, cause):
    (tmp_path / "text").write_text("words " * 100)
    (tmp_path / "dangling").symlink_to(tmp_path / "absent" / "results.db")
    with pytest.raises(RrvqError, match=cause) as raised:
        open_store(text.format(tmp=tmp_path))
    assert "secret" not in str(raised.value) and "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("UPDATE alembic_version SET version_num = '9999'", "newer version"),
        ("DROP TABLE alembic_version", "not one of rrvq's"),
    ],
)
def test_other_schemas_are_refused(tmp_path, change, cause):
    path = tmp_path / "other.db"
    open_store(f"sqlite:///{path}").close()
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(change)
    with pytest.raises(RrvqError, match=cause):
        open_store(f"sqlite:///{path}", create=False)
