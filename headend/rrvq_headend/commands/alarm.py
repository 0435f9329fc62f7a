"""The command `rrvq alarm`, which lists, acknowledges and tests alarms."""

from __future__ import annotations

import getpass
import json
import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.options import headend_db_option
from rrvq_common.runtime.parameters import Duration

if TYPE_CHECKING:
    from rrvq_common.results.alarm import Alarm
    from rrvq_headend.alarms.destinations import Destination

TEST_PATIENCE_S = 15
_POLL_S = 0.2
log = logging.getLogger(__name__)


@click.group()
def alarm() -> None:
    """List, acknowledge and test the alarms of headends."""


@alarm.command("list")
@click.option(
    "--cleared",
    "cleared_s",
    type=Duration(0, 10**10),
    metavar="TIME",
    help="Also those that cleared within this time, such as 24h or 7d.",
)
@click.option("--channel", metavar="NAME", help="Only those of this channel.")
@click.option("--receiver", metavar="NAME", help="Only those that reached this home.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json"]),
    default="table",
    show_default=True,
    help="JSON is a list of the objects that a webhook gets.",
)
@headend_db_option
def list_alarms(
    cleared_s: float | None, channel: str | None, receiver: str | None, form: str, db: str
) -> None:
    """List the open alarms, the newest first."""
    from rrvq_common.results.codec import check_name
    from rrvq_common.storage import alarms
    from rrvq_common.storage.store import open_store
    from rrvq_headend.alarms.destinations import as_object

    for kind, name in (("channel", channel), ("receiver", receiver)):
        if name is not None:
            check_name(kind, name)
    since = None if cleared_s is None else time.time() - cleared_s
    with open_store(db, create=False) as store, store.database.reading() as connection:
        found = alarms.read(connection, cleared_since=since, channel=channel, receiver=receiver)
    if form == "json":
        click.echo(json.dumps(list(map(as_object, found)), indent=2))
    elif found:
        click.echo(_as_table(found))
    else:
        log.info("there is no such alarm" if since or channel or receiver else "no alarm is open")


@alarm.command()
@click.argument("ids", metavar="ID...", type=int, nargs=-1, required=True)
@click.option("--by", metavar="NAME", help="Who has seen it.  [default: your login name]")
@headend_db_option
def acknowledge(ids: tuple[int, ...], by: str | None, db: str) -> None:
    """Note that somebody has seen these alarms. They stay open until they clear."""
    from rrvq_common.storage import alarms
    from rrvq_common.storage.store import open_store

    with open_store(db, create=False) as store:
        for each in alarms.acknowledge(store.database, ids, by or _login_name(), time.time()):
            log.info("alarm %d is acknowledged by %s", each.id, each.acknowledged_by)


@alarm.command()
@click.option("--webhook", "webhooks", metavar="URL", multiple=True, help="Send it straight there.")
@click.option(
    "--alertmanager", "alertmanagers", metavar="URL", multiple=True, help="Send it straight there."
)
@headend_db_option
def test(webhooks: tuple[str, ...], alertmanagers: tuple[str, ...], db: str) -> None:
    """Send a test alarm, which clears by itself.

    Without a URL it is raised in the database, and the running headends send it like any other.
    """
    from rrvq_common.results.alarm import Alarm, Kind
    from rrvq_headend.alarms.destinations import parse_destinations

    now = int(time.time())
    trial = Alarm(kind=Kind.TEST, channel="test", started=now, raised=now)
    if destinations := parse_destinations(webhooks, alertmanagers):
        _send(trial, destinations)
    else:
        _raise(trial, db)


def _send(trial: Alarm, destinations: Sequence[Destination]) -> None:
    from rrvq_common.storage.alarms import CLEARED, RAISED
    from rrvq_headend.alarms.destinations import Undelivered
    from rrvq_headend.alarms.rules.deciding import TEST_LASTS_S

    trial = replace(trial, cleared=trial.raised + TEST_LASTS_S)
    failures = []
    for destination in destinations:
        try:
            destination.send([(trial, RAISED), (trial, CLEARED)], trial.raised)
            log.info("%s took the test alarm", destination.name)
        except Undelivered as error:
            failures.append(str(error))
    if failures:
        raise RrvqError("; ".join(failures))


def _raise(trial: Alarm, db: str) -> None:
    from rrvq_common.storage import alarms, notices, presence
    from rrvq_common.storage.store import open_store
    from rrvq_headend.alarms.judge import BREAK_S

    with open_store(db, create=False) as store:
        with alarms.changing(store.database) as connection:
            runs = presence.read_headends(connection)
            running = [run for run in runs if run.seen_s > time.time() - 2 * BREAK_S]
            if not running:
                raise RrvqError(
                    f"no headend runs on {store.database.name}: start one, or give a URL"
                )
            [trial] = alarms.save(connection, [trial])
            notice = notices.last_id(connection)
        names = {digest: name for run in running for digest, name in run.destinations.items()}
        log.info("alarm %d is raised%s", trial.id, "" if names else ", but no headend sends alarms")
        until_s = time.monotonic() + TEST_PATIENCE_S
        while names and time.monotonic() < until_s:
            time.sleep(_POLL_S)
            with store.database.reading() as connection:
                for digest in names.keys() & notices.have_had(connection, notice):
                    log.info("%s took it", names.pop(digest))
    if names:
        raise RrvqError(f"it still waits for {' and '.join(names.values())}: see the headend's log")


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        raise click.UsageError("this user has no login name: give --by") from None


def _as_table(found: Sequence[Alarm]) -> str:
    from rrvq_headend.alarms.destinations import as_time

    rows: list[tuple[str, ...]] = [
        ("id", "severity", "started", "cleared", "acknowledged by", "alarm")
    ]
    for each in found:
        times = (as_time(at) or "-" for at in (each.started, each.cleared))
        words = each.acknowledged_by or "-", each.summary
        rows.append((str(each.id), each.severity, *times, *map(_printable, words)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _printable(text: str) -> str:
    """A name from the network must not break the line, or steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
