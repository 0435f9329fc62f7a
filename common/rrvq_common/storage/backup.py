"""A copy of a SQLite database as it was at one moment, taken while others write to it."""

from __future__ import annotations

import os
import tempfile
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.storage.database import Database

# SQLite's own files beside a database. A stray one would be played into the copy.
_COMPANIONS = ("-wal", "-shm", "-journal")


def back_up(url: str, file: Path) -> int:
    """Write a new file, whole or not at all, and return its size. The schema is not upgraded."""
    with closing(Database(url, create=False)) as database:
        _check(database, file)
        handle, name = tempfile.mkstemp(".partial", f"{file.name}.", file.parent.absolute())
        try:
            database.copy_to(name)
            _finish(name, database)
            os.fsync(handle)
            # It holds the digests of tokens, so it is no more readable than the original.
            os.chmod(name, os.stat(database.name).st_mode & 0o666 | 0o600)
            os.rename(name, file)
        finally:
            os.close(handle)
            for ending in ("", *_COMPANIONS):
                Path(name + ending).unlink(missing_ok=True)
    _flush_folder(file.parent)
    return file.stat().st_size


def _check(database: Database, file: Path) -> None:
    if not database.is_sqlite:
        raise RrvqError(f"{database.name} is not a SQLite file: back PostgreSQL up with pg_dump")
    with database.reading() as connection:
        if not sa.inspect(connection).has_table("alembic_version"):
            raise RrvqError(f"the database {database.name} is not one of rrvq's")
    if not file.parent.is_dir():
        raise RrvqError(f"there is no folder {file.parent}")
    for path in (f"{file}{ending}" for ending in ("", *_COMPANIONS)):
        if os.path.lexists(path):
            raise RrvqError(f"{path} exists already, and a backup replaces nothing")
    if any(file.resolve() == Path(database.name + it).resolve() for it in _COMPANIONS):
        raise RrvqError(f"{file} is a name that the database needs for itself")


def _finish(name: str, original: Database) -> None:
    with closing(Database(name)) as copy:
        with copy.reading() as connection:
            finding = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar_one()
        if finding != "ok":
            raise RrvqError(f"the copy of {original.name} is damaged: {finding}")
        # Or a headend that is started on the copy would stall whenever a report reads it.
        copy.use_write_ahead_log()


def _flush_folder(folder: Path) -> None:
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
