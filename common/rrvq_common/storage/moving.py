"""Copies every table of a SQLite database into an empty PostgreSQL one, in one transaction."""

from __future__ import annotations

import logging
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
import xxhash

from rrvq_common.errors import RrvqError
from rrvq_common.storage.database import Database
from rrvq_common.storage.migrate import migrate
from rrvq_common.storage.schema import metadata

log = logging.getLogger(__name__)

_VERSION = "alembic_version"
# A part of a clip can take a megabyte.
_ROWS_AT_ONCE = 200


@dataclass
class _Tally:
    """The number of some rows, and a checksum of them that does not depend on their order."""

    rows: int = 0
    checksum: int = 0

    def add(self, row: Sequence[Any]) -> None:
        values = [xxhash.xxh3_64_digest(it) if isinstance(it, bytes) else it for it in row]
        self.rows += 1
        self.checksum += xxhash.xxh3_64_intdigest(repr(values).encode())


def move(source_url: str, target_url: str) -> int:
    """Return the number of rows. The source keeps them, and nobody else may have it open."""
    with (
        closing(Database(source_url, create=False)) as source,
        closing(Database(target_url)) as target,
    ):
        if not source.is_sqlite:
            raise RrvqError(f"only a SQLite file can be moved, and {source.name} is not one")
        if target.is_sqlite:
            raise RrvqError(f"{target.name} is not a URL like postgresql://USER@HOST/DATABASE")
        # Before anything is upgraded, so that a refused call changes nothing.
        with target.reading() as new:
            _refuse_unless_empty(new, target)
        with source.alone():
            pass
        migrate(source, create=False)
        migrate(target, create=True)
        with source.alone() as old, target.writing() as new:
            for setting in ("statement_timeout", "idle_in_transaction_session_timeout"):
                new.exec_driver_sql(f"SET LOCAL {setting} = 0")
            new.exec_driver_sql(f"LOCK TABLE {_quoted(metadata.tables)} IN EXCLUSIVE MODE")
            _refuse_unless_empty(new, target)
            for name in _foreign_tables(old):
                log.warning("the table %s is not one of rrvq's, and is not moved", name)
            try:
                return sum(_move_table(old, new, table) for table in metadata.sorted_tables)
            except sa.exc.DBAPIError as error:
                # Or the target, whose transaction is the inner one, would be blamed.
                if isinstance(error.orig, sqlite3.Error):
                    raise RrvqError(f"cannot read {source.name}: {error.orig}") from None
                raise


def _foreign_tables(connection: sa.Connection) -> list[str]:
    return sorted(set(sa.inspect(connection).get_table_names()) - {*metadata.tables, _VERSION})


def _refuse_unless_empty(connection: sa.Connection, target: Database) -> None:
    """Our own tables may be there, as after an interrupted move, if they have no rows."""
    foreign = _foreign_tables(connection)
    for name in sa.inspect(connection).get_table_names():
        any_row = sa.select(sa.literal(1)).select_from(sa.table(name)).limit(1)
        if name in foreign or (name != _VERSION and connection.scalar(any_row)):
            what = f"a table {name}" if name in foreign else f"rows in {name}"
            raise RrvqError(f"{target.name} is not empty: it has {what}. Nothing was moved")


def _move_table(old: sa.Connection, new: sa.Connection, table: sa.Table) -> int:
    sent, arrived = _Tally(), _Tally()
    statement = f"COPY {_quoted([table.name])} ({_quoted(table.c.keys())}) FROM STDIN"
    with closing(new.connection.cursor()) as cursor, cursor.copy(statement) as copy:
        for row in _rows(old, table):
            sent.add(row)
            copy.write_row(row)
    for row in _rows(new, table):
        arrived.add(row)
    if arrived != sent:
        raise RrvqError(f"the table {table.name} did not arrive as it was sent. Nothing was moved")
    if sent.rows:
        new.exec_driver_sql(f"ANALYZE {_quoted([table.name])}")
        log.info("copied and checked %s: %s rows", table.name, f"{sent.rows:,}")
    _continue_ids(old, new, table)
    return sent.rows


def _rows(connection: sa.Connection, table: sa.Table) -> Iterator[sa.Row]:
    with connection.execute(table.select().execution_options(yield_per=_ROWS_AT_ONCE)) as rows:
        yield from rows


def _continue_ids(old: sa.Connection, new: sa.Connection, table: sa.Table) -> None:
    """Set the table's sequence past every id that SQLite has given out, deleted ones too."""
    if (column := table.autoincrement_column) is None:
        return
    given = sa.text("SELECT seq FROM sqlite_sequence WHERE name = :name").params(name=table.name)
    if last := max(old.scalar(sa.select(sa.func.max(column))) or 0, old.scalar(given) or 0):
        sequence = sa.func.pg_get_serial_sequence(_quoted([table.name]), column.name)
        new.execute(sa.select(sa.func.setval(sequence, last)))


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)
