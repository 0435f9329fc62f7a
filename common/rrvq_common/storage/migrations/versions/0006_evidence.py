"""The clips and pictures of incidents that homes upload."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "evidence",
        sa.Column("feed_id", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("kind", sa.String(16), nullable=False),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("held", sa.Integer, nullable=False),
        sa.Column("sha256", sa.String(64), nullable=False),
        sa.Column("frame", sa.BigInteger),
        sa.PrimaryKeyConstraint("feed_id", "start", "kind", name="pk_evidence"),
        sa.ForeignKeyConstraint(["feed_id"], ["feeds.id"], name="fk_evidence_feed_id"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "evidence_parts",
        sa.Column("feed_id", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("kind", sa.String(16), nullable=False),
        sa.Column("offset", sa.Integer, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("feed_id", "start", "kind", "offset", name="pk_evidence_parts"),
        sa.ForeignKeyConstraint(["feed_id"], ["feeds.id"], name="fk_evidence_parts_feed_id"),
    )
