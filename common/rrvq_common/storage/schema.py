"""The tables as they are today. Every change here needs a migration.

One transaction writes all of a result's tables. `start` is Unix time, packed numbers are
little-endian, and DEFLATE is raw (RFC 1951).
"""

from __future__ import annotations

import sqlalchemy as sa

from rrvq_common.results.codec import MAX_NAME_CHARS

metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "fk": "fk_%(table_name)s_%(column_0_N_name)s",
    }
)


def _key() -> tuple[sa.Column, sa.Column]:
    return (
        sa.Column("feed_id", sa.Integer, sa.ForeignKey("feeds.id"), primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
    )


def _packed(name: str) -> sa.Table:
    return sa.Table(name, metadata, *_key(), sa.Column("data", sa.LargeBinary, nullable=False))


# One channel as one home saw it. `latest` is its latest second, as a SecondResult message.
# `first_packet` is the Unix time of its first second with a packet, or `feeds.NEVER`. It outlasts
# that second's expiry. It is null if the feed began before that was noted, and has then started.
feeds = sa.Table(
    "feeds",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("receiver", sa.String(MAX_NAME_CHARS), nullable=False),
    sa.Column("channel", sa.String(MAX_NAME_CHARS), nullable=False),
    sa.Column("latest", sa.LargeBinary),
    sa.Column("first_packet", sa.BigInteger),
    sa.UniqueConstraint("receiver", "channel"),
)

# Whole results, which no report needs: see details.py.
details = _packed("details")
maps = _packed("maps")

# All that reports need: see ledger.py.
states = _packed("states")
faults = _packed("faults")
hours = sa.Table(
    "hours",
    metadata,
    *_key(),
    sa.Column("first", sa.SmallInteger, nullable=False),
    sa.Column("last", sa.SmallInteger, nullable=False),
    sa.Column("measured", sa.LargeBinary, nullable=False),
    sa.Column("histogram", sa.LargeBinary, nullable=False),
    sqlite_with_rowid=False,
)

# The renditions and stalls of a feed with a player, which reports need too: see played.py.
played = _packed("played")
# The turns of a receiver that goes through a list of channels: see turns.py.
turns = _packed("turns")

# Results that lost to another one for the same second, as SecondResult messages.
set_aside = sa.Table(
    "set_aside",
    metadata,
    *_key(),
    sa.Column("fingerprint", sa.BigInteger, primary_key=True),
    sa.Column("message", sa.LargeBinary, nullable=False),
)

# Seconds that wait to be settled: see records.py. `due` is the last second of the channel's record
# that one depends on.
unsettled = sa.Table(
    "unsettled",
    metadata,
    *_key(),
    sa.Column("due", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# Clips and pictures of incidents: see evidence.py. One is whole once `held` reaches `size`.
evidence = sa.Table(
    "evidence",
    metadata,
    *_key(),
    sa.Column("kind", sa.String(16), primary_key=True),
    sa.Column("end", sa.BigInteger, nullable=False),
    sa.Column("size", sa.Integer, nullable=False),
    sa.Column("held", sa.Integer, nullable=False),
    sa.Column("sha256", sa.String(64), nullable=False),
    sa.Column("frame", sa.BigInteger),
    sqlite_with_rowid=False,
)
evidence_parts = sa.Table(
    "evidence_parts",
    metadata,
    *_key(),
    sa.Column("kind", sa.String(16), primary_key=True),
    sa.Column("offset", sa.Integer, primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)

DETAIL = (details, maps, evidence, evidence_parts)
LEDGER = (states, faults, hours, played, turns, set_aside, unsettled)

# Each channel's own record at the headend, a quarter of an hour to a row. `first` and `last` are
# the Unix times of the row's recorded seconds.
records = sa.Table(
    "records",
    metadata,
    sa.Column("channel", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("first", sa.BigInteger, nullable=False),
    sa.Column("last", sa.BigInteger, nullable=False),
    sa.Column("data", sa.LargeBinary, nullable=False),
    sqlite_with_rowid=False,
)

# SecondResult messages that the headend has yet to acknowledge. An id is never used twice, so a
# late acknowledgement cannot remove a newer entry. One that is not `whole` has been stripped.
outbox = sa.Table(
    "outbox",
    metadata,
    sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
    sa.Column("feed_id", sa.Integer, sa.ForeignKey("feeds.id"), nullable=False),
    sa.Column("start", sa.BigInteger, nullable=False),
    sa.Column("whole", sa.Boolean, nullable=False),
    sa.Column("message", sa.LargeBinary, nullable=False),
    sa.Index("ix_outbox_feed_id_start", "feed_id", "start"),
    sa.Index("ix_outbox_whole", "id", sqlite_where=sa.text("whole = 1")),
    sqlite_autoincrement=True,
)

thumbnails = sa.Table(
    "thumbnails",
    metadata,
    sa.Column("channel", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("jpeg", sa.LargeBinary, nullable=False),
)

# Who may call the headend. `digest` is the token's SHA-256 in hexadecimal; times are Unix time.
tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("digest", sa.String(64), primary_key=True),
    sa.Column("name", sa.String(MAX_NAME_CHARS), nullable=False),
    sa.Column("role", sa.String(16), nullable=False),
    sa.Column("issued", sa.BigInteger, nullable=False),
    sa.Column("revoked", sa.BigInteger),
)

# What the operator has said of a home, which needs no feed: see homes.py. Both days are in the
# contract, and `retired` is Unix time.
homes = sa.Table(
    "homes",
    metadata,
    sa.Column("receiver", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("contract_start", sa.Date),
    sa.Column("contract_end", sa.Date),
    sa.Column("retired", sa.BigInteger),
    sqlite_with_rowid=False,
)
labels = sa.Table(
    "labels",
    metadata,
    sa.Column(
        "receiver", sa.String(MAX_NAME_CHARS), sa.ForeignKey("homes.receiver"), primary_key=True
    ),
    sa.Column("key", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("value", sa.String(MAX_NAME_CHARS), nullable=False),
    sqlite_with_rowid=False,
)

# Alarms, with the feeds that each reached: see alarms.py. Times are Unix time, and `labels` is a
# JSON object. Ids are given out under a lock, so they become visible in order.
alarms = sa.Table(
    "alarms",
    metadata,
    sa.Column("id", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("kind", sa.String(32), nullable=False),
    sa.Column("channel", sa.String(MAX_NAME_CHARS), nullable=False),
    sa.Column("started", sa.BigInteger, nullable=False),
    sa.Column("raised", sa.BigInteger, nullable=False),
    sa.Column("cleared", sa.BigInteger),
    sa.Column("acknowledged", sa.BigInteger),
    sa.Column("acknowledged_by", sa.String(MAX_NAME_CHARS)),
    sa.Column("labels", sa.Text, nullable=False),
    sa.Index("ix_alarms_cleared", "cleared"),
)
alarm_feeds = sa.Table(
    "alarm_feeds",
    metadata,
    sa.Column("alarm_id", sa.BigInteger, sa.ForeignKey("alarms.id"), primary_key=True),
    sa.Column("receiver", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("channel", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("recovered", sa.BigInteger),
    sa.Index("ix_alarm_feeds_receiver", "receiver"),
    sqlite_with_rowid=False,
)

# Each raising and clearing in order, and how far each webhook has been told: see notices.py.
notices = sa.Table(
    "notices",
    metadata,
    sa.Column("id", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("alarm_id", sa.BigInteger, sa.ForeignKey("alarms.id"), nullable=False),
    sa.Column("state", sa.String(16), nullable=False),
    sa.Index("ix_notices_alarm_id", "alarm_id"),
)
destinations = sa.Table(
    "destinations",
    metadata,
    sa.Column("digest", sa.String(64), primary_key=True),
    sa.Column("added", sa.BigInteger, nullable=False),
    sa.Column("told", sa.BigInteger, nullable=False),
    sa.Column("holder", sa.String(32), nullable=False),
    sa.Column("held_until", sa.BigInteger, nullable=False),
)

# Which headends run, and when they last heard of each live receiver and feed: see presence.py.
headends = sa.Table(
    "headends",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column("since", sa.Double, nullable=False),
    sa.Column("seen", sa.Double, nullable=False),
    sa.Column("state", sa.Text, nullable=False),
)
live_homes = sa.Table(
    "live_homes",
    metadata,
    sa.Column("receiver", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("heard", sa.Double, nullable=False),
    sa.Column("headend", sa.String(32), nullable=False),
    sa.Column("state", sa.String(16), nullable=False),
    sqlite_with_rowid=False,
)
live_feeds = sa.Table(
    "live_feeds",
    metadata,
    sa.Column("receiver", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("channel", sa.String(MAX_NAME_CHARS), primary_key=True),
    sa.Column("last", sa.BigInteger, nullable=False),
    sa.Column("troubled", sa.BigInteger, nullable=False),
    sqlite_with_rowid=False,
)
