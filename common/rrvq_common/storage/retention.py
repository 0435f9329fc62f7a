"""Lets old rows expire, at the headend.

A headend applies it at the start and hourly, or a minute after a failure.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.storage import alarms, feeds, schema
from rrvq_common.storage.database import Database
from rrvq_common.storage.ledger import DAY_S, HOUR_S

# Each transaction takes a day of so many feeds, so that no upload waits long for its lock.
_FEEDS_AT_ONCE = 20


@dataclass(frozen=True)
class Retention:
    """None keeps for ever. Nothing outlasts `report_days`."""

    detail_days: float | None = None
    report_days: float | None = None

    def __post_init__(self) -> None:
        for name, days in vars(self).items():
            if days is not None and not 0 < days <= 36_500:
                raise RrvqError(f"{name} must be above 0 and at most 36500, not {days}")


def expire(database: Database, retention: Retention, now_s: float) -> int:
    """Return the number of rows deleted. Time goes in whole hours."""
    report_days = retention.report_days
    detail_days = min(filter(None, (retention.detail_days, report_days)), default=None)
    if detail_days is None:
        return 0
    with database.reading() as connection:
        ids = connection.scalars(sa.select(schema.feeds.c.id)).all()
    deleted = 0
    for tables, days in ((schema.DETAIL, detail_days), (schema.LEDGER, report_days)):
        if days is not None:
            for first in range(0, len(ids), _FEEDS_AT_ONCE):
                some = ids[first : first + _FEEDS_AT_ONCE]
                deleted += delete_before(database, tables, some, _limit(now_s, days))
    for table, days in ((schema.thumbnails, detail_days), (schema.records, report_days)):
        if days is not None:
            deleted += _delete_by_channel(database, table, _limit(now_s, days))
    if report_days is not None:
        deleted += alarms.expire(database, _limit(now_s, report_days))
    return deleted


def delete_before(
    database: Database, tables: Sequence[sa.Table], ids: Sequence[int], limit: int
) -> int:
    """Delete some feeds' rows up to a time, a day to a transaction, and return their number."""
    deleted = 0
    while count := _delete_a_day(database, tables, ids, limit):
        deleted += count
    return deleted


def _delete_by_channel(database: Database, table: sa.Table, limit: int) -> int:
    with database.reading() as connection:
        channels = connection.scalars(sa.select(table.c.channel).distinct()).all()
    deleted = 0
    for channel in channels:
        old = table.delete().where(table.c.channel == channel, table.c.start < limit)
        with database.writing() as connection:
            deleted += connection.execute(old).rowcount
    return deleted


def _limit(now_s: float, days: float) -> int:
    return int((now_s - days * DAY_S) // HOUR_S) * HOUR_S


def _delete_a_day(
    database: Database, tables: Sequence[sa.Table], ids: Sequence[int], limit: int
) -> int:
    with database.writing() as connection:
        feeds.lock(connection, ids)
        starts = [start for table in tables for start in _oldest(connection, table, ids)]
        oldest = min((start for start in starts if start is not None), default=limit)
        end = min(limit, oldest - oldest % HOUR_S + DAY_S)
        return sum(
            connection.execute(
                table.delete().where(table.c.feed_id.in_(ids), table.c.start < end)
            ).rowcount
            for table in tables
        )


def _oldest(connection: sa.Connection, table: sa.Table, ids: Sequence[int]) -> Sequence[int | None]:
    # One minimum for each feed is read off the key, where one for all of them would be a scan.
    feed_id = schema.feeds.c.id
    oldest = sa.select(sa.func.min(table.c.start)).where(table.c.feed_id == feed_id)
    return connection.scalars(sa.select(oldest.scalar_subquery()).where(feed_id.in_(ids))).all()
