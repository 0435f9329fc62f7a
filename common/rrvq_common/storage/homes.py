"""What the operator has said of each home: its labels, its contract's days, and its retirement.

A home is known by its receiver's name, and can be described before it has any result.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, tzinfo
from typing import Any

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import START_RANGE, check_name
from rrvq_common.results.labels import Labels, clean_key, clean_value
from rrvq_common.storage import bulk, schema
from rrvq_common.storage.database import Database

TERMS = ("contract_start", "contract_end", "retired")
_INSERT = sa.text("INSERT INTO homes (receiver) VALUES (:name) ON CONFLICT DO NOTHING")
_UNLABEL = sa.text('DELETE FROM labels WHERE receiver = :name AND "key" = :key')


@dataclass(frozen=True)
class Home:
    """A home's labels and terms. Both days are in the contract, and `retired` is Unix time."""

    name: str
    labels: Labels = field(default_factory=dict)
    contract_start: date | None = None
    contract_end: date | None = None
    retired: int | None = None

    def span(self, zone: tzinfo) -> tuple[int, int]:
        """The start and the end of the time that counts, in Unix time. Days are those of `zone`."""
        start, end = START_RANGE[0], START_RANGE[1] + 1
        if self.contract_start:
            start = _midnight(self.contract_start.toordinal(), zone)
        if self.contract_end and self.contract_end < date.max:
            end = _midnight(self.contract_end.toordinal() + 1, zone)
        if self.retired is not None:
            end = min(end, self.retired)
        return start, max(start, end)

    def is_watched(self, now_s: float, zone: tzinfo) -> bool:
        """Whether it is in its contract, and not retired."""
        start, end = self.span(zone)
        return start <= now_s < end


@dataclass(frozen=True)
class Change:
    """What to set for one home. All else stays as it is.

    An empty value removes a label. `terms` has fields of `Home`, and None removes one.
    """

    name: str
    labels: Labels = field(default_factory=dict)
    terms: Mapping[str, Any] = field(default_factory=dict)


def read(connection: sa.Connection) -> dict[str, Home]:
    """The homes that have been described, by name. Others may have results too."""
    found = labels(connection)
    rows = connection.execute(sa.select(schema.homes)).all()
    return {name: Home(name, found.get(name, {}), *terms) for name, *terms in rows}


def labels(connection: sa.Connection, channel: str | None = None) -> dict[str, dict[str, str]]:
    """The labels of each home that has any, in order of key. With a `channel`, of its homes."""
    query = sa.select(schema.labels)
    if channel is not None:
        watching = sa.select(schema.feeds.c.receiver).filter_by(channel=channel)
        query = query.where(schema.labels.c.receiver.in_(watching))
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name, key, value in sorted(connection.execute(query).all(), key=lambda row: row[1]):
        found[name][key] = value
    return dict(found)


def choices(connection: sa.Connection) -> dict[str, list[str]]:
    """The values that are in use for each key, in order."""
    found = defaultdict(list)
    query = sa.select(schema.labels.c.key, schema.labels.c.value).distinct()
    for key, value in sorted(map(tuple, connection.execute(query))):
        found[key].append(value)
    return dict(found)


def with_terms(connection: sa.Connection) -> list[Home]:
    """The homes with a contract's day or a retirement, without their labels."""
    query = sa.select(schema.homes).where(
        sa.or_(*(schema.homes.c[it].is_not(None) for it in TERMS))
    )
    return [Home(name, {}, *terms) for name, *terms in connection.execute(query).all()]


def unwatched(connection: sa.Connection, now_s: float, zone: tzinfo) -> set[str]:
    """The homes that are retired or out of contract."""
    return {home.name for home in with_terms(connection) if not home.is_watched(now_s, zone)}


def names(connection: sa.Connection) -> set[str]:
    """Every home that has been described, or has a feed or a valid token."""
    token = schema.tokens.c
    enrolled = sa.select(token.name).where(token.role == "receiver", token.revoked.is_(None))
    others = (sa.select(table.c.receiver) for table in (schema.homes, schema.feeds))
    return set(connection.scalars(sa.union(enrolled, *others)))


def apply(database: Database, changes: Iterable[Change]) -> None:
    """Commit all of the changes, or none."""
    changes = sorted(changes, key=lambda change: change.name)
    for change in changes:
        check_name("home", change.name)
    values = {
        (change.name, clean_key(key)): clean_value(value)
        for change in changes
        for key, value in change.labels.items()
    }
    if not changes:
        return
    with database.writing() as connection:
        if not database.is_sqlite:
            # Or two commands could each set one end of a contract, in the wrong order.
            connection.exec_driver_sql("LOCK TABLE homes IN SHARE ROW EXCLUSIVE MODE")
        connection.execute(_INSERT, [{"name": change.name} for change in changes])
        if gone := [{"name": name, "key": key} for (name, key), it in values.items() if not it]:
            connection.execute(_UNLABEL, gone)
        bulk.put(connection, schema.labels, [(*key, it) for key, it in values.items() if it])
        _set_terms(connection, changes)


def _set_terms(connection: sa.Connection, changes: Sequence[Change]) -> None:
    column = schema.homes.c
    update = schema.homes.update().where(column.receiver == sa.bindparam("name"))
    for term in TERMS:
        if rows := [{"name": it.name, term: it.terms[term]} for it in changes if term in it.terms]:
            connection.execute(update, rows)
    backwards = sa.select(schema.homes).where(column.contract_end < column.contract_start)
    if row := connection.execute(backwards).first():
        raise RrvqError(
            f"the contract of {row.receiver!r} would end on {row.contract_end}, "
            f"before it starts on {row.contract_start}"
        )


def _midnight(ordinal: int, zone: tzinfo) -> int:
    return int(datetime.combine(date.fromordinal(ordinal), time(), zone).timestamp())
