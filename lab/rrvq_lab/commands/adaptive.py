"""The command `rrvq lab adaptive`."""

from __future__ import annotations

from pathlib import Path

import click

from rrvq_lab.commands.options import clips_argument


@click.command()
@clips_argument(required=False)
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option("--live/--no-live", default=True, help="Run the side channel's five minutes too.")
def adaptive(*, clips: list[Path], repeats: int, live: bool) -> None:
    """A headend's CPU for five renditions of each of CLIPS, and a player's side channel."""
    from rrvq_lab.benchmarks import adaptive

    if not (clips or live):
        raise click.UsageError("without --live, there must be CLIPS to measure")
    if clips:
        click.echo(adaptive.headend_cost(clips, repeats))
    if live:
        click.echo(adaptive.side_channel())
