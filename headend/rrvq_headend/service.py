"""One headend process: its server, its page and its chores, and what SIGHUP changes in them."""

from __future__ import annotations

import logging
import resource
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.runtime.lineup import describe_change, gather
from rrvq_common.runtime.periodic import repeating
from rrvq_common.runtime.reloading import Options, Reloader
from rrvq_common.storage.retention import Retention
from rrvq_common.storage.store import open_store
from rrvq_headend.alarms.destinations import parse_destinations
from rrvq_headend.alarms.judge import Judge
from rrvq_headend.alarms.watch import Watch
from rrvq_headend.auth.certificate import KeyPair
from rrvq_headend.channels.lineup import Sources
from rrvq_headend.reports.policy import Policy, load_policy
from rrvq_headend.rpc.limits import Limits
from rrvq_headend.server import check_exposure, running

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

    from rrvq_headend.web.serving import Page

# Results expire in whole hours.
EXPIRE_EVERY_S = 3600
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class HeadendSettings:
    """The options of `rrvq headend`, under their own names."""

    sources: Mapping[str, str]
    channel_list: Path | None
    listen: str
    db: str
    certificate: Path | None
    key: Path | None
    require_tokens: bool
    insecure: bool
    max_calls: int
    evidence_mb: int
    detail_days: float | None
    report_days: float | None
    web: str | None
    policy: Path | None
    webhooks: tuple[str, ...] = field(repr=False)
    alertmanagers: tuple[str, ...] = field(repr=False)
    profile: str
    block: int | None
    projections: int | None
    metrics: str | None
    expose_metrics: bool

    def read_key_pair(self) -> KeyPair | None:
        if (self.certificate is None) != (self.key is None):
            raise click.UsageError("--certificate and --key go together")
        return KeyPair.read(self.certificate, self.key) if self.certificate and self.key else None

    def read_channels(self) -> Sources:
        return {
            name: (source, Scheme.for_channel(name, self.profile, self.block, self.projections))
            for name, source in gather(self.sources, self.channel_list).items()
        }


def run_headend(settings: HeadendSettings, reloader: Reloader) -> None:
    """Serve until SIGINT or SIGTERM."""
    with ExitStack() as stack:
        service = Service(settings, stack)
        reloader.end_on_signals()
        log.info("listening on %s:%d", settings.listen.rpartition(":")[0], service.headend.port)
        while not reloader.ended:
            reloader.wait(service.take_up)


class Service:
    """The parts of a headend process, each closed by `stack`. `policy` is the one in force."""

    def __init__(self, settings: HeadendSettings, stack: ExitStack) -> None:
        self._stack = stack
        self._tls = settings.read_key_pair()
        check_exposure(settings.listen, encrypted=self._tls is not None, insecure=settings.insecure)
        if settings.web:
            from rrvq_headend.web.serving import check_page

            files = {"certificate": settings.certificate, "key": settings.key}
            check_page(settings.web, **files, insecure=settings.insecure)
        self.policy: Policy = load_policy(settings.policy)
        self._sources = settings.read_channels()
        destinations = parse_destinations(settings.webhooks, settings.alertmanagers)
        self._retention = Retention(settings.detail_days, settings.report_days)
        _allow_open_files()
        registry = self._serve_metrics(settings)
        self.store = stack.enter_context(open_store(settings.db))
        after_serving = stack.enter_context(ExitStack())
        self.headend = stack.enter_context(
            running(
                self._sources,
                settings.listen,
                self.store,
                tls=self._tls,
                require_tokens=settings.require_tokens,
                insecure=settings.insecure,
                limits=Limits(settings.max_calls, evidence_bytes=settings.evidence_mb * 1_000_000),
                metrics=registry,
            )
        )
        self._page = self._serve_page(settings)
        self._alarms = self._watch_for_alarms(registry)
        after_serving.callback(self._alarms.sign_off)
        self._alarms.send_to(destinations)
        stack.enter_context(repeating("expiry of old results", self._expire, EXPIRE_EVERY_S))

    def take_up(self, options: Options) -> None:
        """All that can fail comes before the channels change, and nothing after it can."""
        settings = HeadendSettings(**options)
        tls, policy = settings.read_key_pair(), load_policy(settings.policy)
        if (tls is None) != (self._tls is None):
            raise RrvqError("turning TLS on or off takes a restart")
        sources = settings.read_channels()
        destinations = parse_destinations(settings.webhooks, settings.alertmanagers)
        renew_page = self._page and self._page.prepare(policy, settings.certificate, settings.key)
        self.headend.channels.change(sources)
        self.headend.tls = tls
        self._alarms.send_to(destinations)
        if renew_page:
            renew_page()
        if change := describe_change(self._sources, sources):
            log.info("channels: %s", change)
        if tls != self._tls:
            log.info("new connections get the certificate in %s", settings.certificate)
        self._sources, self._tls, self.policy = sources, tls, policy

    def _serve_metrics(self, settings: HeadendSettings) -> CollectorRegistry | None:
        if not settings.metrics:
            return None
        from rrvq_common.runtime.metrics_endpoint import serve_metrics

        exposed = settings.expose_metrics or settings.insecure
        return self._stack.enter_context(serve_metrics(settings.metrics, exposed=exposed))

    def _serve_page(self, settings: HeadendSettings) -> Page | None:
        if not settings.web:
            return None
        from rrvq_headend.web.serving import open_page

        return self._stack.enter_context(
            open_page(
                self.store,
                settings.web,
                self.policy,
                certificate=settings.certificate,
                key=settings.key,
                require_tokens=settings.require_tokens,
                insecure=settings.insecure,
            )
        )

    def _watch_for_alarms(self, registry: CollectorRegistry | None) -> Watch:
        database, attendance = self.store.database, self.headend.attendance
        judge = Judge(database, attendance, self.headend.channels, lambda: self.policy)
        watch = self._stack.enter_context(closing(Watch(database, judge, attendance.id)))
        if registry:
            from rrvq_headend.alarms.gauges import AlarmGauges

            registry.register(AlarmGauges(watch))
        return watch

    def _expire(self) -> None:
        if rows := self.store.expire(self._retention):
            log.info("%d old rows have expired", rows)


def _allow_open_files() -> None:
    """Raise the limit on open files: each receiver takes one, and the usual limit is 1024."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
