"""The renditions and stalls of homes that play HLS or DASH."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "played",
        sa.Column("feed_id", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("feed_id", "start", name="pk_played"),
        sa.ForeignKeyConstraint(["feed_id"], ["feeds.id"], name="fk_played_feed_id"),
    )
