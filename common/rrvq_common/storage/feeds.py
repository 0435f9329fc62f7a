"""The rows of `feeds`, whose locks make the writers of one feed take turns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import sqlalchemy as sa

from rrvq_common.results.codec import START_RANGE
from rrvq_common.results.second import Cause
from rrvq_common.storage.schema import feeds

# A receiver and a channel.
Names = tuple[str, str]
# The first packet of a feed that has had none: later than any second.
NEVER = START_RANGE[1] + 1
_INSERT = sa.text(
    "INSERT INTO feeds (receiver, channel) VALUES (:receiver, :channel) ON CONFLICT DO NOTHING"
)


def find(connection: sa.Connection, receiver: str, channel: str) -> int | None:
    return _find_all(connection, {(receiver, channel)}).get((receiver, channel))


def find_or_make(connection: sa.Connection, names: Collection[Names]) -> dict[Names, int]:
    """The ids of these feeds, of which new ones are inserted.

    Call it before `lock`. Both go in one order everywhere, so writers never deadlock.
    """
    ids = _find_all(connection, names)
    if missing := sorted(set(names) - ids.keys()):
        rows = [{"receiver": receiver, "channel": channel} for receiver, channel in missing]
        connection.execute(_INSERT, rows)
        ids |= _find_all(connection, missing)
    return ids


def lock(connection: sa.Connection, ids: Collection[int]) -> Sequence[sa.Row]:
    query = sa.select(feeds).where(feeds.c.id.in_(ids)).order_by(feeds.c.id)
    return connection.execute(query.with_for_update(key_share=True)).all()


def had_packet(cause: Cause, metrics: Mapping[str, float]) -> bool:
    """Whether anything reached the home in a second, if only what it could not decode."""
    return cause != Cause.NO_SIGNAL or bool(metrics.get("bit_rate_kbps"))


def note_first_packets(
    connection: sa.Connection, locked: Sequence[sa.Row], seconds: Mapping[int, int]
) -> None:
    """Move each feed's first packet back to the second given for its id, if that is earlier."""
    rows = [
        {"feed": row.id, "first_packet": seconds[row.id]}
        for row in locked
        # A feed with results but no note began at an unknown time, and stays so.
        if (row.latest is None if row.first_packet is None else seconds[row.id] < row.first_packet)
    ]
    if rows:
        connection.execute(feeds.update().where(feeds.c.id == sa.bindparam("feed")), rows)


def _find_all(connection: sa.Connection, names: Collection[Names]) -> dict[Names, int]:
    query = sa.select(feeds.c.receiver, feeds.c.channel, feeds.c.id).where(
        feeds.c.receiver.in_({receiver for receiver, _ in names})
    )
    found = {(receiver, channel): key for receiver, channel, key in connection.execute(query)}
    return {name: found[name] for name in names if name in found}
