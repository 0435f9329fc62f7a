"""Tells which of a socket's drops are this machine's own doing."""

from __future__ import annotations

import socket
import struct

from rrvq_common.sources.udp.counters import udp_counter

# Linux's number, which the socket module lacks. It gives the bytes queued, their limit and drops.
_SO_MEMINFO = 55
_MEMINFO = struct.Struct("II24xI")
_MODULUS = 1 << 32


class SocketDrops:
    """The drops of one socket on Linux, which counts bad checksums among them.

    Those are the network's loss. Drops pass for them only if the machine counted as many bad
    checksums meanwhile, and the socket's buffer was never half full. All others are our own.
    """

    def __init__(self, udp: socket.socket) -> None:
        self._udp = udp
        self._bad_checksums = udp_counter("InCsumErrors", udp.family)
        self._crowded = False
        # Counts of drops: now, after the latest of our own, and as far as they were reported.
        self._total = self._own_until = self._taken = self._told = 0

    def before_reading(self) -> None:
        """Only reading empties the buffer, so this is when it is fullest."""
        queued, limit, _ = self._meminfo()
        self._crowded |= 2 * queued > limit

    def own_before(self, count: int) -> bool:
        """Whether we dropped any since the last batch, up to a datagram that bears this count."""
        self._judge()
        before = self._taken
        self._taken += (count - before) % _MODULUS
        if self._taken > self._total:
            self._total = self._own_until = self._taken
        return before < min(self._taken, self._own_until)

    def own_since(self) -> bool:
        """Whether we have dropped any since this was last asked, and since the last batch."""
        self._judge()
        before, self._told = self._told, self._own_until
        return self._own_until > max(before, self._taken)

    def _judge(self) -> None:
        # The counter is read on both sides of the drops, so that it covers all of them.
        before = self._bad_checksums
        self._bad_checksums = udp_counter("InCsumErrors", self._udp.family)
        self.before_reading()
        if new := (self._meminfo()[2] - self._total) % _MODULUS:
            self._total += new
            after = udp_counter("InCsumErrors", self._udp.family)
            if self._crowded or before is None or after is None or after - before < new:
                self._own_until = self._total
        self._crowded = False

    def _meminfo(self) -> tuple[int, int, int]:
        try:
            figures = self._udp.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            return _MEMINFO.unpack(figures)
        except (OSError, struct.error):
            # An old or emulated kernel does not say, so datagrams alone tell of drops.
            return 0, 0, self._total % _MODULUS
