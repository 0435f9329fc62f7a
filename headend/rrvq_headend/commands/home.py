"""The commands `rrvq home ...`: labels, contracts, retirement and erasure."""

from __future__ import annotations

import logging
import sys
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean, refuse_other_format
from rrvq_common.runtime.options import headend_db_option
from rrvq_headend.commands.report import label_option, protect_inputs

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

    from rrvq_common.storage.homes import Change
    from rrvq_common.storage.store import Store

log = logging.getLogger(__name__)

# Running headends need this long to notice a revoked token, and to store what was under way.
SHUTTING_OUT_S = 5
_NAMED = 5
_FILE = click.Path(dir_okay=False, path_type=Path)
_names = click.argument("names", metavar="NAME...", nargs=-1, required=True)
_policy = click.option(
    "--policy", type=_FILE, help="The contract's terms, for their time zone.  [default: UTC]"
)
_date_order = click.option(
    "--date-order",
    type=click.Choice(["dmy", "mdy"]),
    help="Whether the day or the month comes first in a date like 01/02/2027.",
)


@click.group()
def home() -> None:
    """Label homes, give them the days of their contracts, retire and erase them."""


@home.command("list")
@label_option
@headend_db_option
@_policy
def list_homes(labels: tuple[str, ...], db: str, policy: Path | None) -> None:
    """List the homes, with their labels and terms."""
    from rich.cells import cell_len, set_cell_size

    with _open(db) as store:
        lines = _lines(store, labels, policy)
    widths = [max(1, *map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(set_cell_size, (it or "-" for it in line), widths)).rstrip())


@home.command("set")
@click.argument("name")
@click.argument("labels", metavar="[KEY=VALUE]...", nargs=-1)
@click.option("--contract-start", metavar="DATE", help="The first day that counts. '' removes it.")
@click.option("--contract-end", metavar="DATE", help="The last day that counts. '' removes it.")
@_date_order
@headend_db_option
def set_home(
    name: str, labels: tuple[str, ...], date_order: str | None, db: str, **days: str | None
) -> None:
    """Set labels of the home NAME, or the days of its contract. KEY= removes a label."""
    from rrvq_common.results.labels import parse_filter
    from rrvq_common.storage.homes import Change
    from rrvq_headend.homes.dates import Dates
    from rrvq_headend.homes.names import Names

    dates = Dates(_zone(None), date_order)
    terms = {term: dates.day(it) if it else None for term, it in days.items() if it is not None}
    wanted = parse_filter(labels)
    if not (wanted or terms):
        raise click.UsageError("give a label like region=north, or a day of the contract")
    if twice := [key for key, values in wanted.items() if len(values) > 1]:
        raise click.UsageError(f"the label {twice[0]} is given twice with different values")
    with _open(db) as store:
        known = _known(store)
        values = {key: value for key, (value,) in wanted.items()}
        _apply(store, [Change(Names(known).resolve(name), values, terms)], known)


@home.command("import")
@click.argument("file", type=_FILE)
@_date_order
@headend_db_option
@_policy
def import_homes(file: Path, date_order: str | None, db: str, policy: Path | None) -> None:
    """Set labels and terms from a CSV file: all of them, or none if one is wrong.

    The column `receiver` has the names. `contract_start`, `contract_end` and `retired` have dates,
    and any other column is a label. An empty cell removes a value.
    """
    from rrvq_headend.homes.sheet import read_changes

    with _open(db) as store:
        known = _known(store)
        changes = read_changes(file, known, _zone(policy), date_order)
        _apply(store, changes, known)
    columns = [*(f"the label {key}" for key in changes[0].labels), *changes[0].terms]
    log.info("read %d homes, with %s", len(changes), ", ".join(columns) or "only their names")


@home.command()
@click.argument("file", type=_FILE, required=False)
@label_option
@headend_db_option
@_policy
def export(file: Path | None, labels: tuple[str, ...], db: str, policy: Path | None) -> None:
    """Write the homes as CSV, to FILE or standard output. `import` reads it back."""
    from rrvq_headend.reports.render.exports import BOM, csv_text

    with _open(db) as store:
        protect_inputs("the export", file, Path(store.database.name), policy)
        text = csv_text(_lines(store, labels, policy))
    if file and str(file) != "-":
        refuse_other_format("the export", file, ("csv",))
        file.write_bytes((BOM + text).encode())
    else:
        click.echo(text.encode(), nl=False)


