"""The page behind a listening address, in a background thread."""

from __future__ import annotations

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.storage import tokens
from rrvq_common.storage.store import Store
from rrvq_headend.auth.certificate import KeyPair
from rrvq_headend.reports.policy import Policy

log = logging.getLogger(__name__)

STOP_GRACE_S = 2
MAX_CONNECTIONS = 500


def check_page(
    listen: str, *, certificate: Path | None = None, key: Path | None = None, insecure: bool = False
) -> None:
    """Raise what `serve_page` would, so that a command finds out before it starts anything."""
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise RrvqError('the web page needs FastAPI and uvicorn: run pip install "rrvq[web]"')
    if certificate and key:
        KeyPair.read(certificate, key)
    elif certificate or key:
        raise RrvqError("--certificate and --key go together")
    if not (wire.is_loopback(listen) or certificate or insecure):
        raise RrvqError(
            f"a page on {listen} needs TLS: give --certificate and --key "
            "(`rrvq certificate` makes them), or --insecure on a network that you trust"
        )


def needs_login(listen: str, *, encrypted: bool, require_tokens: bool) -> bool:
    return require_tokens or encrypted or not wire.is_loopback(listen)


@contextmanager
def serve_page(
    store: Store,
    listen: str,
    policy: Policy,
    *,
    certificate: Path | None = None,
    key: Path | None = None,
    require_tokens: bool = False,
    insecure: bool = False,
) -> Iterator[str]:
    """Serve the page in the background, and log and yield its URL, which works at once."""
    check_page(listen, certificate=certificate, key=key, insecure=insecure)
    import uvicorn

    from rrvq_headend.web.app import make_app

    login = needs_login(listen, encrypted=bool(certificate), require_tokens=require_tokens)
    if login and all(each.role != tokens.Role.VIEWER for each in tokens.valid(store).values()):
        log.warning("nobody can log in to the page yet: run `rrvq token issue NAME --role viewer`")
    config = uvicorn.Config(
        make_app(store, policy, login=login),
        ssl_certfile=certificate,
        ssl_keyfile=key,
        loop="asyncio",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level=logging.ERROR,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=STOP_GRACE_S,
    )
    try:
        config.load()
    except OSError as error:
        raise RrvqError(f"cannot serve the page with {certificate}: {error}") from None
    server = uvicorn.Server(config)
    # We bind the socket ourselves, so that its port is known and open before uvicorn has started.
    with _listening(listen) as listener:
        scheme, host = "https" if certificate else "http", listen.rpartition(":")[0]
        url = f"{scheme}://{host}:{listener.getsockname()[1]}/"
        thread = threading.Thread(target=server.run, args=([listener],), name="page", daemon=True)
        thread.start()
        try:
            log.info("page at %s", url)
            yield url
        finally:
            server.should_exit = True
            thread.join()


def _listening(listen: str) -> socket.socket:
    host, port = wire.split_address(listen)
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise RrvqError(f"cannot listen on {listen}: {reason}") from None
