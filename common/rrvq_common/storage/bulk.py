"""One statement for the rows of many feeds, in each database's own words."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence
from contextlib import closing

import numpy as np
import sqlalchemy as sa

# A feed's id, a first second and an end, which is excluded.
Span = tuple[int, int, int]


def select(connection: sa.Connection, table: sa.Table, spans: Collection[Span]) -> Sequence[sa.Row]:
    """The rows whose `start` lies in a span, in no order."""
    if not spans:
        return []
    source, parameters = _rows_in(connection, table, spans)
    return connection.exec_driver_sql(f"SELECT t.* FROM {source}", parameters).all()


def select_columns(
    connection: sa.Connection, table: sa.Table, names: Sequence[str], span: Span
) -> list[tuple]:
    """Some columns of one feed's rows, each as a tuple in order of time.

    Reports spend most of their time here.
    """
    mark = "?" if _is_sqlite(connection) else "%s"
    statement = (
        f"SELECT {', '.join(names)} FROM {table.name} "
        f"WHERE feed_id = {mark} AND start >= {mark} AND start < {mark} ORDER BY start"
    )
    return _fetch_columns(connection, statement, span) or [()] * len(names)


def select_blobs(
    connection: sa.Connection, table: sa.Table, column: str, spans: Sequence[Span]
) -> tuple[np.ndarray, np.ndarray, list[bytes]]:
    """One column of many feeds' rows, in order of span and time. No feed may have two spans.

    Before the column come each row's index in `spans`, and its start.
    """
    source, parameters = _rows_in(connection, table, spans)
    statement = f"SELECT t.feed_id, t.start, t.{column} FROM {source}"
    ids, times, blobs = _fetch_columns(connection, statement, parameters) or [()] * 3
    indices = {span[0]: index for index, span in enumerate(spans)}
    owners = np.fromiter(map(indices.__getitem__, ids), np.int64, len(ids))
    starts = np.array(times, np.int64)
    order = np.lexsort((starts, owners))
    return owners[order], starts[order], [blobs[index] for index in order.tolist()]


def _fetch_columns(connection: sa.Connection, statement: str, parameters: tuple) -> list[tuple]:
    # Straight from the driver, and from PostgreSQL in binary, it takes a third as long.
    options = {} if _is_sqlite(connection) else {"binary": True}
    with closing(connection.connection.cursor(**options)) as cursor:
        cursor.execute(statement, parameters)
        return [*zip(*cursor.fetchall(), strict=True)]


def delete(connection: sa.Connection, table: sa.Table, spans: Collection[Span]) -> None:
    if not spans:
        return
    source, parameters = _rows_in(connection, table, spans)
    if _is_sqlite(connection):
        chosen = f"(feed_id, start) IN (SELECT t.feed_id, t.start FROM {source})"
    else:
        chosen = f"ctid = ANY(ARRAY(SELECT t.row_id FROM {source}))"
    connection.exec_driver_sql(f"DELETE FROM {table.name} WHERE {chosen}", parameters)


def put(connection: sa.Connection, table: sa.Table, rows: Collection[tuple]) -> None:
    """Insert or overwrite. The rows have the table's first columns, in order, and no None."""
    if not rows:
        return
    columns = list(table.c)[: len(next(iter(rows)))]
    names = [f'"{column.name}"' for column in columns]
    keys = [f'"{column.name}"' for column in table.primary_key]
    changes = ", ".join(f"{name} = excluded.{name}" for name in names if name not in keys)
    head = f"INSERT INTO {table.name} ({', '.join(names)})"
    tail = f"ON CONFLICT ({', '.join(keys)}) DO UPDATE SET {changes}"
    if _is_sqlite(connection):
        marks = ", ".join("?" * len(names))
        connection.exec_driver_sql(f"{head} VALUES ({marks}) {tail}", list(rows))
    else:
        arrays = ", ".join(f"%b::{column.type.compile(connection.dialect)}[]" for column in columns)
        statement = f"{head} SELECT * FROM unnest({arrays}) {tail}"
        connection.exec_driver_sql(statement, _columns(rows))


def _rows_in(
    connection: sa.Connection, table: sa.Table, spans: Collection[Span]
) -> tuple[str, tuple]:
    # CROSS JOIN and OFFSET 0 hold each planner to the key, whatever its statistics say.
    if _is_sqlite(connection):
        feed, start, end = (f"json_extract(k.value, '$[{index}]')" for index in range(3))
        return (
            f"json_each(?) k CROSS JOIN {table.name} t "
            f"WHERE t.feed_id = {feed} AND t.start >= {start} AND t.start < {end}",
            (json.dumps(list(spans)),),
        )
    return (
        "unnest(%b::integer[], %b::bigint[], %b::bigint[]) k(feed, low, high), LATERAL ("
        f"SELECT *, ctid AS row_id FROM {table.name} "
        "WHERE feed_id = k.feed AND start >= k.low AND start < k.high OFFSET 0) t",
        _columns(spans),
    )


def _columns(rows: Collection[tuple]) -> tuple[list, ...]:
    return tuple(map(list, zip(*rows, strict=True)))


def _is_sqlite(connection: sa.Connection) -> bool:
    return connection.dialect.name == "sqlite"
