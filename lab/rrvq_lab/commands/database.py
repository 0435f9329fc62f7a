"""The commands `rrvq lab ingest`, `reporting` and `pages`, which time the database."""

from __future__ import annotations

import click

from rrvq_common.runtime.parameters import WholeDuration

_KINDS = ("sqlite", "postgresql")
_database_option = click.option(
    "--database",
    "kinds",
    type=click.Choice(_KINDS),
    multiple=True,
    default=_KINDS,
    help="A throwaway one of this kind.  [default: both]",
)


@click.command()
@_database_option
@click.option(
    "--receivers", type=click.IntRange(2, 10_000), default=1000, show_default=True, help="How many."
)
@click.option(
    "--seconds", type=WholeDuration(5), default=120, show_default=True, help="From each of them."
)
def ingest(kinds: tuple[str, ...], receivers: int, seconds: int) -> None:
    """Measure how fast a database takes uploads, and the bytes of a clean second."""
    from rrvq_lab.benchmarks import ingest

    click.echo(ingest.run(kinds, receivers, seconds))


@click.command()
@_database_option
@click.option(
    "--receivers",
    "fleets",
    type=click.IntRange(1),
    multiple=True,
    default=(100, 1000),
    show_default=True,
    help="The size of a fleet. A thousand take 4 GB of disk.",
)
@click.option(
    "--days",
    type=WholeDuration(1, 31, unit_s=86_400),
    default=31,
    show_default=True,
    help="How long.",
)
def reporting(kinds: tuple[str, ...], fleets: tuple[int, ...], days: int) -> None:
    """Time `rrvq report` over a generated month."""
    from rrvq_lab.benchmarks import reporting

    click.echo(reporting.run(kinds, fleets, days))


@click.command()
@_database_option
@click.option(
    "--receivers",
    type=click.IntRange(10),
    default=10_000,
    show_default=True,
    help="The size of the fleet. A week of 10,000 takes 9 GB of disk.",
)
@click.option(
    "--days",
    type=WholeDuration(1, 31, unit_s=86_400),
    default=7,
    show_default=True,
    help="How much history.",
)
def pages(kinds: tuple[str, ...], receivers: int, days: int) -> None:
    """Time every kind of web page over a generated fleet."""
    from rrvq_lab.benchmarks import pages

    for kind in kinds:
        click.echo(f"{kind}\n\n{pages.run(kind, receivers, days)}")
