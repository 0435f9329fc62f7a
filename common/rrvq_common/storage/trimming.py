"""Bounds a receiver's SQLite file, giving up first what matters least.

A receiver checks its file at the start, every 10 s and at the end.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.storage import bulk, clashes, schema
from rrvq_common.storage.database import Database
from rrvq_common.storage.ledger import HOUR_S, MINUTE_S
from rrvq_common.storage.schema import outbox
from rrvq_common.v1.results_pb2 import SecondResult

log = logging.getLogger(__name__)

# The empty tables take more than half of this.
MIN_BYTES = 256 * 1024
_ROWS_AT_ONCE = 120


@dataclass(frozen=True)
class Trimmed:
    """What trimming cost, in results not yet uploaded.

    The `stripped` lost their map and metrics, and the `dropped` were lost whole.
    """

    stripped: int = 0
    dropped: int = 0


def trim(database: Database, max_bytes: int) -> Trimmed:
    """Hold the file to a size: give up uploaded results, then detail, then waiting results."""
    if not database.is_sqlite:
        raise RrvqError(f"only a SQLite file can be held to a size, and {database.name} is not one")
    if max_bytes < MIN_BYTES:
        raise RrvqError(f"a database needs at least {MIN_BYTES} bytes, not {max_bytes}")
    _repeat(database, max_bytes, _forget_uploaded)
    trimmed = Trimmed(
        stripped=_repeat(database, max_bytes, _strip_waiting),
        dropped=_repeat(database, max_bytes, _drop_waiting),
    )
    database.shrink_to(max_bytes)
    if trimmed.stripped or trimmed.dropped:
        log.warning(
            "%s is at its limit of %d bytes: of the seconds not yet uploaded, %d lost their map "
            "and metrics, and %d were dropped",
            *(database.name, max_bytes, trimmed.stripped, trimmed.dropped),
        )
    return trimmed


def _repeat(database: Database, max_bytes: int, step: Callable[[sa.Connection], int]) -> int:
    total, count = 0, None
    while count != 0 and _used_bytes(database) > max_bytes:
        # Small transactions, because the write-ahead log needs room on a disk that may be full.
        with database.writing() as connection:
            count = step(connection)
        total += count
    return total


def _used_bytes(database: Database) -> int:
    with database.reading() as connection:
        return connection.exec_driver_sql(
            "SELECT (page_count - freelist_count) * page_size "
            "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).scalar_one()


def _forget_uploaded(connection: sa.Connection) -> int:
    """Delete the oldest hour that is wholly uploaded, or else the oldest such minute's detail."""
    for table, step_s, tables in (
        (schema.hours, HOUR_S, schema.DETAIL + schema.LEDGER),
        (schema.details, MINUTE_S, schema.DETAIL),
    ):
        # SQL's remainder keeps the sign, and a start before 1970 is negative.
        start = table.c.start - (table.c.start % step_s + step_s) % step_s
        waits = sa.exists().where(
            outbox.c.feed_id == table.c.feed_id,
            outbox.c.start >= start,
            outbox.c.start < start + step_s,
        )
        query = sa.select(table.c.feed_id, start).where(~waits).order_by(table.c.start).limit(1)
        if found := connection.execute(query).first():
            for each in tables:
                bulk.delete(connection, each, [(found[0], found[1], found[1] + step_s)])
            return 1
    return 0


def _strip_waiting(connection: sa.Connection) -> int:
    entries = _oldest_entries(connection, outbox.c.whole)
    for entry in entries:
        message = clashes.trimmed(SecondResult.FromString(entry.message))
        # Deleted and put back, since SQLite frees no page for rows that merely shrink.
        connection.execute(outbox.delete().where(outbox.c.id == entry.id))
        connection.execute(outbox.insert(), {**entry._mapping, "message": message, "whole": False})
    minutes = {(entry.feed_id, entry.start - entry.start % MINUTE_S) for entry in entries}
    for table in schema.DETAIL:
        bulk.delete(connection, table, [(feed, low, low + MINUTE_S) for feed, low in minutes])
    return len(entries)


def _drop_waiting(connection: sa.Connection) -> int:
    ids = [entry.id for entry in _oldest_entries(connection)]
    connection.execute(outbox.delete().where(outbox.c.id.in_(ids)))
    _forget_uploaded(connection)
    return len(ids)


def _oldest_entries(connection: sa.Connection, *where: sa.ColumnElement) -> Sequence[sa.Row]:
    query = sa.select(outbox).where(*where).order_by(outbox.c.id).limit(_ROWS_AT_ONCE)
    return connection.execute(query).all()
