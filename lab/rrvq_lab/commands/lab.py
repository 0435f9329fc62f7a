"""The command `rrvq lab`, with its benchmarks and training."""

from __future__ import annotations

from pathlib import Path

import click

from rrvq_lab.commands.adaptive import adaptive
from rrvq_lab.commands.database import ingest, pages, reporting
from rrvq_lab.commands.fuzz import fuzz
from rrvq_lab.commands.lineup import light, lineup
from rrvq_lab.commands.load import load
from rrvq_lab.commands.options import clip_argument, clips_argument, expand_folders
from rrvq_lab.commands.simulate import simulate
from rrvq_lab.commands.soak import soak

loss_option = click.option(
    "--loss", metavar="PERCENT|PATTERN_FILE", default="3", show_default=True, help="The loss."
)


@click.group()
def lab() -> None:
    """Benchmarks and model training. CLIPS are video files, or folders of them."""


@lab.command()
@clips_argument()
@loss_option
@click.option(
    "--every",
    type=click.IntRange(1),
    default=7,
    show_default=True,
    help="Measure the rates on one frame in this many.",
)
def paper(clips: list[Path], loss: str, every: int) -> None:
    """Repeat the Wyner-Ziv paper's experiment."""
    from rrvq_lab.benchmarks import paper
    from rrvq_lab.impair.loss import parse_loss

    click.echo(paper.run(clips, parse_loss(loss), every))


@lab.command()
@clips_argument()
@click.option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The .npz file to write. The shipped one is rrvq_receiver/estimation/fusion/models.npz.",
)
@click.option(
    "--variants",
    type=click.IntRange(1),
    default=10,
    show_default=True,
    help="How many different streams to make of each clip.",
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option(
    "--untracked",
    is_flag=True,
    help="Train the models for boxes and copies, which ship as untracked.npz.",
)
def train(clips: list[Path], output: Path, variants: int, seed: int, *, untracked: bool) -> None:
    """Train the default profile's models, across codecs, sizes, bit rates and losses."""
    from rrvq_lab.files import replacing
    from rrvq_lab.training.train import record_corpus, record_screens, train

    if len(clips) < 2:
        raise click.UsageError("training needs at least two clips, to test on one while it learns")
    record = record_screens if untracked else record_corpus
    with replacing(output) as file:
        train(record(clips, variants, seed), seed).save(file)


@lab.command()
@clips_argument()
def tracker(clips: list[Path]) -> None:
    """The error tracker's precision and recall."""
    from rrvq_lab.benchmarks import tracker

    click.echo(tracker.run(clips))


@lab.command()
@clips_argument()
@loss_option
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="An SVG to write.")
def accuracy(clips: list[Path], loss: str, plot: Path | None) -> None:
    """Accuracy against rate for both profiles, idea by idea."""
    from rrvq_lab.benchmarks import accuracy
    from rrvq_lab.impair.loss import parse_loss

    click.echo(accuracy.run(clips, parse_loss(loss), plot))


@lab.command()
@clips_argument()
@click.option(
    "--learn-from",
    type=click.Path(exists=True, path_type=Path),
    multiple=True,
    required=True,
    callback=expand_folders,
    help="Other clips, or a folder of them, for the models to learn from.",
)
def clues(clips: list[Path], learn_from: list[Path]) -> None:
    """What each no-reference metric adds to the map, with and without a tracker."""
    from rrvq_lab.benchmarks import clues

    click.echo(clues.run(clips, learn_from))


@lab.command()
@clips_argument()
def screens(clips: list[Path]) -> None:
    """The maps and intervals of boxes and copies, which have no tracker."""
    from rrvq_lab.benchmarks import screens

    click.echo(screens.run(clips))


@lab.command()
@clips_argument()
def intervals(clips: list[Path]) -> None:
    """How often the 95% intervals hold the truth."""
    from rrvq_lab.benchmarks import intervals

    click.echo(intervals.run(clips))


@lab.command()
@clip_argument
def round_trip(clip: Path) -> None:
    """Whether a receiver keeps up in real time with a distant headend."""
    from rrvq_lab.benchmarks import round_trip

    click.echo(round_trip.run(clip))


@lab.command()
@clips_argument()
def spatial_metrics(clips: list[Path]) -> None:
    """What the metrics of Neri, Morais, Farias and Min achieve."""
    from rrvq_lab.benchmarks import spatial_metrics

    click.echo(spatial_metrics.run(clips))


@lab.command()
@clips_argument()
def spatial_papers(clips: list[Path]) -> None:
    """Repeat Min's and Morais's experiments, under the papers' conditions and ours."""
    from rrvq_lab.benchmarks import spatial_papers

    click.echo(spatial_papers.run(clips))


@lab.command()
@clips_argument()
def temporal_metrics(clips: list[Path]) -> None:
    """What the metrics of Borer, Huynh-Thu and Wolf achieve."""
    from rrvq_lab.benchmarks import temporal_metrics

    click.echo(temporal_metrics.run(clips))


@lab.command()
@clips_argument()
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), required=True)
def train_morais(clips: list[Path], output: Path) -> None:
    """Train the regression of Morais's metric."""
    from rrvq_lab.training import morais

    morais.train(clips, output)


@lab.command()
@click.argument("table", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--cache",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder that keeps each clip's measurements. Empty it when the receiver changes.",
)
def viewers(table: Path, cache: Path | None) -> None:
    """Fit the score to TABLE, a CSV file with the columns sent, received and mos."""
    from rrvq_lab.benchmarks import viewers

    click.echo(viewers.run(table, cache))


@lab.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def streaming(folder: Path) -> None:
    """Fit the score of adaptive streams to FOLDER's sessions.csv and chunks.csv."""
    from rrvq_lab.benchmarks import streaming

    click.echo(streaming.run(folder))


@lab.command()
@clips_argument()
def causes(clips: list[Path]) -> None:
    """Min's experiment on the fused cause, with and without a reference."""
    from rrvq_lab.benchmarks import causes

    click.echo(causes.run(clips))


@lab.command()
@clips_argument()
@loss_option
def no_reference(clips: list[Path], loss: str) -> None:
    """What no-reference evidence adds to the map, and how good the map is with it alone."""
    from rrvq_lab.benchmarks import no_reference
    from rrvq_lab.impair.loss import parse_loss

    click.echo(no_reference.run(clips, parse_loss(loss)))


@lab.command()
@clips_argument()
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
def speed(clips: list[Path], repeats: int) -> None:
    """CPU time and memory of both ends at 1080p, against a bare decode."""
    from rrvq_lab.benchmarks import speed

    click.echo(speed.run(clips, repeats))


@lab.command()
@clips_argument()
def copies(clips: list[Path]) -> None:
    """How well --copy places and measures captures and transcodes."""
    from rrvq_lab.benchmarks import copies

    click.echo(copies.run(clips))


@lab.command()
@clip_argument
def copy_speed(clip: Path) -> None:
    """A receiver's CPU time with --copy at 1080p."""
    from rrvq_lab.benchmarks import copies

    click.echo(copies.speed(clip))


@lab.command()
def decoders() -> None:
    """Our LDPC decoder against that of the ldpc package."""
    from rrvq_lab.benchmarks import decoders

    click.echo(decoders.run())


for command in (adaptive, fuzz, ingest, light, lineup, load, pages, reporting, simulate, soak):
    lab.add_command(command)
