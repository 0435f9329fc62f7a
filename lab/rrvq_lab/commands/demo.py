"""The command `rrvq demo`."""

from __future__ import annotations

import signal
from contextlib import suppress
from pathlib import Path

import click


@click.command()
@click.argument("video", required=False, type=click.Path(path_type=Path))
@click.option(
    "--output",
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    default="rrvq-demo",
    show_default=True,
    help="Where the streams, the databases, the report and the picture go.",
)
@click.option(
    "--loss",
    metavar="PERCENT|PATTERN_FILE",
    default="1",
    show_default=True,
    help="The share of datagrams that the lossy home loses, or a file of 0 and 1 (lost).",
)
@click.option(
    "--seed", metavar="N", type=click.IntRange(min=0), default=0, help="Lose other datagrams."
)
@click.option("--profile", metavar="NAME", help="The coding method.  [default: the headend's]")
@click.option("--serve", is_flag=True, help="Afterwards, keep the web page up until Ctrl-C.")
def demo(
    *, video: Path | None, output: Path, loss: str, seed: int, profile: str | None, serve: bool
) -> None:
    """Monitor five homes with different troubles, on VIDEO or on a generated scene."""
    from rrvq_lab.demo.steps import run_demo, serve_page
    from rrvq_lab.impair.loss import parse_loss

    if serve:
        from rrvq_headend.web.serving import check_page

        check_page("127.0.0.1:0")
    # Being ended, or losing the terminal, must stop the children just as Ctrl-C does.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    click.echo(run_demo(video, output, parse_loss(loss), seed, profile))
    if serve:
        with suppress(KeyboardInterrupt):
            serve_page(output)
