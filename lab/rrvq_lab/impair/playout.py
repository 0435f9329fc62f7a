"""Plays a transport stream to UDP and RTP addresses, as a faulty network would deliver it."""

from __future__ import annotations

import random
import socket
import struct
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from rrvq_common.errors import RrvqError
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.notation import parse_duration
from rrvq_common.transport.rtp.fec import Direction
from rrvq_lab.impair.datagrams import Tally
from rrvq_lab.impair.fec import FecEncoder, Matrix
from rrvq_lab.impair.loss import Loss, RandomLoss

_RTP_VERSION, _RTP_MPEG_TS = 0x80, 33
_MOST_OVERTAKEN = 3


@dataclass(frozen=True)
class Outage:
    """A time in which nothing arrives, in seconds of the stream. With `every_s` it comes again."""

    start_s: float
    length_s: float
    every_s: float = float("inf")

    def covers(self, time_s: float) -> bool:
        return time_s >= self.start_s and (time_s - self.start_s) % self.every_s < self.length_s


def parse_outage(text: str) -> Outage:
    try:
        numbers = [parse_duration(part) for part in text.split(":")]
    except RrvqError:
        numbers = []
    if len(numbers) not in (2, 3) or not (numbers[0] >= 0 and all(n > 0 for n in numbers[1:])):
        raise RrvqError(f"the outage {text!r} is not START:LENGTH[:EVERY] in seconds, such as 10:3")
    return Outage(*numbers)


@dataclass(frozen=True)
class Impairments:
    """The faults of one simulated network, and the seed that makes them repeatable."""

    loss: Loss = field(default_factory=lambda: RandomLoss(0))
    reorder_percent: float = 0
    duplicate_percent: float = 0
    outages: tuple[Outage, ...] = ()
    seed: int = 0


class Sender:
    """The sender to one target, through its faults.

    `interface` is a name, or an IPv4 address of this machine, for multicast. With `fec`, parity
    packets go through the same faults, but are not in the tally.
    """

    def __init__(
        self,
        url: str,
        faults: Impairments,
        ttl: int = 1,
        interface: str | None = None,
        fec: Matrix | None = None,
    ) -> None:
        self.url = url
        self._faults = faults
        self._marks = faults.loss.marks(faults.seed)
        # A generator of its own, so that reordering does not change which datagrams a seed loses.
        self._random = random.Random(f"order {faults.seed}")
        self._rtp = url.lower().startswith("rtp:")
        # A new source and numbering each time, as RFC 3550 asks, so a restart is seen as one.
        self._ssrc, self._sequence = random.getrandbits(32), random.getrandbits(16)
        self._late: list[tuple[int, bytes]] = []
        self._count = self._lost = self._bursts = 0
        self._was_lost = False
        if fec and not self._rtp:
            raise RrvqError(f"FEC needs RTP: write rtp:// in {url}")
        self._fec = FecEncoder(fec) if fec else None
        # Marks of its own, so that a seed loses the same video with and without FEC.
        self._fec_marks = faults.loss.marks(faults.seed + 1)
        self._socket, self._address = _open(url, ttl, interface)
        if fec and self._address[1] + max(Direction) >= 1 << 16:
            self._socket.close()
            raise RrvqError(f"{url} leaves no room for the FEC's ports, which are 2 and 4 higher")

    @property
    def tally(self) -> Tally:
        return Tally(self._count, self._lost, self._bursts)

    def send(self, time_s: float, datagram: bytes) -> None:
        self._count += 1
        out = any(outage.covers(time_s) for outage in self._faults.outages)
        lost = next(self._marks) or out
        self._lost += lost
        self._bursts += lost and not self._was_lost
        self._was_lost = lost
        # A lost datagram takes its sequence number too, or the receiver would see no gap.
        if self._rtp:
            numbers = (self._sequence + self._count) % 2**16, round(time_s * CLOCK_HZ) % 2**32
            header = struct.pack("!BBHII", _RTP_VERSION, _RTP_MPEG_TS, *numbers, self._ssrc)
            datagram = header + datagram
        if not lost:
            if self._happens(self._faults.reorder_percent):
                overtaken = self._random.randint(1, _MOST_OVERTAKEN)
                self._late.append((self._count + overtaken, datagram))
            else:
                self._emit(datagram)
        self._release(self._count)
        for direction, parity in self._fec.push(datagram) if self._fec else ():
            if not (next(self._fec_marks) or out):
                self._send_to(parity, direction)

    def close(self) -> None:
        with self._socket:
            self._release(self._count + _MOST_OVERTAKEN)

    def _release(self, count: int) -> None:
        due = [datagram for turn, datagram in self._late if turn <= count]
        self._late = [entry for entry in self._late if entry[0] > count]
        for datagram in due:
            self._emit(datagram)

    def _happens(self, percent: float) -> bool:
        return self._random.random() < percent / 100

    def _emit(self, datagram: bytes) -> None:
        for _ in range(1 + self._happens(self._faults.duplicate_percent)):
            self._send_to(datagram, 0)

    def _send_to(self, datagram: bytes, ports_up: int) -> None:
        host, port, *rest = self._address
        try:
            self._socket.sendto(datagram, (host, port + ports_up, *rest))
        except OSError as error:
            raise RrvqError(f"cannot send to {self.url}: {error.strerror}") from None


def play(
    datagrams: Iterable[tuple[float, bytes]],
    senders: Sequence[Sender],
    speed: float = 1,
    duration_s: float | None = None,
) -> None:
    """Send each datagram when it is due. `duration_s` is in seconds of the stream."""
    start_s = None
    for time_s, datagram in datagrams:
        if duration_s is not None and time_s >= duration_s:
            return
        start_s = start_s or time.monotonic()
        time.sleep(max(0, start_s + time_s / speed - time.monotonic()))
        for sender in senders:
            sender.send(time_s, datagram)


def _open(url: str, ttl: int, interface: str | None) -> tuple[socket.socket, tuple]:
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("udp", "rtp") or not parts.hostname or not parts.port:
            raise ValueError
    except ValueError:
        raise RrvqError(f"{url} is not udp://HOST:PORT or rtp://HOST:PORT") from None
    if parts.query:
        raise RrvqError(f"{url}: a target takes no options after '?'; see --ttl and --interface")
    sender = None
    try:
        found = socket.getaddrinfo(parts.hostname, parts.port, type=socket.SOCK_DGRAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        sender = socket.socket(family, socket.SOCK_DGRAM)
        _set_multicast(sender, ttl, interface)
    except (OSError, UnicodeError) as error:
        if sender:
            sender.close()
        raise RrvqError(f"cannot send to {url}: {getattr(error, 'strerror', 0) or error}") from None
    return sender, address


def _set_multicast(sender: socket.socket, ttl: int, interface: str | None) -> None:
    by_address = interface is not None and interface.replace(".", "").isdecimal()
    index = socket.if_nametoindex(interface) if interface and not by_address else 0
    if sender.family == socket.AF_INET6:
        if by_address:
            raise OSError("give the interface by its name for IPv6")
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        return
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
    if interface:
        own = socket.inet_aton(interface) if by_address else bytes(4)
        request = struct.pack("4s4si", bytes(4), own, index)
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
