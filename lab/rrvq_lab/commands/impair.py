"""The command `rrvq impair`."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rrvq_common.notation import refuse_other_format
from rrvq_common.runtime.parameters import Duration, Number, Percent
from rrvq_common.sources.source_spec import scheme_advice

_PERCENT = Percent()
_POSITIVE = click.FloatRange(0, min_open=True)
_FOR_HLS = ("line", "renditions", "segment")
_FOR_DATAGRAMS = (
    "loss",
    "burst",
    "seed",
    "reorder",
    "duplicate",
    "fec",
    "speed",
    "ttl",
    "interface",
)


@click.command()
@click.argument("source", type=click.Path(path_type=Path))
@click.argument("target")
@click.option(
    "--loss",
    metavar="PERCENT|PATTERN_FILE",
    help="The share of datagrams to lose, or a file with a 0 or 1 (lost) for each. "
    "Needed if TARGET is a file.",
)
@click.option(
    "--burst",
    metavar="N",
    type=Number(1),
    help="Lose N datagrams in a row on average.  [default: independent losses]",
)
@click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(min=0),
    default=0,
    help="The same seed loses the same datagrams.  [default: 0]",
)
@click.option("--loop", is_flag=True, help="Play SOURCE again and again, as one unbroken stream.")
@click.option("--reorder", metavar="PERCENT", type=_PERCENT, default=0, help="Send some late.")
@click.option("--duplicate", metavar="PERCENT", type=_PERCENT, default=0, help="Send some twice.")
@click.option(
    "--outage",
    metavar="START:LENGTH[:EVERY]",
    multiple=True,
    help="Lose everything for LENGTH seconds from START. May be repeated.",
)
@click.option(
    "--clean-copy",
    metavar="URL",
    multiple=True,
    help="Also play to URL without faults, as for a headend. May be repeated.",
)
@click.option(
    "--fec",
    metavar="LxD[:columns]",
    help="Send SMPTE 2022-1 FEC to TARGET, for L columns and D rows, such as 5x5.",
)
@click.option("--speed", metavar="FACTOR", type=_POSITIVE, default=1, help="1 is real time.")
@click.option(
    "--duration", metavar="SECONDS", type=Duration(), help="Play this much of the stream."
)
@click.option(
    "--ttl",
    metavar="N",
    type=click.IntRange(0, 255),
    default=1,
    help="For multicast.  [default: 1]",
)
@click.option("--interface", metavar="NAME|ADDRESS", help="Where multicast leaves this machine.")
@click.option(
    "--line",
    metavar="START:SPEED",
    multiple=True,
    help="For HLS: from START on, the line carries SPEED, in kbit/s or such as 5M. May be "
    "repeated.  [default: no limit]",
)
@click.option(
    "--renditions",
    metavar="HEIGHTS",
    help="For HLS: such as 720,360,144.  [default: the file's own height, and two below it]",
)
@click.option(
    "--segment",
    metavar="SECONDS",
    type=Duration(0.5, 30),
    default=2,
    help="For HLS: a segment's length.  [default: 2]",
)
def impair(
    source: Path, target: str, loss: str | None, burst: float | None, seed: int, **live: Any
) -> None:
    """Deliver SOURCE to TARGET as a lossy network would.

    TARGET is a transport stream file, or udp://HOST:PORT or rtp://HOST:PORT to play to in real
    time; the options from --loop on are for playing. Any other SOURCE is remuxed to a transport
    stream first. Whole datagrams of seven packets are lost.

    With http://HOST:PORT, SOURCE is encoded in several renditions and served there as live HLS.
    """
    from rrvq_lab.files import refuse_overwriting
    from rrvq_lab.impair import datagrams
    from rrvq_lab.impair.loss import parse_loss

    if target.lower().startswith(("http://", "https://")):
        from rrvq_lab.commands.impair_hls import serve_live

        _refuse(_FOR_DATAGRAMS, "does not apply to HLS: use --line or --outage")
        serve_live(source, target, live)
        return
    _refuse(_FOR_HLS, "needs an http:// TARGET")
    if "://" in target:
        _play(source, target, loss or "0", burst, seed, live)
        return
    if advice := scheme_advice(target):
        raise click.UsageError(f"{target} is an address{advice}, or for a file ./{target}")
    _refuse(live, "needs a udp:// or rtp:// TARGET")
    if loss is None:
        raise click.UsageError("--loss is needed when TARGET is a file")
    if Path(target).is_dir():
        raise click.UsageError(f"{target} is a folder, not a file")
    refuse_overwriting(Path(loss), Path(target))
    refuse_overwriting(source, Path(target))
    refuse_other_format("TARGET", Path(target), ("ts", "m2ts", "mpg", "mpeg"))
    tally = datagrams.impair(source, Path(target), parse_loss(loss, burst), seed)
    click.echo(f"{click.format_filename(target)}: {tally}")


def _refuse(names: Iterable[str], reason: str) -> None:
    for name in names:
        if click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"--{name.replace('_', '-')} {reason}")


def _play(
    source: Path, target: str, loss: str, burst: float | None, seed: int, live: dict[str, Any]
) -> None:
    from rrvq_lab.impair.datagrams import open_transport_stream
    from rrvq_lab.impair.fec import parse_matrix
    from rrvq_lab.impair.loss import parse_loss
    from rrvq_lab.impair.playout import Impairments, Sender, parse_outage, play
    from rrvq_lab.impair.schedule import scheduled

    outages = tuple(map(parse_outage, live["outage"]))
    faults = Impairments(parse_loss(loss, burst), live["reorder"], live["duplicate"], outages, seed)
    matrix = None if live["fec"] is None else parse_matrix(live["fec"])
    targets = [
        *((url, Impairments(), None) for url in live["clean_copy"]),
        (target, faults, matrix),
    ]
    with ExitStack() as stack:
        senders = [
            stack.enter_context(
                closing(Sender(url, its_faults, live["ttl"], live["interface"], fec))
            )
            for url, its_faults, fec in targets
        ]
        file = stack.enter_context(open_transport_stream(source))
        # Ctrl-C is the usual end of a loop.
        with suppress(KeyboardInterrupt):
            play(scheduled(file, loop=live["loop"]), senders, live["speed"], live["duration"])
    click.echo(f"{target}: {senders[-1].tally}")
