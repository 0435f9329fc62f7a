"""Arguments and options that several of the lab's commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rrvq_common.runtime.parameters import Duration


def expand_folders(
    ctx: click.Context, param: click.Parameter, paths: tuple[Path, ...]
) -> list[Path]:
    """A callback that puts a folder's video files in its place."""
    from rrvq_lab.footage import clips_in

    return [clip for path in paths for clip in (clips_in(path) if path.is_dir() else [path])]


def clips_argument(*, required: bool = True) -> Callable[[Any], Any]:
    paths = click.Path(exists=True, path_type=Path)
    return click.argument("clips", nargs=-1, required=required, type=paths, callback=expand_folders)


clip_argument = click.argument("clip", type=click.Path(exists=True, dir_okay=False, path_type=Path))


def duration_option(help_text: str) -> Callable[[Any], Any]:
    """The length of a live benchmark."""
    return click.option(
        "--duration",
        "duration_s",
        type=Duration(10),
        default=60,
        show_default=True,
        metavar="SECONDS",
        help=help_text,
    )
