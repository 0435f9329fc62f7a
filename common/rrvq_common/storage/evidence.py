"""The clips and pictures of incidents that homes have uploaded to the headend.

An item arrives in parts, so that a slow line can go on where it broke off. Readers see it only
once it is whole and its checksum agrees.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.storage import feeds, schema
from rrvq_common.storage.schema import evidence, evidence_parts
from rrvq_common.storage.store import Store

LONGEST_S = 3600
# The last second of the year 9999, beyond which a file's name has no date.
LATEST_S = 253_402_300_799
# The least and the most in one part. An item's last part may be smaller.
PART_BYTES = (1 << 12, 1 << 18)
# An item counts as at least this large, which bounds the number of rows too.
_LEAST_BYTES = 20_000
# Making room reads every row, so it makes a little more than is needed.
_FILLED_SHARE = 0.98
_CHARGE = sa.case((evidence.c.size > _LEAST_BYTES, evidence.c.size), else_=_LEAST_BYTES)
_NAME_CHARS = 40


class Kind(StrEnum):
    """What an item is: the stream around an incident, or its worst picture."""

    CLIP = "clip"
    PICTURE = "picture"


MAX_BYTES = {Kind.CLIP: 32_000_000, Kind.PICTURE: 1_000_000}


class NoResults(RrvqError):
    """Evidence came for a feed that has no results."""


class Corrupt(RrvqError):
    """An item's parts do not add up to its checksum."""


@dataclass(frozen=True)
class Item:
    """A clip or a picture, of the seconds from `start` up to but without `end` (Unix time).

    `size` is in bytes, and `sha256` in hexadecimal. `frame` is a picture's number in the reference.
    """

    receiver: str
    channel: str
    kind: Kind
    start: int
    end: int
    size: int
    sha256: str
    frame: int | None = None

    @property
    def media_type(self) -> str:
        return "video/mp2t" if self.kind is Kind.CLIP else "image/jpeg"

    @property
    def file_name(self) -> str:
        """A name that any file system and any HTTP header takes as it is."""
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=self.start)
        receiver, channel = _plain(self.receiver), _plain(self.channel)
        ending = "ts" if self.kind is Kind.CLIP else "jpg"
        return f"{moment:%Y%m%dT%H%M%SZ}-{receiver}-{channel}.{ending}"


def clips(
    store: Store, channel: str, receivers: Collection[str], start: int, end: int, limit: int = 100
) -> list[Item]:
    """The clips of these homes that overlap a span of time, earliest first."""
    column, wanted = evidence.c, set(receivers)
    query = _whole(channel, Kind.CLIP).where(
        column.start.between(start - LONGEST_S, end - 1), column.end > start
    )
    # An incident may have more homes than a statement has room for.
    found = (item for item in _items(store, query) if item.receiver in wanted)
    return sorted(found, key=lambda item: (item.start, item.receiver))[:limit]


def picture(
    store: Store, receiver: str, channel: str, start: int, end: int, near: int
) -> Item | None:
    """Of a home's pictures within a span of time, the one nearest to the second `near`."""
    query = _whole(channel, Kind.PICTURE).where(
        schema.feeds.c.receiver == receiver, evidence.c.start.between(start, end - 1)
    )
    return min(_items(store, query), key=lambda item: abs(item.start - near), default=None)


def find(store: Store, receiver: str, channel: str, kind: Kind, start: int) -> Item | None:
    query = _whole(channel, kind).where(
        schema.feeds.c.receiver == receiver, evidence.c.start == start
    )
    return next(iter(_items(store, query)), None)


def read(store: Store, item: Item) -> Iterator[bytes]:
    """An item's bytes. No transaction stays open while a slow reader takes them."""
    offset = 0
    while offset < item.size:
        with store.database.reading() as connection:
            feed_id = feeds.find(connection, item.receiver, item.channel)
            part = _is(evidence_parts, feed_id, item), evidence_parts.c.offset == offset
            data = connection.scalar(sa.select(evidence_parts.c.data).where(*part))
        if not data:
            raise RrvqError(f"{item.file_name} is no longer stored")
        offset += len(data)
        yield data


