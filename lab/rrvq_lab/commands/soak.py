"""The command `rrvq lab soak`."""

from __future__ import annotations

import signal
from pathlib import Path

import click

from rrvq_common.runtime.parameters import Duration


@click.command()
@click.option(
    "--minutes", type=Duration(1, unit_s=60), default=60, show_default=True, help="How long."
)
@click.option(
    "--loss",
    metavar="PERCENT|PATTERN_FILE",
    default="1",
    show_default=True,
    help="The loss of RTP, except in the light receiver's home.",
)
@click.option(
    "--keep",
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="Leave the logs, databases and samples in this new or empty folder.",
)
def soak(minutes: float, loss: str, keep: Path | None) -> None:
    """Watch a live headend, and receivers of many sources and modes, for leaks and lost seconds."""
    from rrvq_common.errors import RrvqError
    from rrvq_lab.benchmarks import soak
    from rrvq_lab.impair.loss import parse_loss

    # So that its processes end with it, however it is stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    tables, fault = soak.run(60 * minutes, parse_loss(loss), keep)
    click.echo(tables)
    if fault:
        raise RrvqError(fault)
