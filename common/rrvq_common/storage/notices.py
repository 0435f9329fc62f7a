"""How far each destination has been told of alarms, and which headend is telling it.

A destination is known by a digest of its URL. Notices go out in order, and a headend holds the
destination while it sends, so that no other sends the same.
"""

from __future__ import annotations

from dataclasses import dataclass

import sqlalchemy as sa

from rrvq_common.storage.database import Database
from rrvq_common.storage.ledger import DAY_S
from rrvq_common.storage.schema import alarms, destinations, notices

# An alarm that cleared longer ago than this is no news.
STALE_AFTER_S = DAY_S
_ADD = sa.text("INSERT INTO destinations VALUES (:digest, :now, 0, '', 0) ON CONFLICT DO NOTHING")


@dataclass(frozen=True)
class Notice:
    """The raising or the clearing of an alarm."""

    id: int
    alarm_id: int
    state: str


def enrol(database: Database, digest: str, now_s: float) -> None:
    """A new destination will hear of the alarms that are open now, and of all later ones."""
    with database.writing() as connection:
        connection.execute(_ADD, {"digest": digest, "now": int(now_s)})


def waiting(connection: sa.Connection, digest: str, now_s: float, limit: int) -> list[Notice]:
    """The oldest notices that a destination has yet to get."""
    query = sa.select(destinations.c.added, destinations.c.told).filter_by(digest=digest)
    added, told = connection.execute(query).one()
    news = alarms.c.cleared.is_(None) | (alarms.c.cleared >= max(added, int(now_s) - STALE_AFTER_S))
    found = sa.select(notices).join_from(notices, alarms).where(notices.c.id > told, news)
    return [Notice(*row) for row in connection.execute(found.order_by(notices.c.id).limit(limit))]


def hold(database: Database, digest: str, holder: str, now_s: float, for_s: int) -> bool:
    """Take a destination for a time, unless another headend has it."""
    free = (destinations.c.held_until < int(now_s)) | (destinations.c.holder == holder)
    take = destinations.update().filter_by(digest=digest).where(free)
    with database.writing() as connection:
        taken = connection.execute(take.values(holder=holder, held_until=int(now_s) + for_s))
        return bool(taken.rowcount)


def release(database: Database, digest: str, holder: str, told: int) -> None:
    """Let a destination go, and note that it has had the notices up to `told`."""
    own = destinations.update().filter_by(digest=digest)
    with database.writing() as connection:
        connection.execute(own.where(destinations.c.told < told).values(told=told))
        connection.execute(own.filter_by(holder=holder).values(held_until=0))


def last_id(connection: sa.Connection) -> int:
    return connection.scalar(sa.select(sa.func.max(notices.c.id))) or 0


def have_had(connection: sa.Connection, notice_id: int) -> set[str]:
    """The digests of the destinations that have had a notice."""
    query = sa.select(destinations.c.digest).where(destinations.c.told >= notice_id)
    return set(connection.scalars(query))
