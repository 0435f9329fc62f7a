"""Brings a database to this version's schema."""

from __future__ import annotations

import threading
from pathlib import Path

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.storage.database import Database

_FOLDER = Path(__file__).with_name("migrations")
_ADVISORY_LOCK = int.from_bytes(b"rrvq")
# Alembic keeps the running migration in module globals.
_ALEMBIC = threading.Lock()


def needs_migration(database: Database) -> bool:
    """It only reads, and raises what `migrate` would of a schema that is not known."""
    return not _state(database)[0]


def _state(database: Database) -> tuple[bool, list[str], list[str]]:
    """Whether it is up to date, its revision if it has one, and its tables."""
    # A file's name begins with its revision. Alembic is slow to import, and seldom has work.
    known = sorted(path.name[:4] for path in _FOLDER.glob("versions/[0-9]*.py"))
    with database.reading() as connection:
        tables = sa.inspect(connection).get_table_names()
        query = sa.text("SELECT version_num FROM alembic_version")
        current = list(connection.scalars(query)) if "alembic_version" in tables else []
    if not set(current) <= set(known):
        raise RrvqError(
            f"the database {database.name} is from a newer version of rrvq or from another "
            f"program: its schema is {current[0]!r}, and this version knows up to {known[-1]!r}"
        )
    return current == known[-1:], current, tables


def migrate(database: Database, *, create: bool) -> None:
    """Upgrade in one transaction. Without `create`, another program's database is left alone."""
    is_current, current, tables = _state(database)
    if is_current:
        return
    if not current:
        if tables and not create:
            raise RrvqError(f"the database {database.name} is not one of rrvq's")
        database.allow_shrinking()
    with _ALEMBIC:
        _upgrade(database)
        database.use_write_ahead_log()


def _upgrade(database: Database) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    with database.writing() as connection:
        if not database.is_sqlite:
            # A migration, or the wait for another one, may outlast the usual limit on a statement.
            connection.exec_driver_sql("SET LOCAL statement_timeout = 0")
            # Headends that share a database may start together, and only one must migrate it.
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
