"""The command `rrvq lab simulate`."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import click

_MOST_SHOWN = 10


@click.command()
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="The first scenario."
)
@click.option(
    "--scenarios",
    type=click.IntRange(1),
    default=1000,
    show_default=True,
    help="How many seeds to run. A single scenario is told in full.",
)
@click.option(
    "--jobs", type=click.IntRange(1), help="Processes to use.  [default: one for each core]"
)
@click.option("--adaptive", is_flag=True, help="Simulate homes that play HLS or DASH instead.")
@click.option("--light", is_flag=True, help="Simulate light receivers.")
def simulate(*, seed: int, scenarios: int, jobs: int | None, adaptive: bool, light: bool) -> None:
    """Run the real code through seeded faults on a virtual clock, and check each verdict."""
    from rrvq_common.errors import RrvqError
    from rrvq_common.runtime.logs import progress
    from rrvq_lab.simulation import running
    from rrvq_lab.simulation.adaptive import running as playing

    if adaptive and light:
        raise click.UsageError("--light changes nothing for a home that plays HLS or DASH")
    run: Callable[[int], Any] = (
        playing.simulate if adaptive else partial(running.simulate, light=light)
    )
    if scenarios == 1:
        trial = run(seed)
        click.echo(trial)
        failed = [trial] if trial.complaints else []
    else:
        found = running.failures(range(seed, seed + scenarios), jobs or os.cpu_count() or 1, run)
        failed = [each for each in progress(found, "scenarios", scenarios) if each]
        for each in failed[:_MOST_SHOWN]:
            click.echo(f"{each}\n")
    click.echo(f"{scenarios - len(failed)} of {scenarios} scenarios passed")
    if failed:
        seeds = " ".join(str(each.scenario.seed) for each in failed[:100])
        raise RrvqError(f"these seeds failed; replay one with --scenarios 1 --seed N: {seeds}")
