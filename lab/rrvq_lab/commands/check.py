"""The command `rrvq check`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.settings import SECTIONS, variable_of
from rrvq_common.wire import quieten_grpc

if TYPE_CHECKING:
    from rrvq_common.checking.findings import Finding


@click.command(context_settings={"ignore_unknown_options": True}, options_metavar="")
@click.option(
    "--config", metavar="FILE", help="The site's settings.  [default: RRVQ_CONFIG, if any]"
)
@click.argument(
    "words", nargs=-1, type=click.UNPROCESSED, metavar="[receiver|headend] [ITS OPTIONS]"
)
@click.pass_context
def check(ctx: click.Context, *, config: str | None, words: tuple[str, ...]) -> None:
    """Try a site, and say what to mend. It stores nothing, and fails if anything must be mended.

    It takes all that `rrvq receiver` or `rrvq headend` takes, so put `check` before either. If
    neither is named, it checks the ends that the settings file has, and otherwise a receiver.

    \b
      rrvq check --config site.toml
      rrvq check receiver udp://239.1.1.1:1234 --channel one --headend tv.example
      rrvq check headend --channels lineup.m3u --listen 0.0.0.0 --insecure
    """
    quieten_grpc()
    from rrvq_common.checking.findings import Grade, conclusion

    if words and words[0] in SECTIONS:
        ends, words = [words[0]], words[1:]
    else:
        ends = _ends_in(config or os.environ.get(variable_of("config"))) or ["receiver"]
        ends = ends[-1:] if words else ends
    findings = []
    for end in ends:
        if len(ends) > 1:
            click.echo(f"[{end}]")
        for finding in _findings(ctx, end, [*(("--config", config) if config else ()), *words]):
            findings.append(finding)
            colour = {Grade.MEND: "red", Grade.NOTE: "yellow"}.get(finding.grade)
            click.secho(str(finding), fg=colour)
    click.echo(conclusion(findings))
    ctx.exit(int(any(finding.grade is Grade.MEND for finding in findings)))


def _ends_in(config: str | None) -> list[str]:
    from rrvq_common.runtime.toml_file import read_toml

    # What is wrong with the file is told when the end's own command reads it.
    with suppress(RrvqError, OSError):
        document = read_toml(Path(config)) if config else {}
        return [end for end in SECTIONS if end in document]
    return []


def _findings(ctx: click.Context, end: str, arguments: list[str]) -> Iterator[Finding]:
    """The end's own command reads the settings, so they can mean nothing else than in a run."""
    from rrvq_common.checking.findings import failed
    from rrvq_common.checking.sampling import complaints_kept
    from rrvq_common.runtime.cli import rrvq

    command = rrvq.get_command(ctx, end)
    assert command is not None
    try:
        given = command.make_context(end, arguments).params
    except (click.ClickException, RrvqError, OSError) as error:
        yield failed("settings", error)
        return
    if end == "headend":
        from rrvq_headend.check import check_headend as check_end
    else:
        from rrvq_receiver.check import check_receiver as check_end
    with complaints_kept():
        yield from check_end(given)
