"""Alarms in the database. Each raising and clearing leaves a notice, in the same transaction."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.results.alarm import Alarm, Feed, Kind
from rrvq_common.results.codec import check_name
from rrvq_common.results.origin import Origin
from rrvq_common.storage.database import Database
from rrvq_common.storage.schema import alarm_feeds, alarms, notices

RAISED, CLEARED = "raised", "cleared"
_MAX_ID = 2**63 - 1
_PUT_FEED = sa.text(
    "INSERT INTO alarm_feeds VALUES (:alarm_id, :receiver, :channel, :recovered) "
    "ON CONFLICT (alarm_id, receiver, channel) DO UPDATE SET recovered = excluded.recovered"
)


def read(
    connection: sa.Connection,
    *,
    cleared_since: float | None = None,
    channel: str | None = None,
    receiver: str | None = None,
    limit: int | None = None,
) -> list[Alarm]:
    """The open alarms, and then any that cleared since a time. In each part the newest is first."""
    wanted: sa.ColumnElement[bool] = alarms.c.cleared.is_(None)
    if cleared_since is not None:
        wanted |= alarms.c.cleared >= int(cleared_since)
    reached = sa.select(alarm_feeds.c.alarm_id)
    if channel is not None:
        on_it = reached.filter_by(channel=channel).where(alarm_feeds.c.alarm_id == alarms.c.id)
        wanted &= (alarms.c.channel == channel) | on_it.exists()
    if receiver is not None:
        wanted &= alarms.c.id.in_(reached.filter_by(receiver=receiver))
    return _select(connection, wanted, limit)


def find(connection: sa.Connection, ids: Collection[int]) -> dict[int, Alarm]:
    """Those of these alarms that exist, by id."""
    wanted = alarms.c.id.in_([each for each in ids if 0 < each <= _MAX_ID])
    return {alarm.id: alarm for alarm in _select(connection, wanted)}


def count_open(connection: sa.Connection) -> dict[tuple[Kind, bool], int]:
    """The number of open alarms, by kind and by whether they are acknowledged."""
    by = alarms.c.kind, alarms.c.acknowledged.is_not(None)
    query = sa.select(*by, sa.func.count()).where(alarms.c.cleared.is_(None)).group_by(*by)
    return {(Kind(kind), bool(seen)): count for kind, seen, count in connection.execute(query)}


def acknowledge(database: Database, ids: Collection[int], by: str, now_s: float) -> list[Alarm]:
    """Note that somebody has seen all these alarms, or none if one is unknown. The first stays."""
    check_name("person", by)
    with changing(database) as connection:
        if unknown := set(ids) - find(connection, ids).keys():
            raise RrvqError(f"there is no alarm {min(unknown)}")
        fresh = alarms.update().where(alarms.c.id.in_(ids), alarms.c.acknowledged.is_(None))
        connection.execute(fresh.values(acknowledged=int(now_s), acknowledged_by=by))
        return list(find(connection, ids).values())


@contextmanager
def changing(database: Database) -> Iterator[sa.Connection]:
    """A transaction beside which nobody else changes an alarm."""
    with database.writing() as connection:
        if not database.is_sqlite:
            connection.exec_driver_sql("LOCK TABLE alarms IN SHARE ROW EXCLUSIVE MODE")
        yield connection


def save(connection: sa.Connection, changed: Sequence[Alarm]) -> list[Alarm]:
    """Within `changing`, store new alarms and the feeds and clearing of others. Gives them ids."""
    saved = []
    for alarm in changed:
        if not alarm.id:
            alarm = replace(alarm, id=_next_id(connection, alarms))
            row = {column.name: getattr(alarm, column.name) for column in alarms.c}
            row |= {"kind": str(alarm.kind), "labels": json.dumps(alarm.labels), "cleared": None}
            connection.execute(alarms.insert(), row)
            _notify(connection, alarm, RAISED)
        if rows := [
            {"alarm_id": alarm.id, "receiver": receiver, "channel": channel, "recovered": at}
            for (receiver, channel), at in alarm.feeds.items()
        ]:
            connection.execute(_PUT_FEED, rows)
        if alarm.cleared is not None:
            still_open = alarms.update().filter_by(id=alarm.id, cleared=None)
            if connection.execute(still_open.values(cleared=alarm.cleared)).rowcount:
                _notify(connection, alarm, CLEARED)
        saved.append(alarm)
    return saved


def expire(database: Database, before: int) -> int:
    """Delete the alarms that cleared before a time, and return their number."""
    with changing(database) as connection:
        return _delete(connection, alarms.c.cleared < before)


def forget(connection: sa.Connection, receiver: str, now_s: float) -> None:
    """Within `changing`, take a home out of all alarms, and delete those that were its alone.

    One that is open is cleared instead, since the webhooks have to be told.
    """
    theirs = read(connection, cleared_since=0, receiver=receiver)
    own = [it for it in theirs if it.origin is Origin.DELIVERY and it.receivers == [receiver]]
    connection.execute(alarm_feeds.delete().filter_by(receiver=receiver))
    for alarm in own:
        connection.execute(alarms.update().filter_by(id=alarm.id).values(labels="{}"))
        if alarm.cleared is None:
            save(connection, [replace(alarm, feeds={}, cleared=int(now_s))])
        else:
            _delete(connection, alarms.c.id == alarm.id)


def _delete(connection: sa.Connection, wanted: sa.ColumnElement[bool]) -> int:
    # The newest alarm and the newest notice stay, so that no id is given out twice.
    last_told = sa.select(notices.c.alarm_id).order_by(notices.c.id.desc()).limit(1)
    kept = [_next_id(connection, alarms) - 1, connection.scalar(last_told) or 0]
    wanted &= alarms.c.id.not_in(kept)
    for table in (alarm_feeds, notices):
        theirs = table.c.alarm_id.in_(sa.select(alarms.c.id).where(wanted))
        connection.execute(table.delete().where(theirs))
    return connection.execute(alarms.delete().where(wanted)).rowcount


def _select(
    connection: sa.Connection, wanted: sa.ColumnElement[bool], limit: int | None = None
) -> list[Alarm]:
    order = alarms.c.cleared.is_not(None), alarms.c.id.desc()
    query = sa.select(alarms).where(wanted).order_by(*order).limit(limit)
    rows = connection.execute(query).all()
    feeds: dict[int, dict[Feed, int | None]] = defaultdict(dict)
    if rows:
        theirs = alarm_feeds.c.alarm_id.in_(query.with_only_columns(alarms.c.id))
        for key, receiver, channel, at in connection.execute(sa.select(alarm_feeds).where(theirs)):
            feeds[key][receiver, channel] = at
    return [
        replace(
            Alarm(**row._asdict()),
            kind=Kind(row.kind),
            labels=json.loads(row.labels),
            feeds=feeds[row.id],
        )
        for row in rows
    ]


def _next_id(connection: sa.Connection, table: sa.Table) -> int:
    return (connection.scalar(sa.select(sa.func.max(table.c.id))) or 0) + 1


def _notify(connection: sa.Connection, alarm: Alarm, state: str) -> None:
    row = {"id": _next_id(connection, notices), "alarm_id": alarm.id, "state": state}
    connection.execute(notices.insert(), row)
