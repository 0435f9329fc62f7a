"""Erases all that a database holds of a home.

The tables are found in the schema: a home's rows are those with its name in a column `receiver`,
or with one of its feeds in a column `feed_id`.
"""

from __future__ import annotations

import sqlalchemy as sa

from rrvq_common.storage import alarms, feeds, retention, schema
from rrvq_common.storage.database import Database

_TOKEN = schema.tokens.c


def is_known(connection: sa.Connection, name: str) -> bool:
    """Whether there is anything to erase."""
    queries = [sa.select(table).where(own) for table, own in _rows_of(name, [])]
    queries.append(sa.select(schema.tokens).where(_tokens_of(name)))
    return any(connection.scalar(sa.select(query.exists())) for query in queries)


def shut_out(database: Database, name: str, now_s: float) -> bool:
    """Revoke the home's token, and say whether it had one."""
    valid = schema.tokens.update().where(_tokens_of(name), _TOKEN.revoked.is_(None))
    with database.writing() as connection:
        return bool(connection.execute(valid.values(revoked=int(now_s))).rowcount)


def erase(database: Database, name: str, now_s: float) -> None:
    """Erase a home. If this is interrupted, its figures are either all there or all gone."""
    shut_out(database, name, now_s)
    own_feeds = sa.select(schema.feeds.c.id).filter_by(receiver=name)
    with database.reading() as connection:
        ids = connection.scalars(own_feeds).all()
    # Nearly all the bytes are detail. It goes in steps, so that no upload waits long.
    retention.delete_before(database, schema.DETAIL, ids, feeds.NEVER)
    with alarms.changing(database) as connection:
        ids = connection.scalars(own_feeds).all()
        feeds.lock(connection, ids)
        alarms.forget(connection, name, now_s)
        for table, own in _rows_of(name, list(ids)):
            connection.execute(table.delete().where(own))
        # Headends notice a change of tokens by counting the rows, so these stay, without a name.
        connection.execute(schema.tokens.update().where(_tokens_of(name)).values(name=""))


def _rows_of(name: str, ids: list[int]) -> list[tuple[sa.Table, sa.ColumnElement[bool]]]:
    """Each table that can have rows of the home, before any that it refers to."""
    return [
        (table, table.c.feed_id.in_(ids) if "feed_id" in table.c else table.c.receiver == name)
        for table in reversed(schema.metadata.sorted_tables)
        if "feed_id" in table.c or "receiver" in table.c
    ]


def _tokens_of(name: str) -> sa.ColumnElement[bool]:
    return (_TOKEN.name == name) & (_TOKEN.role == "receiver")
