"""Takes many datagrams from a socket in one call.

A thread that calls once for each datagram must win the interpreter's lock back each time. Beside a
busy decoder that costs 5 ms, which is ten datagrams of a 20 Mbit/s stream.
"""

from __future__ import annotations

import ctypes
import mmap
import socket
import time
from contextlib import suppress

import numpy as np

from rrvq_common.sources.udp.drops import SocketDrops
from rrvq_common.sources.udp.sockets import LINUX
from rrvq_common.transport.datagrams import Datagrams

SLOTS = 512
# UDP's length has 16 bits, so no datagram is cut short.
_SLOT_BYTES = 1 << 16
_NAME_BYTES = 32
# Linux's numbers, which the socket module lacks.
_SO_TIMESTAMPNS, _SO_RXQ_OVFL = 35, 40
# struct mmsghdr, and its two control messages in the order in which Linux writes them.
_HEADER = np.dtype(
    [
        ("name", "P"),
        ("name_bytes", "I"),
        ("vector", "P"),
        ("vectors", "L"),
        ("control", "P"),
        ("control_bytes", "L"),
        ("flags", "l"),
        ("size", "I"),
    ],
    align=True,
)
_CONTROL = np.dtype(
    [
        ("time_header", [("size", "L"), ("level", "i"), ("type", "i")]),
        ("seconds", "l"),
        ("nanoseconds", "l"),
        ("drops_header", [("size", "L"), ("level", "i"), ("type", "i")]),
        ("drops", "I"),
    ],
    align=True,
)


class DatagramReader:
    """A socket's datagrams in batches: call `fill` often, and `take` for a batch.

    Only Linux tells of arrival times and drops.
    """

    def __init__(self, udp: socket.socket) -> None:
        self.count = 0
        self._udp = udp
        self._drops = SocketDrops(udp) if LINUX else None
        self._address_at = slice(4, 8) if udp.family == socket.AF_INET else slice(8, 24)
        # Mapped by hand, so that only the pages that datagrams touch take memory.
        self._slots = np.frombuffer(mmap.mmap(-1, SLOTS * _SLOT_BYTES), np.uint8).reshape(SLOTS, -1)
        self._names = np.zeros((SLOTS, _NAME_BYTES), np.uint8)
        self._controls = np.zeros(SLOTS, _CONTROL)
        self._vectors = np.full((SLOTS, 2), _SLOT_BYTES, np.uintp)
        self._vectors[:, 0] = _row_addresses(self._slots)
        self._headers = np.zeros(SLOTS, _HEADER)
        self._headers["name"] = _row_addresses(self._names)
        self._headers["vector"], self._headers["vectors"] = _row_addresses(self._vectors), 1
        self._headers["control"] = _row_addresses(self._controls)
        self._libc = ctypes.CDLL(None) if LINUX else None
        if LINUX:
            for option in (_SO_TIMESTAMPNS, _SO_RXQ_OVFL):
                udp.setsockopt(socket.SOL_SOCKET, option, 1)
        self._reset()

    def fill(self) -> None:
        if self._libc and self._drops:
            self._drops.before_reading()
            free = ctypes.c_void_p(self._headers[self.count :].ctypes.data)
            count = self._libc.recvmmsg(self._udp.fileno(), free, SLOTS - self.count, 0, None)
            self.count += max(count, 0)
            return
        with suppress(OSError):
            while (row := self.count) < SLOTS:
                self._headers["size"][row], name = self._udp.recvfrom_into(self._slots[row].data)
                sender = socket.inet_pton(self._udp.family, name[0].partition("%")[0])
                self._names[row, self._address_at] = np.frombuffer(sender, np.uint8)
                self._controls[["seconds", "nanoseconds"]][row] = divmod(time.time_ns(), 10**9)
                self.count += 1

    def count_rtp(self, since: int) -> int:
        """How many datagrams have come from this one on, if most of the batch begins like RTP."""
        is_rtp = 2 * np.count_nonzero(self._slots[: self.count, 0] >> 6 == 2) > self.count
        return self.count - since if is_rtp else 0

    def take(self) -> tuple[Datagrams, np.ndarray]:
        """The batch, and each datagram's sender as uint8 (datagrams, 4 or 16)."""
        sizes = self._headers["size"][: self.count].astype(np.int64)
        controls = self._controls[: self.count]
        width = int(sizes.max())
        starts = np.arange(self.count) * width
        datagrams = Datagrams(
            data=self._slots[: self.count, :width].flatten(),
            starts=starts,
            ends=starts + sizes,
            arrival_s=controls["seconds"] + controls["nanoseconds"] / 1e9,
            overloaded=bool(self._drops and self._drops.own_before(int(controls["drops"][-1]))),
        )
        senders = self._names[: self.count, self._address_at].copy()
        self._reset()
        return datagrams, senders

    def has_dropped(self) -> bool:
        """Whether this machine has dropped datagrams since it was last asked, or one was taken."""
        return bool(self._drops and self._drops.own_since())

    def _reset(self) -> None:
        self.count = 0
        # Linux writes the count of drops only once it is above 0.
        self._controls["drops"] = 0
        # The kernel overwrites both lengths with what it has used.
        self._headers["name_bytes"] = _NAME_BYTES
        self._headers["control_bytes"] = _CONTROL.itemsize


def _row_addresses(array: np.ndarray) -> np.ndarray:
    return np.arange(len(array), dtype=np.uintp) * array.strides[0] + array.ctypes.data
