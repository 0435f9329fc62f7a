"""Finds the captured datagrams that a host would discard for their UDP checksum."""

from __future__ import annotations

import struct

import numpy as np

from rrvq_common.sources.capture.dissection import UDP, CapturedPayloads, Route

_HEADER_BYTES = 8
# The one's complement sum of 16-bit words is their number's remainder by this (RFC 1071).
_MODULUS = 0xFFFF


class Checksums:
    """The judge of one flow's checksums.

    Wrong ones count only while most are right. Otherwise the capture is why: the sender's network
    card fills them in after the capture has seen them, or a tool has rewritten the addresses.
    """

    def __init__(self) -> None:
        self._right = self._wrong = 0

    def discarded(self, route: Route, payloads: CapturedPayloads) -> np.ndarray:
        """Which of these datagrams the network has corrupted."""
        wrong = np.zeros(len(payloads.starts), bool)
        if route.protocol != UDP:
            return wrong
        addresses = route.sender.packed + route.destination.packed
        for row in np.flatnonzero(payloads.whole):
            datagram = payloads.data[payloads.starts[row] - _HEADER_BYTES : payloads.ends[row]]
            # A sender that makes no checksum writes 0.
            if any(datagram[6:_HEADER_BYTES]):
                covered = addresses + struct.pack(">HH", UDP, len(datagram) % 2**16) + datagram
                wrong[row] = bad = int.from_bytes(covered, "little") % _MODULUS != 0
                self._right, self._wrong = self._right + (not bad), self._wrong + bad
        return wrong & (self._right > self._wrong)
