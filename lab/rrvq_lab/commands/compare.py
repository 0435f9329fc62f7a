"""The command `rrvq compare`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rrvq_common.results.metrics import METRICS
from rrvq_common.runtime.options import (
    copy_option,
    fec_option,
    flow_option,
    max_kbps_option,
    output_options,
    program_option,
    scheme_options,
    trust_options,
)

if TYPE_CHECKING:
    from rrvq_receiver.scoring.summary import Summary


@click.command()
@click.argument("reference")
@click.argument("received")
@program_option
@flow_option
@fec_option
@trust_options
@scheme_options
@copy_option
@max_kbps_option
@click.option(
    "--html",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write one self-contained page: the timeline, and the worst frames with their maps.",
)
@output_options
def compare(
    *,
    reference: str,
    received: str,
    program: int | None,
    flow: int | None,
    fec: bool,
    source_ca: str | None,
    source_insecure: bool,
    source_header: tuple[tuple[str, str], ...],
    profile: str,
    block: int | None,
    projections: int | None,
    copy: bool,
    max_kbps: float | None,
    html: Path | None,
    **outputs: Path | None,
) -> None:
    """Measure the file RECEIVED against REFERENCE, as a receiver and a headend would.

    --program, --flow and --no-fec apply to both files. For one of them, write FILE#program=3,
    FILE#flow=2 or FILE#fec=off.
    """
    from rrvq_common.reference.scheme import Scheme
    from rrvq_common.sources.source_spec import with_choices
    from rrvq_lab.comparison import CHANNEL, run_both_ends
    from rrvq_receiver.outputs import OutputPaths

    scheme = Scheme.for_channel(CHANNEL, profile, block, projections)
    paths = OutputPaths(**outputs)
    reference, received = (
        with_choices(
            x,
            program=program,
            flow=flow,
            fec=fec,
            ca=source_ca,
            insecure=source_insecure,
            headers=source_header,
        )
        for x in (reference, received)
    )
    run = partial(run_both_ends, reference, received, scheme, paths, max_kbps=max_kbps, copy=copy)
    if html is None:
        _print(run())
        return
    from rrvq_lab.compare_page.page import Page

    page = Page(html, reference, received, paths)
    summary = run(page.digest.add, on_screen=page.digest.show)
    # The page comes first, since a reader such as `head` ends the run when it has had enough.
    try:
        page.write(summary)
    finally:
        _print(summary)


def _print(summary: Summary) -> None:
    click.echo(f"{summary.to_text()}\n\nMeans of the seconds (--seconds writes each):")
    means = summary.to_json()["metrics"]
    for metric in METRICS:
        if metric.name in means:
            click.echo(f"  {metric.name:24}{means[metric.name]:10.4g}  {metric.meaning}")
