"""Alarms, their notices, and what headends have heard of live receivers."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    _alarms()
    _notices()
    _presence()


def _alarms() -> None:
    op.create_table(
        "alarms",
        sa.Column("id", sa.BigInteger, nullable=False, autoincrement=False),
        sa.Column("kind", sa.String(32), nullable=False),
        sa.Column("channel", sa.String(200), nullable=False),
        sa.Column("started", sa.BigInteger, nullable=False),
        sa.Column("raised", sa.BigInteger, nullable=False),
        sa.Column("cleared", sa.BigInteger),
        sa.Column("acknowledged", sa.BigInteger),
        sa.Column("acknowledged_by", sa.String(200)),
        sa.Column("labels", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_alarms"),
    )
    op.create_index("ix_alarms_cleared", "alarms", ["cleared"])
    op.create_table(
        "alarm_feeds",
        sa.Column("alarm_id", sa.BigInteger, nullable=False),
        sa.Column("receiver", sa.String(200), nullable=False),
        sa.Column("channel", sa.String(200), nullable=False),
        sa.Column("recovered", sa.BigInteger),
        sa.PrimaryKeyConstraint("alarm_id", "receiver", "channel", name="pk_alarm_feeds"),
        sa.ForeignKeyConstraint(["alarm_id"], ["alarms.id"], name="fk_alarm_feeds_alarm_id"),
        sqlite_with_rowid=False,
    )
    op.create_index("ix_alarm_feeds_receiver", "alarm_feeds", ["receiver"])


def _notices() -> None:
    op.create_table(
        "notices",
        sa.Column("id", sa.BigInteger, nullable=False, autoincrement=False),
        sa.Column("alarm_id", sa.BigInteger, nullable=False),
        sa.Column("state", sa.String(16), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_notices"),
        sa.ForeignKeyConstraint(["alarm_id"], ["alarms.id"], name="fk_notices_alarm_id"),
    )
    op.create_index("ix_notices_alarm_id", "notices", ["alarm_id"])
    op.create_table(
        "destinations",
        sa.Column("digest", sa.String(64), nullable=False),
        sa.Column("added", sa.BigInteger, nullable=False),
        sa.Column("told", sa.BigInteger, nullable=False),
        sa.Column("holder", sa.String(32), nullable=False),
        sa.Column("held_until", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("digest", name="pk_destinations"),
    )


def _presence() -> None:
    op.create_table(
        "headends",
        sa.Column("id", sa.String(32), nullable=False),
        sa.Column("since", sa.Double, nullable=False),
        sa.Column("seen", sa.Double, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_headends"),
    )
    op.create_table(
        "live_homes",
        sa.Column("receiver", sa.String(200), nullable=False),
        sa.Column("heard", sa.Double, nullable=False),
        sa.Column("headend", sa.String(32), nullable=False),
        sa.Column("state", sa.String(16), nullable=False),
        sa.PrimaryKeyConstraint("receiver", name="pk_live_homes"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "live_feeds",
        sa.Column("receiver", sa.String(200), nullable=False),
        sa.Column("channel", sa.String(200), nullable=False),
        sa.Column("last", sa.BigInteger, nullable=False),
        sa.Column("troubled", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("receiver", "channel", name="pk_live_feeds"),
        sqlite_with_rowid=False,
    )
