"""The turns of receivers that go through a list of channels."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "turns",
        sa.Column("feed_id", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("feed_id", "start", name="pk_turns"),
        sa.ForeignKeyConstraint(["feed_id"], ["feeds.id"], name="fk_turns_feed_id"),
    )
