"""The command `rrvq headend`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rrvq_common.allocator import keep_freed_memory, lasting
from rrvq_common.errors import RrvqError
from rrvq_common.runtime import options
from rrvq_common.runtime.lineup import given, parse_pairs
from rrvq_common.runtime.options import channel_list_option, metrics_options, scheme_options
from rrvq_common.runtime.parameters import Address, Duration
from rrvq_common.runtime.reloading import Reloader
from rrvq_common.wire import HEADEND_PORT, WEB_PORT, quieten_grpc
from rrvq_headend.rpc.limits import Limits

RELOADABLE = (
    "sources",
    "channel_list",
    "policy",
    "certificate",
    "key",
    "webhooks",
    "alertmanagers",
)
_DAYS = Duration(0, 36_500, unit_s=86_400)


def _sources(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    listed = bool(given(ctx, "channel_list"))
    if not pairs and not listed:
        raise click.MissingParameter(ctx=ctx, param=param)
    try:
        return parse_pairs(pairs, listed=listed)
    except RrvqError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@channel_list_option
@click.option(
    "--channel",
    "sources",
    metavar="NAME=SOURCE",
    multiple=True,
    callback=_sources,
    help="A channel and its reference stream. Repeat it for more channels. A NAME alone picks "
    "from --channels.",
)
@click.option(
    "--listen",
    type=Address("grpc", HEADEND_PORT),
    metavar="HOST:PORT",
    default=f"127.0.0.1:{HEADEND_PORT}",
    show_default=True,
    help="Where receivers connect. Port 0 takes any free one.",
)
@click.option(
    "--db",
    metavar="URL",
    default=options.HEADEND_DB,
    show_default=True,
    help="The database for uploaded results.",
)
@click.option(
    "--certificate",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Serve with TLS, and only receivers with a token. A PEM file, with any chain.",
)
@click.option(
    "--key",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The certificate's private key.",
)
@click.option(
    "--require-tokens",
    is_flag=True,
    help="Ask for tokens even without --certificate, as behind a proxy that ends TLS.",
)
@click.option("--insecure", is_flag=True, help="Allow listening beyond loopback without TLS.")
@click.option(
    "--max-calls",
    type=click.IntRange(2, 1_000_000),
    default=Limits.calls,
    show_default=True,
    help="Open calls of all receivers. Each keeps one, and another while it uploads.",
)
@click.option(
    "--evidence-mb",
    type=click.IntRange(0),
    metavar="MB",
    default=Limits.evidence_bytes // 1_000_000,
    show_default=True,
    help="Hold the homes' clips and pictures in the database to this size. 0 takes none.",
)
@click.option(
    "--detail-days",
    type=_DAYS,
    metavar="DAYS",
    help="Delete older maps, metrics and evidence. Reports keep their figures.  [default: never]",
)
@click.option(
    "--report-days",
    type=_DAYS,
    metavar="DAYS",
    help="Delete all older results, so that no report can cover them.  [default: never]",
)
@click.option(
    "--web",
    type=Address("http", WEB_PORT),
    metavar="HOST:PORT",
    help="Also serve the web page there.",
)
@click.option(
    "--policy",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The contract's terms for alarms and the web page, in TOML.",
)
@click.option(
    "--webhook",
    "webhooks",
    metavar="URL",
    multiple=True,
    help="Post a JSON object there when an alarm is raised, and when it clears. May be repeated.",
)
@click.option(
    "--alertmanager",
    "alertmanagers",
    metavar="URL",
    multiple=True,
    help="Send alarms to the Prometheus Alertmanager there. May be repeated.",
)
@scheme_options
@metrics_options
@click.pass_context
def headend(ctx: click.Context, /, **chosen: Any) -> None:
    """Serve the reduced reference of channels, and collect the receivers' results.

    SIGHUP takes up changed channels, policy, certificate and destinations of alarms.
    """
    with Reloader(ctx, RELOADABLE).listening() as reloader:
        keep_freed_memory()
        quieten_grpc()
        with lasting():
            from rrvq_headend.service import HeadendSettings, run_headend

        run_headend(HeadendSettings(**chosen), reloader)
