"""What a receiver is told to do. The fields are named after the options of `rrvq receiver`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import click

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import check_name
from rrvq_common.runtime.lineup import gather, parse_pairs
from rrvq_common.runtime.options import LEAST_KBPS, MOST_AT_ONCE
from rrvq_common.sources.source_spec import Source, parse_source, with_choices
from rrvq_receiver.evidence.options import EvidenceSettings
from rrvq_receiver.outputs import OutputPaths

Kind = TypeVar("Kind", "AgentSettings", "ChannelSettings", OutputPaths)


@dataclass(frozen=True, kw_only=True)
class AgentSettings:
    """What holds for the whole process."""

    name: str
    db: str
    headend: str | None = None
    ca: Path | None = None
    token: str | None = field(default=None, repr=False)
    insecure: bool = False
    max_disk_mb: int | None = None
    max_kbps: float | None = None
    metrics: str | None = None
    expose_metrics: bool = False
    evidence: EvidenceSettings | None = None


@dataclass(frozen=True, kw_only=True)
class ChannelSettings:
    """One channel to measure. `start_s` is the Unix time of a file's first frame."""

    name: str
    source: str
    program: int | None = None
    flow: int | None = None
    interface: str | None = None
    live: bool = False
    fec: bool = True
    copy: bool = False
    light: bool = False
    buffer_s: float | None = None
    start_s: float | None = None
    duration_s: float | None = None
    outputs: OutputPaths = field(default_factory=OutputPaths)

    @property
    def may_be_live(self) -> bool:
        """As far as can be told before its source is open."""
        source = self.parsed
        by_name = source.location.startswith("/dev/") or source.location.lower().endswith(".sdp")
        return self.start_s is None and bool(source.scheme or source.live or by_name)

    @property
    def parsed(self) -> Source:
        choices = ("program", "flow", "interface", "live", "fec")
        return parse_source(self.source, **{name: getattr(self, name) for name in choices})


@dataclass(frozen=True)
class Lineup:
    """Several channels by name. With `turn_s`, only `at_once` of them are watched at a time."""

    channels: Mapping[str, ChannelSettings]
    turn_s: float | None = None
    at_once: int = 1

    @property
    def live(self) -> bool:
        """Whether the process runs on the clock, or only works through files."""
        return any(channel.may_be_live for channel in self.channels.values())

    @property
    def seats(self) -> int:
        """How many channels are watched at a time."""
        return min(self.at_once, len(self.channels)) if self.turn_s else len(self.channels)


def read_lineup(options: Mapping[str, Any]) -> Lineup:
    """The channels of a call without SOURCE. It reads their list, and opens no source."""
    channel_list = options["channel_list"]
    sources = gather(parse_pairs(options["channels"], listed=bool(channel_list)), channel_list)
    inputs = [parse_source(source).location for source in sources.values()]
    channels = {}
    for name, source in sources.items():
        check_name("channel", name)
        channel = channel_settings(name, source, options)
        channel.outputs.refuse_other_formats()
        channel.outputs.refuse_absent_folders()
        channels[name] = replace(channel, outputs=channel.outputs.of_channel(name))
        channels[name].outputs.refuse_overwriting(*inputs)
    if options["at_once"] and not options["turn_s"]:
        raise click.UsageError("--at-once needs --turn")
    lineup = Lineup(channels, options["turn_s"], options["at_once"] or 1)
    if lineup.seats > MOST_AT_ONCE:
        raise RrvqError(
            f"{lineup.seats} channels are too many at once, as {MOST_AT_ONCE} is the most: "
            "pick some with --channel NAME, or take turns with --turn"
        )
    if (options["max_kbps"] or math.inf) < (least := LEAST_KBPS * lineup.seats):
        raise RrvqError(f"{lineup.seats} channels at once need a --max-kbps of at least {least}")
    return lineup


def channel_settings(name: str, source: str, options: Mapping[str, Any]) -> ChannelSettings:
    chosen = with_choices(
        source,
        ca=options["source_ca"],
        insecure=options["source_insecure"],
        headers=options["source_header"],
        rendition=options["rendition"],
    )
    own = {"name": name, "source": chosen, "start_s": options["start_time"]}
    return filled(ChannelSettings, options, **own, outputs=filled(OutputPaths, options))


def filled(kind: type[Kind], options: Mapping[str, Any], **own: Any) -> Kind:
    """Settings from the options of the same names. What is in `own` goes before those."""
    given = {each.name: options[each.name] for each in fields(kind) if each.name in options}
    return kind(**given | own)
