"""What a receiver's channels share: the connection, the database, the uploader and the metrics."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING

import grpc

from rrvq_common.clock import CLOCK
from rrvq_common.storage.store import Store, open_store
from rrvq_receiver.client.budget import Credit
from rrvq_receiver.client.connection import connect, uses_tls
from rrvq_receiver.client.link import Link
from rrvq_receiver.settings import AgentSettings
from rrvq_receiver.upload.disk_limit import DiskLimit
from rrvq_receiver.upload.outbox import Outbox

if TYPE_CHECKING:
    from rrvq_receiver.evidence.archive import Archive
    from rrvq_receiver.telemetry import Telemetry

# Live input piles up while a save waits for a lock, so its seconds had better wait in memory.
LIVE_PATIENCE_S = 1
# A commit costs about as much for the seconds of many channels as for one.
GATHER_S = 0.9


class Agent:
    """The parts of a process. Each is closed by `stack`, the outbox first and the endpoint last.

    The database is opened by a step of its own, so that a call that is refused leaves no file.
    Once `hurried`, the process has been asked to stop. It may have `several` channels.
    """

    store: Store
    outbox: Outbox

    def __init__(self, settings: AgentSettings, stack: ExitStack, *, several: bool = False) -> None:
        self.settings = settings
        self._several = several
        self._credit = Credit(settings.max_kbps)
        self._links = 0
        self._counting = threading.Lock()
        self.hurried = False
        self._stack = stack
        self.telemetry = self._serve_metrics(settings.metrics) if settings.metrics else None
        self.connection = self._connect(settings.headend) if settings.headend else None
        self.evidence = _archive(settings)

    def open_database(self, channel: str, *, live: bool) -> None:
        settings, enter = self.settings, self._stack.enter_context
        # Closed after the outbox: the headend takes evidence only of results that it has.
        if self.evidence:
            clock = CLOCK if live else None
            self.evidence.open(self._stack, self.connection, clock, lambda: self.hurried)
        self.store = enter(open_store(settings.db))
        if live:
            self.store.database.patience_s = LIVE_PATIENCE_S
        self.disk = DiskLimit(self.store, settings.max_disk_mb)
        enter(self.disk.held())
        if self.telemetry:
            self.telemetry.follow(self.store, self.disk)
        self.outbox = enter(
            Outbox(
                self.store,
                settings.name,
                channel,
                self.connection,
                clock=CLOCK if live else None,
                hurried=lambda: self.hurried,
                gather_s=GATHER_S if self._several else 0,
            )
        )

    @contextmanager
    def link(self, channel: str, *, strict: bool) -> Iterator[Link]:
        """A channel's call, which shares the connection's credit for the length of a block."""
        settings, headend = self.settings, self.settings.headend
        encrypted = bool(headend and uses_tls(headend, settings.ca, insecure=settings.insecure))
        link = Link(
            self.connection,
            channel,
            self._credit,
            encrypted=encrypted,
            address=headend,
            hurried=lambda: self.hurried,
            strict=strict,
        )
        self._count_links(1)
        try:
            with closing(link):
                yield link
        finally:
            self._count_links(-1)

    def _count_links(self, change: int) -> None:
        with self._counting:
            self._links += change
            self._credit.channels = max(self._links, 1)

    def _serve_metrics(self, address: str) -> Telemetry:
        # Prometheus's client is slow to import, and most receivers go without it.
        from rrvq_common.runtime.metrics_endpoint import serve_metrics
        from rrvq_receiver.telemetry import Telemetry

        exposed = self.settings.expose_metrics or self.settings.insecure
        registry = self._stack.enter_context(serve_metrics(address, exposed=exposed))
        return Telemetry(registry, by_channel=self._several)

    def _connect(self, headend: str) -> grpc.Channel:
        settings = self.settings
        connection = connect(
            headend, ca=settings.ca, token=settings.token, insecure=settings.insecure
        )
        self._stack.enter_context(connection)
        return self.telemetry.counted(connection) if self.telemetry else connection


def _archive(settings: AgentSettings) -> Archive | None:
    if settings.evidence is None:
        return None
    # Its libraries are slow to import, and most receivers go without it.
    from rrvq_receiver.evidence.archive import Archive

    return Archive(settings.evidence, settings.name)
