"""Command-line options and defaults that several commands share. Nothing heavy is imported."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime import logs
from rrvq_common.runtime.parameters import Address
from rrvq_common.sources.source_spec import parse_header

HEADEND_DB = "sqlite:///rrvq-headend.db"
RECEIVER_DB = "sqlite:///rrvq-receiver.db"
MAX_DISK_MB = 1000
# A headend lets a receiver have 32 calls, of which its uploads need two.
MOST_AT_ONCE = 30
# For each channel. Digests are never left out, and with the results they take about 3 kbit/s at 30
# frames a second.
LEAST_KBPS = 5


Command = Callable[..., Any]


def _group(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


headend_db_option = click.option(
    "--db", metavar="URL", default=HEADEND_DB, show_default=True, help="The headend's database."
)

scheme_options = _group(
    click.option(
        "--profile",
        type=click.Choice(["default", "paper"]),
        default="default",
        show_default=True,
        help="The coding method.",
    ),
    click.option("--block", type=int, help="The side of a map's blocks: 16 or 32.  [default: 32]"),
    click.option(
        "--projections",
        type=click.IntRange(1, 8),
        help="Projections of each block in the paper profile.  [default: 4]",
    ),
)

copy_option = click.option(
    "--copy",
    is_flag=True,
    help="The pictures are not expected to be identical: a transcode, another size, a capture.",
)
max_kbps_option = click.option(
    "--max-kbps",
    type=click.FloatRange(LEAST_KBPS, 1e6),
    metavar="RATE",
    help="Cap the side channel, at 5 or more. Maps get coarser and intervals wider.",
)

# The longer name is the key in a settings file, where `channels` is the table of --channel.
channel_list_option = click.option(
    "--channels",
    "--channel-list",
    "channel_list",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="LIST.m3u",
    help="Take channels from this M3U list. SIGHUP reads it again.",
)

_NUMBER = click.IntRange(1, 65535)
program_option = click.option(
    "--program",
    type=_NUMBER,
    metavar="NUMBER",
    help="The programme of a multiplex.  [default: the first with video]",
)
flow_option = click.option(
    "--flow", type=_NUMBER, metavar="NUMBER", help="The flow, if a capture has several with video."
)
fec_option = click.option(
    "--fec/--no-fec", default=True, help="Repair with SMPTE 2022-1 FEC, if any.  [default: fec]"
)


def _headers(_: object, __: object, texts: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    try:
        return tuple(map(parse_header, texts))
    except RrvqError as error:
        raise click.BadParameter(str(error)) from None


trust_options = _group(
    click.option(
        "--source-ca",
        type=click.Path(dir_okay=False),
        help="Trust these authorities for an https or rtsps source.  [default: the system's]",
    ),
    click.option("--source-insecure", is_flag=True, help="Do not verify an https or rtsps source."),
    click.option(
        "--source-header",
        multiple=True,
        metavar="'NAME: VALUE'",
        callback=_headers,
        help="Send this header to an http or https source's own server. May be repeated.",
    ),
)
source_options = _group(
    program_option,
    flow_option,
    fec_option,
    click.option(
        "--interface", metavar="NAME", help="Join multicast on this interface, by name or address."
    ),
    click.option("--live", is_flag=True, help="Take a pipe or a URL for live, and use the clock."),
)

metrics_options = _group(
    click.option(
        "--metrics",
        type=Address("http"),
        metavar="HOST:PORT",
        help="Serve /metrics for Prometheus at this address.",
    ),
    click.option(
        "--expose-metrics", is_flag=True, help="Allow --metrics beyond loopback, open to anyone."
    ),
)


def _log_option(
    name: str, choices: list[str], default: str, apply: Callable[[str], None], text: str
) -> click.Option:
    # Eager, so that a mistake in another option is already logged in the chosen way.
    return click.Option(
        [name],
        type=click.Choice(choices, case_sensitive=False),
        default=default,
        show_default=True,
        is_eager=True,
        expose_value=False,
        callback=lambda _ctx, _param, value: apply(value),
        help=text,
    )


LOG_OPTIONS = (
    _log_option(
        "--log-format", ["text", "json"], "text", logs.set_format, "The form of each log line."
    ),
    _log_option(
        "--log-level",
        ["debug", "info", "warning", "error"],
        "info",
        logs.set_level,
        "The least that is logged.",
    ),
)

_FILE = click.Path(dir_okay=False, path_type=Path)
output_options = _group(
    click.option("--frames", type=_FILE, help="Write one line of JSON for each frame."),
    click.option("--seconds", type=_FILE, help="Write one line of JSON for each second."),
    click.option("--maps", type=_FILE, help="Write each frame's block MSE map, as .npz."),
    click.option("--save-pictures", type=_FILE, help="Write what was on screen, as .y4m."),
    click.option("--summary", type=_FILE, help="Write the run's summary, as JSON."),
)
