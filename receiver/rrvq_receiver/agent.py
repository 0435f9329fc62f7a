"""One receiver process: its channel, its link to the headend, its database and its uploader."""

from __future__ import annotations

import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import click
import grpc

from rrvq_common.clock import CLOCK
from rrvq_common.results.second import Second
from rrvq_common.runtime.signals import stopping_on_signals
from rrvq_common.sources.source_spec import parse_source
from rrvq_common.sources.video import Video
from rrvq_common.storage.store import open_store
from rrvq_receiver.alignment.adaptive.switching import has_renditions
from rrvq_receiver.client.connection import connect, uses_tls
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.playing.opening import open_received
from rrvq_receiver.scoring.summary import Summary
from rrvq_receiver.session import measure
from rrvq_receiver.upload.disk_limit import DiskLimit
from rrvq_receiver.upload.outbox import Outbox

if TYPE_CHECKING:
    from rrvq_receiver.telemetry import Telemetry

# Live input piles up while a save waits for a lock, so its seconds had better wait in memory.
LIVE_PATIENCE_S = 1


@dataclass(frozen=True, kw_only=True)
class AgentSettings:
    """What holds for the whole process. The fields are named after `rrvq receiver`'s options."""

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


def run_agent(settings: AgentSettings, channel: ChannelSettings) -> Summary:
    """Measure until the source ends or a signal comes, and upload the results."""
    with ExitStack() as stack:
        agent = _Agent(settings, stack)
        video = agent.open(channel)
        return agent.measure(channel, video, _start_s(channel, video))


def _start_s(channel: ChannelSettings, video: Video) -> float | None:
    if not video.live:
        return int(time.time()) if channel.start_s is None else channel.start_s
    if channel.start_s is not None:
        raise click.UsageError("--start-time is for files: a live stream runs on the clock")
    return None


class _Agent:
    """The parts of a run. Each is closed by `stack`, the outbox first and the endpoint last."""

    def __init__(self, settings: AgentSettings, stack: ExitStack) -> None:
        self._settings = settings
        self._stack = stack
        self._signalled = False
        self._linked: Link | None = None
        self._telemetry = self._serve_metrics(settings.metrics) if settings.metrics else None

    def open(self, channel: ChannelSettings) -> Video:
        source = parse_source(
            channel.source,
            program=channel.program,
            flow=channel.flow,
            interface=channel.interface,
            live=channel.live,
            fec=channel.fec,
        )
        video = open_received(source, self._has_renditions, channel.buffer_s, copy=channel.copy)
        self._stack.enter_context(video)

        def stop() -> None:
            self._signalled = True
            video.stop()

        self._stack.enter_context(stopping_on_signals(stop))
        if channel.duration_s:
            video.stop_after(channel.duration_s)
        return video

    def measure(self, channel: ChannelSettings, video: Video, start_s: float | None) -> Summary:
        settings, enter, telemetry = self._settings, self._stack.enter_context, self._telemetry
        connection = self._connect(settings.headend) if settings.headend else None
        link = self._linked = enter(closing(self._link(connection, channel.name)))
        store = enter(open_store(settings.db))
        if video.live:
            store.database.patience_s = LIVE_PATIENCE_S
        disk = DiskLimit(store, settings.max_disk_mb)
        enter(disk.held())
        if telemetry:
            telemetry.follow(link if connection else None, store, disk)
        clock = CLOCK if video.live else None
        outbox = enter(
            Outbox(
                store, settings.name, channel.name, connection, clock=clock, hurried=self._hurried
            )
        )

        def keep(second: Second, frames: list[FrameResult]) -> None:
            outbox.add([second])
            if telemetry:
                telemetry.add(second, frames)

        started = store.has_started(settings.name, channel.name)
        return measure(
            video, link, start_s, channel.outputs, keep, started=started, copy=channel.copy
        )

    def _has_renditions(self) -> bool | None:
        return has_renditions(self._linked) if self._linked else None

    def _hurried(self) -> bool:
        return self._signalled

    def _serve_metrics(self, address: str) -> Telemetry:
        # Prometheus's client is slow to import, and most receivers go without it.
        from rrvq_common.runtime.metrics_endpoint import serve_metrics
        from rrvq_receiver.telemetry import Telemetry

        exposed = self._settings.expose_metrics or self._settings.insecure
        return Telemetry(self._stack.enter_context(serve_metrics(address, exposed=exposed)))

    def _connect(self, headend: str) -> grpc.Channel:
        settings = self._settings
        connection = connect(
            headend, ca=settings.ca, token=settings.token, insecure=settings.insecure
        )
        self._stack.enter_context(connection)
        return self._telemetry.counted(connection) if self._telemetry else connection

    def _link(self, connection: grpc.Channel | None, channel: str) -> Link:
        settings, headend = self._settings, self._settings.headend
        return Link(
            connection,
            channel,
            settings.max_kbps,
            encrypted=uses_tls(headend, settings.ca, insecure=settings.insecure)
            if headend
            else False,
            address=headend,
            hurried=self._hurried,
        )
