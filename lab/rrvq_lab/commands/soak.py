"""The command `rrvq lab soak`."""

from __future__ import annotations

import click

from rrvq_common.runtime.parameters import Duration


@click.command()
@click.option(
    "--minutes", type=Duration(1, unit_s=60), default=60, show_default=True, help="How much video."
)
@click.option(
    "--loss", metavar="PERCENT|PATTERN_FILE", default="1", show_default=True, help="The loss."
)
def soak(minutes: float, loss: str) -> None:
    """Watch the memory of a live headend and receiver, faster than real time."""
    from rrvq_lab.benchmarks import soak
    from rrvq_lab.impair.loss import parse_loss

    click.echo(soak.run(60 * minutes, parse_loss(loss)))
