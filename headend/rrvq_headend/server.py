"""A running headend: its channels and services behind one listening address."""

from __future__ import annotations

import asyncio
import gc
import socket
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import grpc

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.runtime.periodic import repeating
from rrvq_common.sources.opening import Video, open_source
from rrvq_common.sources.source_spec import parse_source
from rrvq_common.storage.store import Store
from rrvq_headend.auth.certificate import KeyPair
from rrvq_headend.auth.roster import Roster
from rrvq_headend.channels.channel import Channel
from rrvq_headend.channels.lineup import Lineup, Opened, Sources
from rrvq_headend.channels.recorder import keeping_records
from rrvq_headend.rpc import health
from rrvq_headend.rpc.attendance import Attendance
from rrvq_headend.rpc.committer import Committer
from rrvq_headend.rpc.evidence_service import EvidenceService
from rrvq_headend.rpc.gate import Gate
from rrvq_headend.rpc.limits import Limits
from rrvq_headend.rpc.reference_service import ReferenceService
from rrvq_headend.rpc.results_service import ResultsService

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

STOP_GRACE_S = 1
Result = TypeVar("Result")

_OPTIONS = (
    *wire.GRPC_OPTIONS,
    # By default gRPC shares a port that is in use, and two headends would split the receivers.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", wire.MAX_UPLOAD_BYTES),
    ("grpc.keepalive_permit_without_calls", 1),
    # Half the receivers' own interval, or gRPC could close a connection for its keepalives.
    ("grpc.http2.min_ping_interval_without_data_ms", 1000 * wire.KEEPALIVE_S // 2),
    ("grpc.server_handshake_timeout_ms", 20_000),
)


@dataclass
class Headend:
    """A running server. Its `channels` can be changed, and new connections get the latest `tls`."""

    channels: Lineup
    tls: KeyPair | None
    port: int = 0
    attendance: Attendance = field(default_factory=Attendance)


@contextmanager
def serve(sources: Sources, listen: str, store: Store | None, **options: Any) -> Iterator[int]:
    """As `running`, for a caller that needs only the port."""
    with running(sources, listen, store, **options) as headend:
        yield headend.port


@contextmanager
def running(
    sources: Sources,
    listen: str,
    store: Store | None,
    *,
    tls: KeyPair | None = None,
    require_tokens: bool = False,
    insecure: bool = False,
    limits: Limits = Limits(),  # noqa: B008
    metrics: CollectorRegistry | None = None,
    open_channel: Callable[[str, str, Scheme], Opened] | None = None,
) -> Iterator[Headend]:
    """Serve each named source as a channel in the background.

    Without a `store` it takes no uploads. With `tls`, tokens are always required.
    """
    check_exposure(listen, encrypted=tls is not None, insecure=insecure)
    _check_free(listen)
    with ExitStack() as stack:
        roster = None
        if tls or require_tokens:
            if store is None:
                raise RrvqError("a headend needs a database to check tokens")
            roster = Roster(store)
        channels = stack.enter_context(closing(Lineup(open_channel or _open_channel)))
        channels.change(sources)
        headend = Headend(channels, tls)
        loop = stack.enter_context(_background_loop())
        gate = Gate(limits, roster)
        if roster:
            stack.callback(roster.close)
            roster.follow(lambda: loop.call_soon_threadsafe(gate.end_revoked_calls))
        services = {
            "Reference": {"Consult": gate.guard(ReferenceService(channels, limits, store).consult)}
        }
        database = None
        if store is not None:
            database = health.DatabaseWatch(store)
            stack.enter_context(repeating("the database", database.probe, health.PROBE_EVERY_S))
            stack.enter_context(keeping_records(store, channels.recorders))
            committer = stack.enter_context(closing(Committer(store)))
            results = ResultsService(channels, store, committer, limits, headend.attendance)
            services["Results"] = {"Upload": gate.guard(results.upload)}
            services["Evidence"] = {"Store": gate.guard(EvidenceService(store, limits).store)}
        if metrics is not None:
            from rrvq_headend.telemetry import Gauges, Traffic

            metrics.register(Gauges(channels, gate, limits.calls, database))
            services = Traffic(metrics).counted(services)
        checks = health.Health(database)
        services = {f"rrvq.v1.{name}": methods for name, methods in services.items()}
        services[health.SERVICE] = checks.methods
        # A full collection would walk all that the imports made, and hold up every call meanwhile.
        gc.freeze()
        stack.callback(gc.unfreeze)
        server, headend.port = _run(loop, _start(services, listen, headend, limits))
        stack.callback(lambda: _run(loop, server.stop(STOP_GRACE_S)))
        # Callbacks run in reverse: health watchers hear of the stop before their calls are ended.
        stack.callback(lambda: _run(loop, checks.stop()))
        yield headend


def _open_channel(name: str, source: str, scheme: Scheme) -> Opened:
    if isinstance(opened := open_source(parse_source(source)), Video):
        return Channel(name, source, scheme, opened)
    from rrvq_headend.channels.adaptive.channel import AdaptiveChannel

    return AdaptiveChannel(name, opened, scheme)


def check_exposure(listen: str, *, encrypted: bool, insecure: bool) -> None:
    if not (wire.is_loopback(listen) or encrypted or insecure):
        raise RrvqError(
            f"listening on {listen} needs TLS and tokens: give --certificate and --key "
            "(`rrvq certificate` makes them), or --insecure on a network that you trust"
        )


async def _start(
    services: Mapping[str, Mapping[str, grpc.RpcMethodHandler]],
    listen: str,
    headend: Headend,
    limits: Limits,
) -> tuple[grpc.aio.Server, int]:
    server = grpc.aio.server(
        handlers=[
            grpc.method_handlers_generic_handler(name, methods)
            for name, methods in services.items()
        ],
        options=(
            *_OPTIONS,
            ("grpc.max_allowed_incoming_connections", 2 * limits.calls),
            ("grpc.max_concurrent_streams", limits.calls),
            ("grpc.max_connection_idle_ms", round(1000 * limits.idle_s)),
            # Receivers that all call at once wait in gRPC's own queue, which sheds from 1000 on.
            ("grpc.server.max_pending_requests", limits.calls),
            ("grpc.server.max_pending_requests_hard_limit", 2 * limits.calls),
        ),
    )
    try:
        if headend.tls:
            port = server.add_secure_port(listen, _credentials(headend))
        else:
            port = server.add_insecure_port(listen)
    except RuntimeError:
        raise RrvqError(f"cannot listen on {listen}") from None
    await server.start()
    return server, port


def _credentials(headend: Headend) -> grpc.ServerCredentials:
    served = None

    def if_changed() -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake."""
        nonlocal served
        if (tls := headend.tls) is None or tls == served:
            return None
        served = tls
        return grpc.ssl_server_certificate_configuration([(tls.key, tls.chain)])

    return grpc.dynamic_ssl_server_credentials(if_changed(), if_changed)


def _check_free(listen: str) -> None:
    """Raise the reason why the address cannot be bound, which gRPC would not tell."""
    host, port = wire.split_address(listen)
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(address)
    except OSError as error:
        raise RrvqError(f"cannot listen on {listen}: {error.strerror}") from None


@contextmanager
def _background_loop() -> Iterator[asyncio.AbstractEventLoop]:
    with closing(asyncio.new_event_loop()) as loop:
        thread = threading.Thread(target=loop.run_forever, name="services", daemon=True)
        thread.start()
        try:
            yield loop
        finally:
            _run(loop, _let_calls_end())
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


async def _let_calls_end() -> None:
    if calls := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(calls, timeout=STOP_GRACE_S)


def _run(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, Result]) -> Result:
    return asyncio.run_coroutine_threadsafe(work, loop).result()
