"""The commands `rrvq lab lineup` and `rrvq lab light`."""

from __future__ import annotations

from pathlib import Path

import click

from rrvq_common.runtime.options import MOST_AT_ONCE
from rrvq_common.runtime.parameters import Percent
from rrvq_lab.commands.options import clip_argument, duration_option


@click.command()
@clip_argument
@click.option(
    "--channels",
    type=click.IntRange(2, MOST_AT_ONCE),
    default=4,
    show_default=True,
    help="How many channels are compared with one.",
)
@duration_option("The length of each run.")
@click.option(
    "--loss",
    "losses",
    type=Percent(),
    multiple=True,
    default=(0, 0.1, 3),
    show_default=True,
    metavar="PERCENT",
    help="The loss of every channel. May be repeated.",
)
@click.option(
    "--fps",
    type=click.IntRange(5, 60),
    default=30,
    show_default=True,
    help="Frames a second, each with as many bits. Fewer let a slow machine keep up.",
)
def lineup(
    clip: Path, channels: int, duration_s: float, losses: tuple[float, ...], fps: int
) -> None:
    """Measure what each further live 576p channel of CLIP costs a receiver."""
    from rrvq_lab.benchmarks import lineup

    click.echo(lineup.run(clip, channels, duration_s, losses, fps))


@click.command()
@clip_argument
@click.option("--channels", type=click.IntRange(2, MOST_AT_ONCE), default=20, show_default=True)
@duration_option("How long it is measured, once it has settled.")
def light(clip: Path, channels: int, duration_s: float) -> None:
    """Measure a light receiver on one core, with many clean live 1080p channels of CLIP."""
    from rrvq_lab.benchmarks import light

    click.echo(light.run(clip, channels, duration_s))
