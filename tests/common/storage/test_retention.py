# ruff: noqa: F811
from dataclasses import replace

import pytest
import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.storage import schema
from rrvq_common.storage.retention import Retention
from rrvq_common.storage.store import Thumbnail, open_store
from rrvq_common.storage.trimming import MIN_BYTES, Trimmed
from support.databases import store  # noqa: F401
from support.sample_seconds import T0, clean, damaged

DAY_S = 86_400


def days_in(store, table):
    with store.database.reading() as connection:
        return sorted(
            (start - T0) // DAY_S for start in connection.scalars(sa.select(table.c.start))
        )


def test_detail_expires_first_and_the_ledger_after_its_own_setting(store):
    for day in (0, 3, 6, 9):
        store.save("home", "one", [damaged(day * DAY_S)])
        store.save_thumbnail("one", T0 + day * DAY_S, b"jpeg")
    now_s = T0 + 10 * DAY_S
    assert store.expire(Retention(), now_s) == 0
    assert store.expire(Retention(detail_days=4), now_s) == 6
    assert days_in(store, schema.hours) == [0, 3, 6, 9]
    store.expire(Retention(detail_days=20, report_days=8), now_s)
    for table in (schema.details, schema.maps, schema.thumbnails):
        assert days_in(store, table) == [6, 9]
    for table in (schema.states, schema.faults, schema.hours):
        assert days_in(store, table) == [3, 6, 9]

    store.save("home", "one", [damaged(3 * DAY_S)])
    assert store.load_set_aside("home", "one") == []
    store.save("home", "one", [clean(3 * DAY_S)])
    assert store.load_set_aside("home", "one") == [clean(3 * DAY_S)]
    with pytest.raises(RrvqError, match="detail_days"):
        Retention(detail_days=0)


def test_the_nearest_thumbnail_is_found(store):
    for channel, start, jpeg in [
        ("a", 10, b"old"),
        ("a", 10, b"x"),
        ("a", 20, b"y"),
        ("b", 14, b"z"),
    ]:
        store.save_thumbnail(channel, start, jpeg)
    assert store.nearest_thumbnail("a", 15) == Thumbnail(10, b"x")
    assert store.nearest_thumbnail("a", 16) == Thumbnail(20, b"y")
    assert store.nearest_thumbnail("a", 30, within_s=9) is None


def test_trimming_gives_up_uploaded_results_then_maps_then_the_oldest(tmp_path, caplog):
    path = tmp_path / "home.db"
    sample = replace(damaged(0, shape=(36, 44)), metrics={"quantiser": 30})
    seconds = [replace(sample, start=T0 + offset) for offset in range(2400, 6000)]

    def trim(max_bytes):
        trimmed = store.trim(max_bytes)
        assert path.stat().st_size <= max_bytes
        return trimmed, [entry.message for entry in store.pending("home", 9999)]

    with open_store(f"sqlite:///{path}") as store:
        empty = path.stat().st_size
        assert empty < MIN_BYTES
        store.save("home", "one", seconds[:1800])
        store.save("home", "one", seconds[1800:], for_upload=True)
    with open_store(f"sqlite:///{path}") as store:
        size = path.stat().st_size
        assert trim(size)[0] == Trimmed() and len(store.load("home", "one")) == 3600

        trimmed, waiting = trim(size * 3 // 4)
        assert trimmed == Trimmed() and all(each.worst_map.levels for each in waiting)
        kept = store.load("home", "one")
        assert 1800 < len(kept) < 2700 and kept[0].start == T0 + 6000 - len(kept)

        trimmed, waiting = trim(size // 3)
        assert 0 < trimmed.stripped < 1800 == len(waiting) and trimmed.dropped == 0
        whole = [bool(each.metrics or each.worst_map.levels) for each in waiting]
        assert whole == [False] * trimmed.stripped + [True] * (1800 - trimmed.stripped)

        trimmed, waiting = trim(empty + 160_000)
        assert 0 < trimmed.dropped < 1800
        assert [each.start - T0 for each in waiting] == [*range(4200 + trimmed.dropped, 6000)]
        assert f"{trimmed.dropped} were dropped" in caplog.text


def test_a_full_disk_is_an_error_that_spoils_nothing(tmp_path):
    def allow_pages(count):
        with store.database.reading() as connection:
            connection.exec_driver_sql(f"PRAGMA max_page_count={count}")

    many = [damaged(offset) for offset in range(1, 200)]
    with open_store(f"sqlite:///{tmp_path}/home.db") as store:
        store.save("home", "one", [clean(0)], for_upload=True)
        allow_pages(1)
        with pytest.raises(RrvqError, match="disk is full"):
            store.save("home", "one", many, for_upload=True)
        assert store.load("home", "one") == [clean(0)] and len(store.pending("home", 999)) == 1
        allow_pages(10_000)
        store.save("home", "one", many, for_upload=True)
        assert len(store.load("home", "one")) == len(store.pending("home", 999)) == 200
        with store.database.reading() as connection:
            assert connection.exec_driver_sql("PRAGMA integrity_check").scalar() == "ok"