def add_part(store: Store, item: Item, offset: int, data: bytes, limit_bytes: int) -> int:
    """Store a part if it is the next one, and return how many of the item's bytes are held.

    All evidence together is held to `limit_bytes`. A whole item is never replaced, so another one
    of the same second counts as held.
    """
    with store.database.writing() as connection:
        feed_id = feeds.find(connection, item.receiver, item.channel)
        # The row's own lock would not keep two headends from both inserting it.
        if feed_id is None or not feeds.lock(connection, [feed_id]):
            raise NoResults("the headend has no results yet of this receiver and channel")
        row = connection.execute(evidence.select().where(_is(evidence, feed_id, item))).first()
        if row and row.held == row.size:
            return item.size
        held = row.held if row and (row.sha256, row.size) == (item.sha256, item.size) else 0
        if offset != held or not data:
            return held
        key = {"feed_id": feed_id, "start": item.start, "kind": item.kind.value}
        if not held:
            _delete(connection, key)
            _make_room(connection, max(item.size, _LEAST_BYTES), limit_bytes)
            facts = {name: getattr(item, name) for name in ("end", "size", "sha256", "frame")}
            connection.execute(evidence.insert(), key | facts | {"held": 0})
        connection.execute(evidence_parts.insert(), key | {"offset": offset, "data": data})
        held += len(data)
        connection.execute(evidence.update().where(_is(evidence, feed_id, item)), {"held": held})
        if held < item.size or _sums_up(connection, feed_id, item):
            return held
        _delete(connection, key)
    raise Corrupt("the evidence does not agree with its checksum")


def _plain(name: str) -> str:
    """A name that has to be changed gets a checksum, so that it stays apart from the others."""
    plain = re.sub(r"[^A-Za-z0-9-]+", "_", name)[:_NAME_CHARS]
    return name if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _whole(channel: str, kind: Kind) -> sa.Select:
    column, feed = evidence.c, schema.feeds.c
    facts = column.start, column.end, column.size, column.sha256, column.frame
    return (
        sa.select(feed.receiver, feed.channel, column.kind, *facts)
        .join_from(evidence, schema.feeds)
        .where(feed.channel == channel, column.kind == kind.value, column.held == column.size)
    )


def _items(store: Store, query: sa.Select) -> list[Item]:
    with store.database.reading() as connection:
        rows = connection.execute(query).all()
    return [Item(row.receiver, row.channel, Kind(row.kind), *row[3:]) for row in rows]


def _is(table: sa.Table, feed_id: int | None, item: Item) -> sa.ColumnElement[bool]:
    column = table.c
    return sa.and_(
        column.feed_id == feed_id, column.start == item.start, column.kind == item.kind.value
    )


def _sums_up(connection: sa.Connection, feed_id: int, item: Item) -> bool:
    parts = sa.select(evidence_parts.c.data).where(_is(evidence_parts, feed_id, item))
    checksum, size = hashlib.sha256(), 0
    for data in connection.scalars(parts.order_by(evidence_parts.c.offset)):
        checksum.update(data)
        size += len(data)
    return (checksum.hexdigest(), size) == (item.sha256, item.size)


def _delete(connection: sa.Connection, key: Mapping[str, object]) -> None:
    for table in (evidence, evidence_parts):
        connection.execute(table.delete().filter_by(**key))


def _make_room(connection: sa.Connection, needed_bytes: int, limit_bytes: int) -> None:
    """The home that holds most gives up its oldest clip, so no home can push the others' out."""
    used = connection.scalar(sa.select(sa.func.sum(_CHARGE))) or 0
    if used + needed_bytes <= limit_bytes:
        return
    column = evidence.c
    query = sa.select(schema.feeds.c.receiver, _CHARGE, column.feed_id, column.start, column.kind)
    # Each home's list ends with what it gives up first. Pictures are small, and go last.
    query = query.join_from(evidence, schema.feeds).order_by(
        column.kind == Kind.CLIP.value, column.start.desc()
    )
    rows: dict[str, list[sa.Row]] = {}
    for row in connection.execute(query):
        rows.setdefault(row.receiver, []).append(row)
    sizes = {receiver: sum(row[1] for row in own) for receiver, own in rows.items()}
    excess = sum(sizes.values()) + needed_bytes - _FILLED_SHARE * limit_bytes
    while excess > 0 and any(sizes.values()):
        receiver = max(sizes, key=sizes.__getitem__)
        _, size, feed_id, start, kind = rows[receiver].pop()
        _delete(connection, {"feed_id": feed_id, "start": start, "kind": kind})
        sizes[receiver] -= size
        excess -= size
