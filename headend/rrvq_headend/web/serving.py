"""The page behind a listening address, in a background thread."""

from __future__ import annotations

import gc
import logging
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.storage import tokens
from rrvq_common.storage.store import Store
from rrvq_headend.auth.certificate import KeyPair
from rrvq_headend.reports.policy import Policy

if TYPE_CHECKING:
    import uvicorn
    from fastapi import FastAPI

    from rrvq_headend.web.site import Site

log = logging.getLogger(__name__)

STOP_GRACE_S = 2
MAX_CONNECTIONS = 500


class Page:
    """A page that is being served: its URL, and the settings that can change meanwhile."""

    def __init__(self, url: str, site: Site, listening: ssl.SSLContext | None) -> None:
        self.url = url
        self._site = site
        self._tls = listening
        if listening:
            # A failed load would leave a context half changed, so each handshake gets a whole one.
            listening.sni_callback = lambda client, *_: setattr(client, "context", self._tls)

    def prepare(
        self, policy: Policy, certificate: Path | None = None, key: Path | None = None
    ) -> Callable[[], None]:
        """Check new settings, and return the step that puts them in force, which cannot fail."""
        if bool(certificate) != bool(self._tls):
            raise RrvqError("the page needs a restart to turn TLS on or off")
        tls = None
        if certificate and key:
            KeyPair.read(certificate, key)
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            try:
                tls.load_cert_chain(certificate, key)
            except OSError as error:
                raise RrvqError(f"cannot serve the page with {certificate}: {error}") from None

        def commit() -> None:
            self._site.policy, self._tls = policy, tls

        return commit


def check_page(
    listen: str, *, certificate: Path | None = None, key: Path | None = None, insecure: bool = False
) -> None:
    """Raise what `open_page` would, so that a command finds out before it starts anything."""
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
def open_page(
    store: Store,
    listen: str,
    policy: Policy,
    *,
    certificate: Path | None = None,
    key: Path | None = None,
    require_tokens: bool = False,
    insecure: bool = False,
    clock: Callable[[], float] | None = None,
) -> Iterator[Page]:
    """Serve the page in the background, and log its URL, which works at once."""
    check_page(listen, certificate=certificate, key=key, insecure=insecure)
    import uvicorn

    from rrvq_headend.web.app import make_app

    login = needs_login(listen, encrypted=bool(certificate), require_tokens=require_tokens)
    if login and all(each.role != tokens.Role.VIEWER for each in tokens.valid(store).values()):
        log.warning("nobody can log in to the page yet: run `rrvq token issue NAME --role viewer`")
    app = make_app(store, policy, login=login, clock=clock)
    config = _configured(app, certificate, key)
    server = uvicorn.Server(config)
    # We bind the socket ourselves, so that its port is known and open before uvicorn has started.
    with _listening(listen) as listener:
        scheme, host = "https" if certificate else "http", listen.rpartition(":")[0]
        url = f"{scheme}://{host}:{listener.getsockname()[1]}/"
        page = Page(url, app.state.site, config.ssl)
        thread = threading.Thread(target=server.run, args=([listener],), name="page", daemon=True)
        # Reading a large fleet sets off full collections, which would walk all that was imported.
        gc.freeze()
        thread.start()
        try:
            log.info("page at %s", url)
            yield page
        finally:
            server.should_exit = True
            thread.join()
            gc.unfreeze()


serve_page = open_page


def _configured(app: FastAPI, certificate: Path | None, key: Path | None) -> uvicorn.Config:
    import uvicorn

    config = uvicorn.Config(
        app,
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
    return config


def _listening(listen: str) -> socket.socket:
    host, port = wire.split_address(listen)
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise RrvqError(f"cannot listen on {listen}: {reason}") from None
