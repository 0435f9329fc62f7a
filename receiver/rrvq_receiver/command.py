"""The command `rrvq receiver`."""

from __future__ import annotations

import os
import socket
from collections.abc import Mapping
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from rrvq_common.allocator import keep_freed_memory, lasting
from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_moment
from rrvq_common.runtime import lineup, options
from rrvq_common.runtime.options import (
    channel_list_option,
    copy_option,
    max_kbps_option,
    metrics_options,
    output_options,
    source_options,
    trust_options,
)
from rrvq_common.runtime.parameters import Address, Duration
from rrvq_common.runtime.reloading import Reloader
from rrvq_common.runtime.settings import OneOrMore, variable_of
from rrvq_common.wire import HEADEND_PORT, name_in, quieten_grpc
from rrvq_receiver.evidence.options import evidence_options, evidence_settings

if TYPE_CHECKING:
    from rrvq_receiver.settings import AgentSettings, ChannelSettings

UNNAMED_CHANNEL = "unnamed"
RELOADABLE = ("source", "channels", "channel_list", "turn_s", "at_once")


def _source(ctx: click.Context, param: click.Parameter, source: str | None) -> str | None:
    pairs = any("=" in each for each in lineup.given(ctx, "channels") or ())
    if source is None and not pairs and not lineup.given(ctx, "channel_list"):
        raise click.MissingParameter(ctx=ctx, param=param, param_hint="'SOURCE'")
    return source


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
@click.argument("source", required=False, callback=_source)
@click.option(
    "--channel",
    "channels",
    cls=OneOrMore,
    multiple=True,
    metavar="NAME[=SOURCE]",
    help="The name of SOURCE's channel, needed with --headend. Without SOURCE, repeat it for each "
    "channel to watch; a NAME alone picks from --channels.",
)
@channel_list_option
@click.option(
    "--turn",
    "turn_s",
    type=Duration(10, 3600),
    metavar="SECONDS",
    help="Take turns through the channels, and stay so long with each.  [default: watch them all]",
)
@click.option(
    "--at-once",
    type=click.IntRange(1, options.MOST_AT_ONCE),
    metavar="NUMBER",
    help="How many channels have their turn at a time.  [default: 1]",
)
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
@click.option(
    "--light",
    is_flag=True,
    help="Decode only where the coded pictures differ from the headend's, to save CPU.",
)
@max_kbps_option
@output_options
@evidence_options
@metrics_options
@click.pass_context
def receiver(ctx: click.Context, /, **given: Any) -> None:
    """Measure the stream SOURCE as one home received it, and upload the results.

    SOURCE is a file, a capture, an SDP file, - for standard input, or a URL such as
    udp://239.1.1.1:1234. Ctrl-C ends the run in good order; a second one ends it at once.

    For several channels, leave SOURCE out and give --channels or --channel NAME=SOURCE. SIGHUP then
    takes up changed channels, and each output's name gets the channel's before its ending.
    """
    several = given["source"] is None
    if not several and _are_a_headends_channels(ctx):
        given["channels"] = ()
    with Reloader(ctx, RELOADABLE if several else ()).listening() as reloader:
        keep_freed_memory()
        quieten_grpc()
        with lasting():
            from rrvq_receiver.running import run_one, run_several
            from rrvq_receiver.settings import read_lineup

        settings = agent_settings(given)
        if several:
            run_several(settings, read_lineup(given), reloader, click.echo)
        else:
            click.echo(run_one(settings, only_channel(given), reloader).to_text())


def _are_a_headends_channels(ctx: click.Context) -> bool:
    """Both ends see the same variables, and SOURCE leaves no room for other sources."""
    typed = ctx.get_parameter_source("channels") is ParameterSource.COMMANDLINE
    shared = os.environ.get(variable_of("channels"), "").strip()
    return bool(shared) and not typed and any("=" in each for each in ctx.params["channels"])


def agent_settings(given: Mapping[str, Any]) -> AgentSettings:
    from rrvq_receiver.client.connection import read_token
    from rrvq_receiver.settings import AgentSettings, filled

    token = read_token(given["token_file"])
    own = {"name": _own_name(given["name"], token), "evidence": evidence_settings(given)}
    return filled(AgentSettings, given, **own, token=token)


def only_channel(given: Mapping[str, Any]) -> ChannelSettings:
    from rrvq_common.sources.source_spec import parse_source
    from rrvq_receiver.settings import channel_settings

    names, source = set(given["channels"]), given["source"]
    if len(names) > 1 or given["channel_list"] or given["turn_s"] or given["at_once"]:
        raise click.UsageError(
            "SOURCE is one channel: for several, leave it out and give --channels, or "
            "--channel NAME=SOURCE for each"
        )
    if not names and given["headend"]:
        raise click.UsageError("--headend needs --channel, the channel's name there")
    channel = channel_settings(next(iter(names), UNNAMED_CHANNEL), source, given)
    channel.outputs.refuse_overwriting(parse_source(source).location)
    channel.outputs.refuse_other_formats()
    return channel
