"""udp:// and rtp:// addresses as FFmpeg and VLC write them, and the socket that hears one."""

from __future__ import annotations

import errno
import ipaddress
import re
import socket
import struct
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qsl

import numpy as np

from rrvq_common.errors import RrvqError

Ip = ipaddress.IPv4Address | ipaddress.IPv6Address

VLC_PORT = 1234
_OPTIONS = ("sources", "localaddr", "iface")
# FFmpeg's options, which are accepted and ignored so that its URLs work here too.
_HARMLESS: tuple[str, ...] = (
    "pkt_size",
    "fifo_size",
    "overrun_nonfatal",
    "reuse",
    "buffer_size",
    "ttl",
)
# After these FFmpeg gives up, but to a monitor silence is an outage to be measured.
_HARMLESS += ("timeout", "rw_timeout")
_URL_FORM = re.compile(
    r"(?:udp|rtp)://(?:(?P<senders>[^@/?]*)@)?(?P<host>\[[^\]]*\]|[^:/?\[\]@]*)"
    r"(?::(?P<port>[0-9]{1,5}))?/?(?:\?(?P<query>[^#]*))?",
    re.IGNORECASE,
)

LINUX = sys.platform == "linux"
# What arrives while the reader waits for the interpreter must fit here, or the kernel drops it.
BUFFER_BYTES = 8 << 20
# Linux's, which the socket module lacks.
_SO_BINDTODEVICE, _SO_RCVBUFFORCE = 25, 33
_IP_ADD_SOURCE_MEMBERSHIP, _MCAST_JOIN_GROUP, _MCAST_JOIN_SOURCE_GROUP = 39, 42, 46
_MULTICAST_ALL = {4: (socket.IPPROTO_IP, 49), 6: (socket.IPPROTO_IPV6, 29)}
_SOCKADDR_STORAGE_BYTES = 128
# How long a channel that has borrowed a port for FEC is given to leave it.
_HANDOVER_S, _HANDOVER_STEP_S = 1.5, 0.02


@dataclass(frozen=True)
class Address:
    """Where to listen, and to whom.

    `host` is a group, an address of this machine, or unspecified. No `senders` means any.
    """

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

    def admits(self, senders: np.ndarray) -> np.ndarray:
        """Which of these senders, uint8 of shape (datagrams, 4 or 16), are to be heard."""
        if not self.senders:
            return np.ones(len(senders), bool)
        wanted = np.array([list(each.packed) for each in self.senders], np.uint8)
        return (senders[:, None] == wanted).all(axis=2).any(axis=1)


def endpoint(host: Ip, port: int) -> str:
    return f"[{host}]:{port}" if host.version == 6 else f"{host}:{port}"


def parse_address(url: str, interface: str | None = None) -> Address:
    """The address in a udp:// or rtp:// URL. An interface in the URL overrides `interface`."""
    form = _URL_FORM.fullmatch(url)
    if not form or (form["port"] is None and form["senders"] is None):
        raise RrvqError(
            f"{url} is not like udp://239.1.1.1:1234, udp://@:1234 or udp://[ff05::1]:1234"
        )
    senders = form["senders"] or ""
    query = parse_qsl(form["query"] or "", keep_blank_values=True)
    for name, value in query:
        if name in _OPTIONS and name != "sources" and value != dict(query)[name]:
            raise RrvqError(f"{url}: the option {name} is given twice with different values")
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


def open_socket(address: Address, *, borrowed: bool = False) -> socket.socket:
    """A socket that hears the address. Unless `borrowed` itself, it asks borrowers for the port."""
    local, index = _interface(address)
    udp = socket.socket(_family(address.host), socket.SOCK_DGRAM)
    try:
        enlarge_buffer(udp)
        (_bind if borrowed else _claim)(udp, address, local, index)
        if address.host.is_multicast:
            _join(udp, address, local, index)
    except OSError as error:
        udp.close()
        raise RrvqError(f"cannot listen on {address}: {_reason(error, address)}") from None
    udp.settimeout(0)
    return udp


def is_wanted(port: int) -> bool:
    """Whether a channel, in any process, is waiting for this port."""
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as look:
        return look.connect_ex(_notice(port)) == 0
    return False


