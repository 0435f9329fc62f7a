"""The command `rrvq lab load`."""

from __future__ import annotations

import click

from rrvq_common.runtime.parameters import WholeDuration


@click.command()
@click.option(
    "--receivers",
    "fleets",
    type=click.IntRange(0, 2000),
    multiple=True,
    default=(0, 50, 500),
    show_default=True,
    help="The size of a fleet. Repeat it for more runs.",
)
@click.option(
    "--seconds",
    type=WholeDuration(10, 100),
    default=30,
    show_default=True,
    help="How long each run is measured.",
)
def load(fleets: tuple[int, ...], seconds: int) -> None:
    """Measure a headend's CPU, memory and reply times under simulated receivers."""
    from rrvq_common.wire import quieten_grpc

    quieten_grpc()
    from rrvq_lab.benchmarks import load

    click.echo(load.run(fleets, seconds))
