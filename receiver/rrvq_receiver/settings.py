"""What a receiver is told to do. The fields are named after the options of `rrvq receiver`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from rrvq_common.sources.source_spec import with_choices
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
    buffer_s: float | None = None
    start_s: float | None = None
    duration_s: float | None = None
    outputs: OutputPaths = field(default_factory=OutputPaths)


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
