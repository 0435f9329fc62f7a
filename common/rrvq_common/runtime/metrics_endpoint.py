"""Serves `/metrics` to Prometheus."""

from __future__ import annotations

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from socketserver import ThreadingTCPServer

from prometheus_client import (
    CollectorRegistry,
    MetricsHandler,
    ProcessCollector,
    disable_created_metrics,
)

from rrvq_common import wire
from rrvq_common.errors import RrvqError

# Each connection takes a thread, and the endpoint has no login.
MAX_CONNECTIONS = 16
TIMEOUT_S = 5
log = logging.getLogger(__name__)


class _Handler(MetricsHandler):
    timeout = TIMEOUT_S

    def do_GET(self) -> None:
        if self.path.partition("?")[0] == "/metrics":
            super().do_GET()
        else:
            self.send_error(404, "Only /metrics is here")


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, registry: CollectorRegistry) -> None:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        self.address_family = found[0]
        self._slots = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__((str(found[4][0]), port), _Handler.factory(registry))

    def verify_request(self, *_: object) -> bool:
        return self._slots.acquire(blocking=False)

    def process_request_thread(self, request: socket.socket, client_address: tuple) -> None:  # type: ignore[override]
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, *_: object) -> None:
        log.debug("a scrape failed", exc_info=True)


@contextmanager
def serve_metrics(address: str, *, exposed: bool) -> Iterator[CollectorRegistry]:
    """Serve `/metrics` in the background, and yield the registry to put metrics in.

    Only `exposed` allows an address beyond loopback.
    """
    check_exposure(address, exposed=exposed)
    disable_created_metrics()
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    try:
        server = _Server(*wire.split_address(address), registry)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", "that is no host name")
        raise RrvqError(f"cannot serve metrics on {address}: {reason}") from None
    with server:
        threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
        host = address.rpartition(":")[0]
        log.info("metrics at http://%s:%d/metrics", host, server.server_address[1])
        try:
            yield registry
        finally:
            server.shutdown()


def check_exposure(address: str, *, exposed: bool) -> None:
    if not (exposed or wire.is_loopback(address)):
        raise RrvqError(
            f"metrics on {address} would be open to anyone, without TLS: "
            "give --expose-metrics on a network that you trust"
        )
