"""`rrvq receiver`."""

from __future__ import annotations

import socket
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import click

from rrvq_common.runtime import options
from rrvq_common.runtime.options import (
    max_kbps_option,
    metrics_options,
    output_options,
    source_options,
)
from rrvq_common.wire import name_in, quieten_grpc

UNNAMED_CHANNEL = "unnamed"
# Live input piles up while a save waits for a lock, so its seconds had better wait in memory.
LIVE_PATIENCE_S = 1


def _unix_time(ctx: click.Context, param: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a time like 2030-01-31T18:00:00Z") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _own_name(given: str | None, token: str | None) -> str:
    issued = name_in(token or "")
    if issued is not None and given not in (None, issued):
        raise click.UsageError(f"the token is for {issued!r}, not for --id {given!r}")
    return (issued or socket.gethostname()) if given is None else given


@click.command()
@click.argument("source")
@click.option("--channel", metavar="NAME", help="The channel's name. Needed with --headend.")
@click.option(
    "--headend",
    metavar="HOST:PORT",
    help="The headend. Without one, the no-reference metrics and the tracker work alone.",
)
@click.option(
    "--ca",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The headend's certificate, or its issuer's.  [default: the system's roots, and no TLS "
    "on loopback]",
)
@click.option(
    "--token-file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A file with this receiver's token.  [default: the token in RRVQ_TOKEN, if any]",
)
@click.option("--insecure", is_flag=True, help="Call a headend beyond loopback without TLS.")
@click.option(
    "--db",
    metavar="URL",
    default=options.RECEIVER_DB,
    show_default=True,
    help="The local database, which is also the outbox.",
)
@click.option(
    "--max-disk-mb",
    type=click.IntRange(0),
    metavar="MB",
    help="Hold the local database to this size, giving up uploaded results first. 0 is no limit."
    f"  [default: {options.MAX_DISK_MB}]",
)
@click.option(
    "--id",
    "name",
    metavar="NAME",
    help="This receiver's name in reports.  [default: the token's name, or the host's]",
)
@click.option(
    "--start-time",
    metavar="ISO8601",
    callback=_unix_time,
    help="When a file's first frame was on screen; UTC unless it says otherwise.  [default: now]",
)
@click.option(
    "--duration",
    "duration_s",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Stop after so long: by the clock if live, otherwise of video.",
)
@source_options
@max_kbps_option
@output_options
@metrics_options
def receiver(
    source: str,
    channel: str | None,
    headend: str | None,
    ca: Path | None,
    token_file: Path | None,
    insecure: bool,
    db: str,
    max_disk_mb: int | None,
    name: str | None,
    start_time: float | None,
    duration_s: float | None,
    program: int | None,
    flow: int | None,
    interface: str | None,
    live: bool,
    max_kbps: float | None,
    metrics: str | None,
    expose_metrics: bool,
    **outputs: Path | None,
) -> None:
    """Measure the stream SOURCE as one home received it, and upload the results.

    SOURCE is a file, a capture, an SDP file, - for standard input, or a URL such as
    udp://239.1.1.1:1234. Ctrl-C ends the run in good order; a second one ends it at once.
    """
    quieten_grpc()
    from rrvq_common.results.second import Second
    from rrvq_common.runtime.signals import stopping_on_signals
    from rrvq_common.sources.opening import open_video
    from rrvq_common.sources.source_spec import parse_source
    from rrvq_common.storage.store import open_store
    from rrvq_receiver.client.connection import connect, read_token, uses_tls
    from rrvq_receiver.client.link import Link
    from rrvq_receiver.clock import CLOCK
    from rrvq_receiver.frames import FrameResult
    from rrvq_receiver.outputs import OutputPaths
    from rrvq_receiver.session import measure
    from rrvq_receiver.upload.disk_limit import DiskLimit
    from rrvq_receiver.upload.outbox import Outbox

    if channel is None:
        if headend:
            raise click.UsageError("--headend needs --channel, the channel's name there")
        channel = UNNAMED_CHANNEL
    token = read_token(token_file)
    name = _own_name(name, token)
    paths = OutputPaths(**outputs)
    paths.refuse_overwriting(parse_source(source).location)
    with ExitStack() as stack:
        telemetry = None
        if metrics:
            from rrvq_common.runtime.metrics_endpoint import serve_metrics
            from rrvq_receiver.telemetry import Telemetry

            exposed = expose_metrics or insecure
            telemetry = Telemetry(stack.enter_context(serve_metrics(metrics, exposed=exposed)))
        video = stack.enter_context(
            open_video(
                source, motion=True, program=program, flow=flow, interface=interface, live=live
            )
        )
        signalled = False

        def stop() -> None:
            nonlocal signalled
            signalled = True
            video.stop()

        def hurried() -> bool:
            return signalled

        stack.enter_context(stopping_on_signals(stop))
        if duration_s:
            video.stop_after(duration_s)
        if video.live and start_time is not None:
            raise click.UsageError("--start-time is for files: a live stream runs on the clock")
        start_s = None if video.live else int(time.time()) if start_time is None else start_time
        connection = None
        if headend:
            connection = connect(headend, ca=ca, token=token, insecure=insecure)
            stack.enter_context(connection)
            connection = telemetry.counted(connection) if telemetry else connection
        encrypted = uses_tls(headend, ca, insecure=insecure) if headend else False
        link = Link(
            connection, channel, max_kbps, encrypted=encrypted, address=headend, hurried=hurried
        )
        stack.callback(link.close)
        store = stack.enter_context(open_store(db))
        if video.live:
            store.database.patience_s = LIVE_PATIENCE_S
        disk = DiskLimit(store, max_disk_mb)
        stack.enter_context(disk.held())
        if telemetry:
            telemetry.follow(link if headend else None, store, disk)
        clock = CLOCK if video.live else None
        outbox = Outbox(store, name, channel, connection, clock=clock, hurried=hurried)
        stack.enter_context(outbox)

        def keep(second: Second, frames: list[FrameResult]) -> None:
            outbox.add([second])
            if telemetry:
                telemetry.add(second, frames)

        summary = measure(video, link, start_s, paths, keep)
    click.echo(summary.to_text())
