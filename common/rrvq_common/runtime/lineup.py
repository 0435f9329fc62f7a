"""A command's channels, from NAME=SOURCE pairs and from an M3U list."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.m3u import read_m3u
from rrvq_common.sources.source_spec import parse_source


def given(ctx: click.Context, name: str) -> Any:
    """For a callback: another option's value, which click may not yet have taken from a file."""
    return ctx.params.get(name) or (ctx.default_map or {}).get(name)


def parse_pairs(pairs: Iterable[str], *, listed: bool) -> dict[str, str]:
    """The sources by name, in their order. If there is a list, a name alone has the source ""."""
    sources: dict[str, str] = {}
    for pair in pairs:
        name, equals, source = pair.partition("=")
        if not name or parse_source(name).scheme or not (source or (listed and not equals)):
            # The source's name, not its text: a URL may hold a password.
            raise RrvqError(f"{parse_source(pair).name!r} is not NAME=SOURCE")
        if name in sources:
            raise RrvqError(f"the channel {name!r} is named twice")
        sources[name] = source
    return sources


def gather(named: Mapping[str, str], channel_list: Path | None) -> dict[str, str]:
    """The list's channels, then the `named` ones. One of the same name replaces the list's.

    Names without a source pick from the list, whose other channels are then left out.
    """
    picked = [name for name, source in named.items() if not source]
    own = {name: source for name, source in named.items() if source}
    return (read_m3u(channel_list, picked) if channel_list else {}) | own


def describe_change(before: Mapping[str, object], after: Mapping[str, object]) -> str:
    kinds = {
        "added": [name for name in after if name not in before],
        "changed": [name for name in after if before.get(name, after[name]) != after[name]],
        "removed": [name for name in before if name not in after],
    }
    parts = [f"{kind} {', '.join(map(repr, names))}" for kind, names in kinds.items() if names]
    return "; ".join(parts)