def _claim(udp: socket.socket, address: Address, local: Ip | None, index: int) -> None:
    """Bind. While the port is in use, put up a notice for a channel that has only borrowed it."""
    until_s = time.monotonic() + _HANDOVER_S
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notice:
        while True:
            try:
                return _bind(udp, address, local, index)
            except OSError as error:
                if error.errno != errno.EADDRINUSE or time.monotonic() > until_s:
                    raise
            # The notice may be up already, from us or another.
            with suppress(OSError):
                notice.bind(_notice(address.port))
            time.sleep(_HANDOVER_STEP_S)


def _notice(port: int) -> str:
    """A name in Linux's abstract namespace, which has a port's scope and ends with its process."""
    return f"\0rrvq wants UDP port {port}"


def _reason(error: OSError, address: Address) -> str:
    if error.errno == errno.EADDRINUSE:
        return "the port is in use"
    if error.errno not in (errno.EADDRNOTAVAIL, errno.ENODEV):
        return error.strerror or str(error)
    if not address.host.is_multicast:
        return f"that is no address of this machine; udp://@:{address.port} listens on all"
    if address.interface:
        return f"no interface has the address {address.interface}"
    return "there is no route for multicast; choose an interface with ?iface=NAME"


def _interface(address: Address) -> tuple[Ip | None, int]:
    """The chosen interface's IPv4 address, or its index; 0 leaves the choice to the routes."""
    if not address.interface:
        return None, 0
    try:
        local = ipaddress.ip_address(address.interface.strip("[]"))
    except ValueError:
        names = {name: index for index, name in socket.if_nameindex()}
        if address.interface not in names:
            raise RrvqError(
                f"there is no interface {address.interface!r}, only {', '.join(names)}"
            ) from None
        return None, names[address.interface]
    if local.version != address.host.version:
        raise RrvqError(f"{local} and {address.host} are not of the same IP version")
    if local.version == 4 or not address.host.is_multicast:
        return local, 0
    with suppress(OSError):
        for line in Path("/proc/net/if_inet6").read_text().splitlines():
            if line.startswith(local.packed.hex()):
                return None, int(line.split()[1], 16)
    raise RrvqError(f"no interface has the address {local}")


def enlarge_buffer(udp: socket.socket) -> None:
    # Only a privileged process may exceed net.core.rmem_max.
    for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE) if LINUX else (socket.SO_RCVBUF,):
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, BUFFER_BYTES)


def _bind(udp: socket.socket, address: Address, local: Ip | None, index: int) -> None:
    host = address.host
    if host.is_multicast:
        # Not for unicast, where a second listener would silently take the first one's datagrams.
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if LINUX:
            # Otherwise the socket also hears what other sockets have joined.
            with suppress(OSError):
                udp.setsockopt(*_MULTICAST_ALL[host.version], 0)
    elif host.is_unspecified and local:
        host = local
    if index and LINUX:
        with suppress(PermissionError):
            udp.setsockopt(
                socket.SOL_SOCKET, _SO_BINDTODEVICE, socket.if_indextoname(index).encode()
            )
    # Bound to the group, it does not hear other groups on the same port.
    udp.bind(
        (str(host), address.port, 0, index) if host.version == 6 else (str(host), address.port)
    )


def _join(udp: socket.socket, address: Address, local: Ip | None, index: int) -> None:
    group = address.host
    level = socket.IPPROTO_IP if group.version == 4 else socket.IPPROTO_IPV6
    # Elsewhere the whole group is joined, and the listener picks the senders out itself.
    senders = address.senders if LINUX else ()
    if LINUX and local is None:
        request = struct.pack("I0P", index) + _sockaddr(group)
        for sender in senders:
            udp.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP, request + _sockaddr(sender))
        if not senders:
            udp.setsockopt(level, _MCAST_JOIN_GROUP, request)
    elif group.version == 6:
        udp.setsockopt(level, socket.IPV6_JOIN_GROUP, group.packed + struct.pack("I", index))
    elif index:
        raise OSError("on this system, choose the interface by its address")
    else:
        request = group.packed + (local.packed if local else bytes(4))
        for sender in senders:
            udp.setsockopt(level, _IP_ADD_SOURCE_MEMBERSHIP, request + sender.packed)
        if not senders:
            udp.setsockopt(level, socket.IP_ADD_MEMBERSHIP, request)


def _family(ip: Ip) -> socket.AddressFamily:
    return socket.AF_INET if ip.version == 4 else socket.AF_INET6


def _sockaddr(ip: Ip) -> bytes:
    head = struct.pack("H2x" if ip.version == 4 else "H6x", _family(ip))
    return (head + ip.packed).ljust(_SOCKADDR_STORAGE_BYTES, b"\0")
