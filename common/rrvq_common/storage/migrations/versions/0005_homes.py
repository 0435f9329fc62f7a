"""Homes' labels, contracts and retirement."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "homes",
        sa.Column("receiver", sa.String(200), nullable=False),
        sa.Column("contract_start", sa.Date),
        sa.Column("contract_end", sa.Date),
        sa.Column("retired", sa.BigInteger),
        sa.PrimaryKeyConstraint("receiver", name="pk_homes"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "labels",
        sa.Column("receiver", sa.String(200), nullable=False),
        sa.Column("key", sa.String(200), nullable=False),
        sa.Column("value", sa.String(200), nullable=False),
        sa.PrimaryKeyConstraint("receiver", "key", name="pk_labels"),
        sa.ForeignKeyConstraint(["receiver"], ["homes.receiver"], name="fk_labels_receiver"),
        sqlite_with_rowid=False,
    )
