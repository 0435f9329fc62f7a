import hashlib
import re
from dataclasses import replace

import pytest
import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Cause, Second
from rrvq_common.storage import evidence, schema
from rrvq_common.storage.evidence import Item, Kind
from rrvq_common.storage.retention import Retention
from support.databases import store  # noqa: F401

START, LIMIT = 1_800_000_000, 1_000_000


def item_of(data, receiver="home", start=START, kind=Kind.CLIP):
    digest = hashlib.sha256(data).hexdigest()
    return Item(receiver, "one", kind, start, start + 10, len(data), digest)


def add_feeds(store, *receivers):  # noqa: F811
    for receiver in receivers:
        store.save(receiver, "one", [Second(START, 25, 0, 0, 25, None, 0, 0, Cause.NONE)])


def test_an_item_shows_once_it_is_whole_and_expires_with_the_detail(store):  # noqa: F811
    item = item_of(b"abcdef")
    with pytest.raises(evidence.NoResults):
        evidence.add_part(store, item, 0, b"abc", LIMIT)
    add_feeds(store, "home")
    assert evidence.add_part(store, item, 0, b"abc", LIMIT) == 3
    with pytest.raises(evidence.Corrupt):
        evidence.add_part(store, item, 3, b"xyz", LIMIT)
    assert evidence.add_part(store, item, 3, b"def", LIMIT) == 0
    assert [evidence.add_part(store, item, 0, b"abc", LIMIT) for _ in range(2)] == [3, 3]
    assert evidence.find(store, "home", "one", Kind.CLIP, START) is None
    assert evidence.add_part(store, item, 3, b"def", LIMIT) == 6
    assert evidence.add_part(store, item_of(b"another"), 0, b"another", LIMIT) == 7
    assert b"".join(evidence.read(store, item)) == b"abcdef"

    assert evidence.clips(store, "one", ["home", "other"], START + 9, START + 20) == [item]
    assert evidence.clips(store, "one", ["home"], START + 10, START + 20) == []
    assert evidence.clips(store, "one", ["other"], START, START + 20) == []

    store.expire(Retention(detail_days=1), START + 2 * 86_400)
    with store.database.reading() as connection:
        for table in (schema.evidence, schema.evidence_parts):
            assert connection.scalar(sa.select(sa.func.count()).select_from(table)) == 0
    with pytest.raises(RrvqError, match="no longer stored"):
        list(evidence.read(store, item))


def test_the_home_that_holds_most_gives_up_its_oldest_clips(store):  # noqa: F811
    add_feeds(store, "quiet", "busy")
    data = bytes(200_000)
    still = item_of(b"jpeg", "busy", kind=Kind.PICTURE)
    evidence.add_part(store, still, 0, b"jpeg", LIMIT)
    for receiver, start in [("quiet", START), *(("busy", START + n) for n in range(1, 7))]:
        evidence.add_part(store, item_of(data, receiver, start), 0, data, LIMIT)
    kept = evidence.clips(store, "one", ["quiet", "busy"], START, START + 60)
    assert [(each.receiver, each.start - START) for each in kept] == [
        ("quiet", 0),
        *(("busy", n) for n in (4, 5, 6)),
    ]
    assert evidence.picture(store, "busy", "one", START, START + 9, near=START + 5) == still
    assert evidence.picture(store, "busy", "one", START + 1, START + 9, near=START + 5) is None


def test_a_file_name_holds_nothing_that_a_header_or_a_path_would_read():
    item = replace(item_of(b"x"), receiver='../a"\r\nb', channel="Één HD")
    assert re.fullmatch(r"20270115T080000Z-_a_b_\w{6}-_n_HD_\w{6}\.ts", item.file_name)
    assert replace(item, channel="Ään HD").file_name != item.file_name
    assert item_of(b"x").file_name == "20270115T080000Z-home-one.ts"
