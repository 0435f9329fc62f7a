"""The command `rrvq receiver`."""

from __future__ import annotations

import socket
from datetime import UTC
from pathlib import Path
from typing import Any

import click

from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_moment
from rrvq_common.runtime import options
from rrvq_common.runtime.options import (
    copy_option,
    max_kbps_option,
    metrics_options,
    output_options,
    source_options,
    trust_options,
)
from rrvq_common.runtime.parameters import Address, Duration
from rrvq_common.wire import HEADEND_PORT, name_in, quieten_grpc
from rrvq_receiver.evidence.options import evidence_options, evidence_settings

UNNAMED_CHANNEL = "unnamed"


def _unix_time(ctx: click.Context, param: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        moment = parse_moment(text)
    except RrvqError:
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
    type=Address("grpc", HEADEND_PORT),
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
    type=Duration(),
    metavar="SECONDS",
    help="Stop after so long, such as 90 or 5m: by the clock if live, otherwise of video.",
)
@click.option(
    "--rendition",
    metavar="NAME",
    help="Of HLS or DASH, play only this one: best, worst, or a name such as 720p."
    "  [default: the best that the throughput allows]",
)
@click.option(
    "--buffer",
    "buffer_s",
    type=Duration(),
    metavar="SECONDS",
    help="The most that the player of HLS or DASH holds, and at least three segments."
    "  [default: 30]",
)
@source_options
@trust_options
@copy_option
@max_kbps_option
@output_options
@evidence_options
@metrics_options
def receiver(**given: Any) -> None:
    """Measure the stream SOURCE as one home received it, and upload the results.

    SOURCE is a file, a capture, an SDP file, - for standard input, or a URL such as
    udp://239.1.1.1:1234. Ctrl-C ends the run in good order; a second one ends it at once.
    """
    quieten_grpc()
    from rrvq_common.sources.source_spec import parse_source
    from rrvq_receiver.client.connection import read_token
    from rrvq_receiver.running import run_one
    from rrvq_receiver.settings import AgentSettings, channel_settings, filled

    channel, source = given["channel"], given["source"]
    if channel is None and given["headend"]:
        raise click.UsageError("--headend needs --channel, the channel's name there")
    token = read_token(given["token_file"])
    own = {"name": _own_name(given["name"], token), "evidence": evidence_settings(given)}
    settings = filled(AgentSettings, given, **own, token=token)
    watched = channel_settings(UNNAMED_CHANNEL if channel is None else channel, source, given)
    watched.outputs.refuse_overwriting(parse_source(source).location)
    watched.outputs.refuse_other_formats()
    click.echo(run_one(settings, watched).to_text())
