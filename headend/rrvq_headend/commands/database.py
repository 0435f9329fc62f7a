"""The commands `rrvq database backup` and `rrvq database move`."""

from __future__ import annotations

import logging
from pathlib import Path

import click

from rrvq_common.notation import is_database_path, refuse_other_format
from rrvq_headend.commands.report import results_option

log = logging.getLogger(__name__)


@click.group()
def database() -> None:
    """Back a SQLite database up, or move it into PostgreSQL."""


@database.command()
@click.argument("file")
@results_option
def backup(file: str, db: str) -> None:
    """Copy a SQLite database to the new FILE. The headend may go on running."""
    from rrvq_common.storage.backup import back_up

    if "://" in file and not is_database_path(file):
        # Without the text: a URL may hold a password.
        raise click.UsageError("FILE is a path, not a URL. `rrvq database move` fills PostgreSQL")
    path = Path(file).expanduser()
    refuse_other_format("a backup", path, ("db", "sqlite"))
    log.info("wrote %s: %s bytes", path, f"{back_up(db, path):,}")


@database.command()
@click.argument("target")
@results_option
def move(target: str, db: str) -> None:
    """Copy all of a SQLite database into the empty PostgreSQL database at the URL TARGET.

    Stop the headend first. The SQLite file is kept.
    """
    from rrvq_common.storage import moving

    rows = moving.move(db, target)
    log.info("moved %s rows. Give the headend the new URL as --db; the file is kept", f"{rows:,}")
