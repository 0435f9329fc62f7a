"""The command `rrvq report`."""

from __future__ import annotations

import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rrvq_common.errors import RrvqError
from rrvq_common.notation import refuse_other_format
from rrvq_common.runtime.options import HEADEND_DB

if TYPE_CHECKING:
    from rrvq_common.storage.store import Store
    from rrvq_headend.reports.reckoning.report import Report

# 1 is an unusable input and 2 a wrong call, so a script can tell a breach from both.
BREACH_STATUS = 3
_FORMATS = ("table", "json", "csv", "html")
_ENDINGS = {"txt": "table", "json": "json", "csv": "csv", "html": "html", "htm": "html"}
_FILE = click.Path(dir_okay=False, path_type=Path)
results_option = click.option(
    "--db",
    metavar="URL",
    default=HEADEND_DB,
    show_default=True,
    help="The database of a headend, or of a receiver.",
)
label_option = click.option(
    "--label",
    "labels",
    metavar="KEY=VALUE",
    multiple=True,
    help="Only homes with this label. Repeated: any value of one key, and all keys.",
)


@click.command()
@results_option
@click.option(
    "--format",
    "output_format",
    type=click.Choice(_FORMATS),
    help="A table to read, JSON for programs, CSV for a spreadsheet, or HTML with charts.  "
    "[default: by the ending of --output, or else table]",
)
@click.option("--policy", "policy_file", type=_FILE, help="The contract's terms, as TOML.")
@click.option(
    "--from",
    "start",
    metavar="TIME",
    help="An ISO date or time, in the policy's time zone unless it has an offset.",
)
@click.option("--to", "end", metavar="TIME", help="The period ends just before this.")
@click.option(
    "--period",
    metavar="NAME",
    help="In place of --from and --to: 2027-03, 2027-03-31, 2027-Q1, yesterday, last-month...",
)
@click.option("--channel", metavar="NAME", help="Only this channel.")
@click.option("--receiver", metavar="NAME", help="Only this receiver.")
@label_option
@click.option(
    "--group-by",
    metavar="KEY",
    multiple=True,
    help="Also pool the rows by this label, or by channel. CSV then has the groups alone.",
)
@click.option(
    "--incidents",
    type=click.IntRange(0),
    metavar="N",
    default=10,
    show_default=True,
    help="List so many of the largest incidents.",
)
@click.option("--output", type=_FILE, help="Write to this file, not to standard output.")
@click.option(
    "--fail-on-breach", is_flag=True, help=f"Exit with {BREACH_STATUS} if a target is missed."
)
def report(
    *,
    db: str,
    output_format: str | None,
    policy_file: Path | None,
    start: str | None,
    end: str | None,
    period: str | None,
    channel: str | None,
    receiver: str | None,
    labels: tuple[str, ...],
    group_by: tuple[str, ...],
    incidents: int,
    output: Path | None,
    fail_on_breach: bool,
) -> None:
    """Say whether each receiver and channel met its targets."""
    from rrvq_common.results.labels import parse_filter
    from rrvq_common.storage.store import open_store
    from rrvq_headend.reports.local_time import parse_period
    from rrvq_headend.reports.policy import load_policy
    from rrvq_headend.reports.reckoning.groups import parse_keys
    from rrvq_headend.reports.reckoning.report import Selection, build_report, check_names
    from rrvq_headend.reports.render.exports import BOM

    # Or the collector walks all that was just imported, again and again as rows come in.
    gc.freeze()
    policy, keys = load_policy(policy_file), parse_keys(group_by)
    edges = parse_period(start, end, period, policy.zone)
    selection = Selection(*edges, channel, receiver, parse_filter(labels))
    with open_store(db, create=False) as store:
        protect_inputs("--output", output, Path(store.database.name), policy_file)
        output_format, steps = _format(output_format, output), 0
        if output_format == "html":
            from rrvq_headend.reports.render.document import MAX_STEPS

            steps = MAX_STEPS
        found = build_report(
            store, policy, selection, max_incidents=incidents, max_steps=steps, group_by=keys
        )
        check_names(found, store, keys)
        text = _rendered(found, store, output_format, keys)
    if output:
        # Only a file is meant for Excel. On standard output the mark would disturb other programs.
        output.write_bytes((BOM * (output_format == "csv") + text).encode())
    else:
        click.echo(text.encode(), nl=False)
    if fail_on_breach and found.breached:
        sys.exit(BREACH_STATUS)


def _rendered(found: Report, store: Store, output_format: str, keys: tuple[str, ...]) -> str:
    from rrvq_headend.reports.render.exports import as_csv, as_json, groups_as_csv
    from rrvq_headend.reports.render.table import as_table
    from rrvq_headend.reports.render.wording import left_out

    if output_format == "csv":
        return groups_as_csv(found, keys) if keys else as_csv(found)
    if output_format == "json":
        return as_json(found) + "\n"
    if output_format == "html":
        from rrvq_headend.reports.render.document import as_html

        return as_html(found, store) + "\n"
    if found.rows:
        return as_table(found) + "\n"
    if found.out_of_contract:
        return left_out(found.out_of_contract) + "\n"
    return f"No results in {store.database.name} yet. `rrvq receiver` measures some.\n"


def _format(chosen: str | None, output: Path | None) -> str:
    """The format that was chosen, or else the one that the output's ending asks for."""
    if output is None:
        return chosen or "table"
    refuse_other_format("--output", output, _ENDINGS)
    ending = output.suffix[1:].lower()
    # What follows the dot in report.2027-03 is no ending.
    if not chosen and ending[:1].isalpha() and ending not in (*_ENDINGS, "text", "log", "out"):
        raise RrvqError(f"there is no format .{ending}: give --format {'|'.join(_FORMATS)}")
    return chosen or _ENDINGS.get(ending, "table")


def protect_inputs(what: str, output: Path | None, *inputs: Path | None) -> None:
    if output and output.exists():
        for path in inputs:
            if path and path.is_file() and output.samefile(path):
                raise RrvqError(f"{what} would overwrite {path}, which this command reads")
