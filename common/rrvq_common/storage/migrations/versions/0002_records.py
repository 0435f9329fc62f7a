"""The channels' own records, and the seconds that wait to be settled against them."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "records",
        sa.Column("channel", sa.String(200), nullable=False),
        *(sa.Column(name, sa.BigInteger, nullable=False) for name in ("start", "first", "last")),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("channel", "start", name="pk_records"),
        sqlite_with_rowid=False,
    )
    feed = sa.ForeignKey("feeds.id", name="fk_unsettled_feed_id")
    op.create_table(
        "unsettled",
        sa.Column("feed_id", sa.Integer, feed, nullable=False),
        *(sa.Column(name, sa.BigInteger, nullable=False) for name in ("start", "due")),
        sa.PrimaryKeyConstraint("feed_id", "start", name="pk_unsettled"),
        sqlite_with_rowid=False,
    )
