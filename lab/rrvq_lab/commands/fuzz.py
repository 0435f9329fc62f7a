"""The command `rrvq lab fuzz`."""

from __future__ import annotations

import click

from rrvq_common.runtime.parameters import Duration


@click.command()
@click.argument("targets", nargs=-1)
@click.option("--seconds", type=Duration(1), default=20, show_default=True, help="For each target.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same cases.")
def fuzz(targets: tuple[str, ...], seconds: float, seed: int) -> None:
    """Feed mutated streams to the parsers in TARGETS, or to all of them."""
    from rrvq_common.errors import RrvqError
    from rrvq_lab.benchmarks import fuzz

    table, sound = fuzz.run(targets, seconds, seed)
    click.echo(table)
    if not sound:
        raise RrvqError("the fuzzer found a fault")