@home.command()
@_names
@click.option("--at", metavar="TIME", help="A date or time, past or to come.  [default: now]")
@click.option("--undo", is_flag=True, help="Let all their time count again.")
@headend_db_option
@_policy
def retire(
    *, names: tuple[str, ...], at: str | None, undo: bool, db: str, policy: Path | None
) -> None:
    """End the time that counts in reports and alarms. Earlier results stay."""
    from rrvq_common.storage import homes
    from rrvq_headend.reports.local_time import parse_time

    if undo and at is not None:
        raise click.UsageError("give either --at or --undo")
    when = int(time.time()) if at is None else parse_time(at, _zone(policy))
    with _open(db) as store:
        _refuse_unknown(set(names) - (known := _known(store)), known)
        with store.database.reading() as connection:
            retired = {it.name: it.retired for it in homes.with_terms(connection)}
        changes = []
        for name in names:
            # A repeated call must not bring the time in between back into the contract.
            if at is None and not undo and (since := retired.get(name)) and since <= when:
                log.warning("%s is retired already: --at changes the time", name)
            else:
                changes.append(homes.Change(name, terms={"retired": None if undo else when}))
        homes.apply(store.database, changes)


@home.command()
@_names
@click.option("--yes", is_flag=True, help="Do not ask.")
@headend_db_option
def erase(*, names: tuple[str, ...], yes: bool, db: str) -> None:
    """Delete all results, evidence, alarms and labels of homes, and revoke their tokens."""
    from rrvq_common.storage import erasure

    with _open(db) as store:
        database = store.database
        with database.reading() as connection:
            unknown = [name for name in names if not erasure.is_known(connection, name)]
        _refuse_unknown(unknown, _known(store))
        if not yes:
            if not sys.stdin.isatty():
                raise click.UsageError("erasing cannot be undone: add --yes")
            click.confirm(f"Erase {', '.join(names)} for ever?", abort=True, err=True)
        if enrolled := [name for name in names if erasure.shut_out(database, name, time.time())]:
            time.sleep(SHUTTING_OUT_S)
        for name in names:
            erasure.erase(database, name, time.time())
            again = (
                "its token is revoked" if name in enrolled else "if it uploads, it is a new home"
            )
            log.info("%s is erased: %s", name, again)


def _open(db: str) -> Store:
    from rrvq_common.storage.store import open_store

    return open_store(db, create=False)


def _zone(policy: Path | None) -> ZoneInfo:
    from rrvq_headend.reports.policy import load_policy

    return load_policy(policy).zone


def _known(store: Store) -> set[str]:
    from rrvq_common.storage import homes

    with store.database.reading() as connection:
        return homes.names(connection)


def _refuse_unknown(unknown: Collection[str], known: Collection[str]) -> None:
    if unknown:
        advice = did_you_mean(min(unknown), known) or ": `rrvq home list` shows the names"
        raise RrvqError(f"there is no home {min(unknown)!r}{advice}")


def _lines(store: Store, labels: Sequence[str], policy: Path | None) -> list[list[str]]:
    from rrvq_common.results.labels import matches, parse_filter
    from rrvq_common.storage import homes
    from rrvq_headend.homes.sheet import as_lines
    from rrvq_headend.reports.reckoning.selection import check_labels

    wanted = parse_filter(labels)
    with store.database.reading() as connection:
        check_labels(connection, wanted)
        described = homes.read(connection)
        every = [described.get(name, homes.Home(name)) for name in sorted(homes.names(connection))]
    return as_lines([it for it in every if matches(it.labels, wanted)], _zone(policy))


def _apply(store: Store, changes: Sequence[Change], known: Collection[str]) -> None:
    """Commit the changes, and warn of what looks like a slip."""
    from rrvq_common.storage import homes

    homes.apply(store.database, changes)
    new = [change.name for change in changes if change.name not in known]
    for name in new[:_NAMED]:
        log.warning("%r is new, with no results or token yet%s", name, did_you_mean(name, known))
    if len(new) > _NAMED:
        log.warning("so are %d more homes", len(new) - _NAMED)
    spellings = defaultdict(list)
    with store.database.reading() as connection:
        for key, values in homes.choices(connection).items():
            for value in values if key in changes[0].labels else ():
                spellings[key, value.casefold()].append(value)
    for (key, _), values in spellings.items():
        if len(values) > 1:
            log.warning("%s is spelt %s, which count as different", key, " and ".join(values))
