"""The receiver's connection to its headend: TLS, the token, and why it failed."""

from __future__ import annotations

import os
import socket
import ssl
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import grpc

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.wire import name_in

RETRY_INTERVAL_S = 2
TOKEN_VARIABLE = "RRVQ_TOKEN"
_PROBE_TIMEOUT_S = 2
_MAX_TOKEN_FILE_BYTES = 1 << 14
# What gRPC says of a failed handshake, and what the user has to hear.
_TLS_MISTAKES = {
    "wrong_version_number": "the headend does not use TLS: give it --certificate, or leave out "
    "--ca here (and add --insecure beyond loopback)",
    "hostname verification": "the headend's certificate is not for the host in --headend",
    "is not in peer certificate": "the headend's certificate is not for the host in --headend",
    "certificate_verify_failed": "the headend's certificate is not trusted: give it with --ca",
}


def connect(
    address: str, *, ca: Path | None = None, token: str | None = None, insecure: bool = False
) -> grpc.Channel:
    loopback = wire.is_loopback(address)
    if ca and insecure:
        raise RrvqError("--ca asks for TLS and --insecure for none: give only one")
    if token and insecure and not loopback:
        raise RrvqError("a token is never sent without TLS beyond loopback: leave out --insecure")
    options = (
        *wire.GRPC_OPTIONS,
        ("grpc.max_reconnect_backoff_ms", 1000 * RETRY_INTERVAL_S),
        ("grpc.max_receive_message_length", wire.MAX_ANSWER_BYTES),
        ("grpc.use_local_subchannel_pool", 1),
        # A proxy from the environment would carry a call to loopback off this machine.
        ("grpc.enable_http_proxy", int(not loopback)),
    )
    if uses_tls(address, ca, insecure=insecure):
        connection = grpc.secure_channel(address, grpc.ssl_channel_credentials(_roots(ca)), options)
    else:
        connection = grpc.insecure_channel(address, options)
    return grpc.intercept_channel(connection, _Bearer(token)) if token else connection


def uses_tls(address: str, ca: Path | None, *, insecure: bool) -> bool:
    return ca is not None or not (insecure or wire.is_loopback(address))


def read_token(file: Path | None) -> str | None:
    """The token, from the file or else from the environment. No error repeats any of it."""
    if file is None:
        text, origin = os.environ.get(TOKEN_VARIABLE, ""), TOKEN_VARIABLE
        if not text:
            return None
    else:
        origin = "the file in --token-file"
        try:
            with file.open("rb") as opened:
                data = opened.read(_MAX_TOKEN_FILE_BYTES)
        except OSError as error:
            # The path is left out, in case the token itself was given for it.
            raise RrvqError(f"cannot read {origin}: {error.strerror}") from None
        # Windows may save the file as UTF-16, or with a byte-order mark.
        text = data.decode("utf-16" if data[:2] == b"\xff\xfe" else "utf-8-sig", "replace")
    if name_in(text.strip()) is None:
        raise RrvqError(f"{origin} does not hold a whole token from `rrvq token issue`")
    return text.strip()


def mistake(code: grpc.StatusCode | None, details: str) -> str | None:
    """The cause of a failed call, if it lies in the settings and so will not pass by itself."""
    status = grpc.StatusCode
    if code in (status.NOT_FOUND, status.UNAUTHENTICATED, status.PERMISSION_DENIED):
        return printable(details)
    if code == status.UNAVAILABLE and not is_out_of_date(details):
        return next((why for sign, why in _TLS_MISTAKES.items() if sign in details.lower()), None)
    return None


def is_out_of_date(details: str) -> bool:
    return "certificate has expired" in details or "certificate is not yet valid" in details


def printable(details: str) -> str:
    """The other end's words, made fit for one line of a log."""
    return "".join(char if char.isprintable() else " " for char in details[:500])


def speaks_tls(address: str) -> bool:
    """Whether a server answers a TLS handshake. Nothing else is sent to it.

    To a call without TLS, a headend with TLS looks like any server that hangs up.
    """
    # No certificate is trusted here, so a server with TLS always fails the verification.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.set_alpn_protocols(["h2"])
    try:
        with socket.create_connection(wire.split_address(address), _PROBE_TIMEOUT_S) as plain:
            context.wrap_socket(plain).close()
    except ssl.SSLCertVerificationError:
        return True
    except OSError:
        pass
    return False


def _roots(ca: Path | None) -> bytes | None:
    """The certificates to trust: those in `ca`, or else the system's.

    None leaves it to the roots that gRPC ships, on a system that has no file of them.
    """
    if ca is None:
        system = ssl.get_default_verify_paths().cafile
        return Path(system).read_bytes() if system else None
    text = ca.read_bytes().decode("ascii", "ignore")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)
    except (ssl.SSLError, ValueError):
        raise RrvqError(f"{ca} is not a certificate in PEM format") from None
    return text.encode()


class _Bearer(grpc.UnaryUnaryClientInterceptor, grpc.StreamStreamClientInterceptor):
    """Adds the token to each call. gRPC's own credentials need TLS, which loopback goes without."""

    def __init__(self, token: str) -> None:
        self._metadata = wire.token_metadata(token)

    def intercept_unary_unary(self, proceed: Callable, details: Any, request: object) -> Any:
        metadata = (*(details.metadata or ()), *self._metadata)
        return proceed(SimpleNamespace(**details._asdict() | {"metadata": metadata}), request)

    intercept_stream_stream = intercept_unary_unary
