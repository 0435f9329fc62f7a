"""udp:// and rtp:// addresses, as FFmpeg and VLC spell them."""

from __future__ import annotations

import ipaddress
import re
import socket
from dataclasses import dataclass
from urllib.parse import parse_qsl

from rrvq_common.errors import RrvqError

Ip = ipaddress.IPv4Address | ipaddress.IPv6Address

VLC_PORT = 1234
_OPTIONS = ("sources", "localaddr", "iface")
_HARMLESS = ("pkt_size", "fifo_size", "overrun_nonfatal", "reuse", "buffer_size", "ttl")
_FORM = re.compile(
    r"(?:udp|rtp)://(?:(?P<senders>[^@/?]*)@)?(?P<host>\[[^\]]*\]|[^:/?\[\]@]*)"
    r"(?::(?P<port>[0-9]{1,5}))?/?(?:\?(?P<query>[^#]*))?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Address:
    """`host` is a group, an address of this machine, or unspecified. No `senders` means any."""

    host: Ip
    port: int
    senders: tuple[Ip, ...] = ()
    interface: str | None = None

    def __post_init__(self) -> None:
        if not 0 < self.port < 65536:
            raise RrvqError(f"{self.port} is not a port: they run from 1 to 65535")
        for sender in self.senders:
            if sender.version != self.host.version or sender.is_multicast or sender.is_unspecified:
                raise RrvqError(f"{sender} cannot be a sender to {self}")

    def __str__(self) -> str:
        return endpoint(self.host, self.port)


def endpoint(host: Ip, port: int) -> str:
    return f"[{host}]:{port}" if host.version == 6 else f"{host}:{port}"


def parse_address(url: str, interface: str | None = None) -> Address:
    """An interface in the URL overrides `interface`."""
    form = _FORM.fullmatch(url)
    if not form or (form["port"] is None and form["senders"] is None):
        raise RrvqError(
            f"{url} is not like udp://239.1.1.1:1234, udp://@:1234 or udp://[ff05::1]:1234"
        )
    senders = form["senders"] or ""
    for name, value in parse_qsl(form["query"] or "", keep_blank_values=True):
        if name not in _OPTIONS + _HARMLESS:
            raise RrvqError(f"{url}: unknown option {name!r}; there are {', '.join(_OPTIONS)}")
        if name in _OPTIONS and not value:
            raise RrvqError(f"{url}: the option {name} needs a value")
        if name == "sources":
            senders += f",{value}"
        elif name in _OPTIONS:
            interface = value
    text, _, zone = form["host"].strip("[]").partition("%")
    chosen = tuple(dict.fromkeys(resolve(each) for each in senders.split(",") if each))
    anywhere = "::" if chosen and chosen[0].version == 6 else "0.0.0.0"
    port = int(form["port"] or VLC_PORT)
    return Address(resolve(text or anywhere), port, chosen, zone or interface)


def resolve(text: str) -> Ip:
    text = text.strip("[]")
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        # The resolver would take 239.1.1 for 239.1.0.1.
        if not re.fullmatch(r"[\w.-]*[a-z][\w.-]*", text, re.ASCII | re.IGNORECASE):
            raise RrvqError(f"{text!r} is not an IP address") from None
    try:
        found = socket.getaddrinfo(text, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise RrvqError(f"the host {text!r} is unknown") from None
    return min((ipaddress.ip_address(each[4][0]) for each in found), key=lambda ip: ip.version)
