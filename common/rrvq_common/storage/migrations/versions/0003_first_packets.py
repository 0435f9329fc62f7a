"""The second of each feed's first packet, found in what is stored already."""

import numpy as np
import sqlalchemy as sa
from alembic import op

from rrvq_common.results.metrics import decode_metrics
from rrvq_common.results.second import Cause
from rrvq_common.storage import details, feeds, ledger

revision = "0003"
down_revision = "0002"

_SET = sa.text("UPDATE feeds SET first_packet = :second WHERE id = :feed")
_FIRST_HOURS = sa.text(
    "SELECT id, (SELECT min(start) FROM hours WHERE feed_id = feeds.id) FROM feeds"
)
_NEXT_QUARTER = sa.text(
    "SELECT start, data FROM states WHERE feed_id = :feed AND start >= :start "
    "ORDER BY start LIMIT 1"
)


def upgrade() -> None:
    op.add_column("feeds", sa.Column("first_packet", sa.BigInteger))
    connection = op.get_bind()
    hours = {feed: hour for feed, hour in connection.execute(_FIRST_HOURS) if hour is not None}
    oldest = min(hours.values(), default=None)
    for feed, hour in hours.items():
        first, packet = _first_seconds(connection, feed, hour)
        # Retention cuts all feeds at one whole hour. One that begins exactly there has probably
        # lost its start, and if it begins in the dark, that is an outage.
        if first == packet or first != oldest:
            connection.execute(_SET, {"feed": feed, "second": packet})


def _first_seconds(connection: sa.Connection, feed: int, start: int) -> tuple[int | None, int]:
    """A feed's first stored second, and its first one with a packet."""
    first = None
    while row := connection.execute(_NEXT_QUARTER, {"feed": feed, "start": start}).first():
        states, start = ledger.unpack_states(row.data), row.start + ledger.QUARTER_S
        dark = ledger.cause_of(states) == ledger.CAUSES.index(Cause.NO_SIGNAL)
        messages = None
        for offset in np.flatnonzero(states).tolist():
            second = row.start + offset
            first = second if first is None else first
            if not dark[offset]:
                return first, second
            if messages is None:
                messages = details.select_messages(connection, [(feed, row.start, start)])
            message = messages.get((feed, second))
            if message and feeds.had_packet(Cause.NO_SIGNAL, decode_metrics(message.metrics)):
                return first, second
    return first, feeds.NEVER
