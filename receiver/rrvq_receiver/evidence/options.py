"""The options of `rrvq receiver` about evidence."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import click

from rrvq_common.runtime.parameters import WholeDuration

Command = TypeVar("Command", bound=Callable[..., Any])
MAX_MB, MARGIN_S, MAX_KBPS = 500, 5, 2000.0
_OPTIONS = (
    click.option(
        "--evidence",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="FOLDER",
        help="Keep the stream around each incident there, and its worst picture.",
    ),
    click.option(
        "--evidence-mb",
        type=click.IntRange(1),
        metavar="MB",
        help=f"Hold the evidence to this size, giving up the oldest first.  [default: {MAX_MB}]",
    ),
    click.option(
        "--evidence-margin",
        type=WholeDuration(1, 30),
        metavar="SECONDS",
        help=f"How much to keep before and after an incident.  [default: {MARGIN_S}]",
    ),
    click.option(
        "--evidence-upload",
        type=click.Choice(["none", "pictures", "all"]),
        help="What the headend gets, for the incident's page.  [default: none]",
    ),
    click.option(
        "--evidence-kbps",
        # Half of what a headend takes from one receiver.
        type=click.FloatRange(1, 16_000),
        metavar="KBPS",
        help=f"Upload evidence at most so fast, on top of --max-kbps.  [default: {MAX_KBPS:g}]",
    ),
)


@dataclass(frozen=True)
class EvidenceSettings:
    """Where evidence is kept, and what of it is uploaded."""

    folder: Path
    max_mb: int = MAX_MB
    margin_s: int = MARGIN_S
    upload: str = "none"
    max_kbps: float = MAX_KBPS


def evidence_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def evidence_settings(given: Mapping[str, Any]) -> EvidenceSettings | None:
    """From all of the command's options. None if no evidence is asked for."""
    upload = given["evidence_upload"] or "none"
    if given["evidence"] is None:
        asked = [name for name in ("mb", "margin", "kbps") if given[f"evidence_{name}"]]
        if asked := asked + ["upload"] * (upload != "none"):
            raise click.UsageError(f"--evidence-{asked[0]} needs --evidence, the folder for it")
        return None
    if upload != "none" and not given["headend"]:
        raise click.UsageError("--evidence-upload needs --headend")
    if upload != "none" and given["max_kbps"] and not given["evidence_kbps"]:
        raise click.UsageError(
            "uploads of evidence come on top of --max-kbps: give --evidence-kbps"
        )
    return EvidenceSettings(
        given["evidence"],
        given["evidence_mb"] or MAX_MB,
        given["evidence_margin"] or MARGIN_S,
        upload,
        given["evidence_kbps"] or MAX_KBPS,
    )
