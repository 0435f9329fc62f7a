"""What both ends of a gRPC connection agree on: limits, metadata, tokens and addresses."""

from __future__ import annotations

import ipaddress
import os
import re
import secrets
from collections.abc import Iterable
from urllib.parse import quote, unquote

from rrvq_common.errors import RrvqError

HEADEND_PORT, WEB_PORT = 7450, 7451
CHANNEL_KEY = "rrvq-channel"
MAX_ANNOUNCED_FRAMES = 256
MAX_SYNDROME_RANGES = 4096
MAX_SYNDROME_BYTES = 1 << 20
MAX_RECORD_SECONDS = 86_400
MAX_WAIT_MS = 2000
MAX_QUERY_BYTES = 1 << 17
MAX_UPLOAD_BYTES = 1 << 20
MAX_ANSWER_BYTES = MAX_SYNDROME_BYTES + (1 << 16)
KEEPALIVE_S = 60
_BEARER = "Bearer "

GRPC_OPTIONS = (
    # gRPC probes the bandwidth with a ping after nearly every small message, which would cost more
    # than the digests do.
    ("grpc.http2.bdp_probe", 0),
    # These pings go out only on a line that has been silent for this long.
    ("grpc.keepalive_time_ms", 1000 * KEEPALIVE_S),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    # No compression, so that a small message cannot unpack into a large one.
    ("grpc.compression_enabled_algorithms_bitset", 1),
)

# A name of 200 characters is at most 2400 when percent-encoded, and 256 bits are 43 in base 64.
_TOKEN_FORM = re.compile(r"rrvq\.([\w.~%-]{1,2400})\.[\w-]{43}", re.ASCII)


def quieten_grpc() -> None:
    """Stop gRPC from logging each failed handshake. Call it before gRPC is imported."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")


def channel_metadata(name: str) -> tuple[tuple[str, str], ...]:
    # gRPC's text metadata is ASCII, and a channel's name need not be.
    return ((CHANNEL_KEY, quote(name, safe="")),)


def channel_of(metadata: Iterable[tuple[str, str | bytes]] | None) -> str:
    """The channel that a call names, or "" if it names none."""
    return next((unquote(value) for key, value in metadata or () if key == CHANNEL_KEY), "")


def new_token(name: str) -> str:
    return f"rrvq.{quote(name, safe='')}.{secrets.token_urlsafe(32)}"


def name_in(token: str) -> str | None:
    """The name that a token claims; None for a text that is no token.

    Only the headend can tell whether the name is true.
    """
    found = _TOKEN_FORM.fullmatch(token)
    return unquote(found[1]) if found else None


def token_metadata(token: str) -> tuple[tuple[str, str], ...]:
    return (("authorization", _BEARER + token),)


def token_of(metadata: Iterable[tuple[str, str | bytes]] | None) -> str:
    """The token that a call bears, or "" if it bears none."""
    values = (str(value) for key, value in metadata or () if key == "authorization")
    return next(values, "").removeprefix(_BEARER)


def is_loopback(address: str) -> bool:
    """Whether HOST:PORT is on loopback.

    Of names only `localhost` counts, since any other may resolve differently next time.
    """
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def complete_address(text: str, scheme: str, usual_port: int | None) -> str:
    """HOST:PORT from what a user typed, which may begin with `scheme://` and lack the port."""
    given, marked, address = text.strip().rpartition("://")
    if "@" in address:
        raise RrvqError("an address takes no user or password: write HOST:PORT")
    # No scheme turns TLS on, so one that promises it is not taken for the plain one.
    if marked and given.lower() != scheme:
        raise RrvqError(
            f"{given}:// does not belong here: write HOST:PORT, and set TLS by its own options"
        )
    address = address.removesuffix("/")
    is_host = re.fullmatch(r"[\w.-]+|\[[^\]]+\]", address) and not address.isdecimal()
    if usual_port and (is_host or address in ("::", "::1")):
        address = f"{address}:{usual_port}" if is_host else f"[{address}]:{usual_port}"
    split_address(address)
    return address


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    # Without brackets, the last group of an IPv6 address would be taken for the port.
    bare_ipv6 = ":" in host and not host.startswith("[")
    if not host or bare_ipv6 or not port.isdecimal() or int(port) > 65535:
        raise RrvqError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:7450 or [::1]:7450")
    return host.strip("[]"), int(port)
