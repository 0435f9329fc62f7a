"""Listens for SMPTE 2022-1 FEC two and four ports above the video, which are not ours to keep.

Either may be another channel's or another program's, now or later, and a unicast port has one
listener. So a port is only borrowed: on trial when datagrams arrive that nobody listens for, and
then for as long as FEC keeps coming and no other channel asks for it.
"""

from __future__ import annotations

import logging
import math
import socket
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.sources.udp.counters import udp_counter
from rrvq_common.sources.udp.datagram_reader import DatagramReader
from rrvq_common.sources.udp.sockets import Address, is_wanted, open_socket
from rrvq_common.transport.datagrams import Datagrams
from rrvq_common.transport.rtp.fec import STANDARD_MATRIX, Direction, directions

# A sender may send all its columns at the end of a matrix, so a trial outlasts the largest.
_TRIAL_DATAGRAMS = STANDARD_MATRIX * 5 // 4
_TRIAL_S = 0.5
_LEASE_S = 5.0
_FIRST_REST_S, _LONGEST_REST_S = 1.0, 30.0
# After so long without RTP, what comes next may be from another sender.
_SILENCE_S = 1.0
_LOOK_EVERY_S = 0.01
log = logging.getLogger(__name__)


class _Tenure(Enum):
    NONE = auto()
    TRIAL = auto()
    LEASE = auto()


class FecPorts:
    """The FEC's two ports beside a video's socket. Times are on any steady clock."""

    def __init__(self, address: Address, family: socket.AddressFamily) -> None:
        self._ports = [
            _Port(replace(address, port=address.port + direction), direction)
            for direction in Direction
            if address.port + direction < 1 << 16
        ]
        self._multicast, self._family = address.host.is_multicast, family
        self._unclaimed = self._count_unclaimed()
        self._video_s = self._looked_s = -math.inf
        self._datagrams = 0

    def tend(self, now_s: float, rtp_datagrams: int) -> None:
        """Read the ports, and take or leave them. The video has had so many more datagrams."""
        if rtp_datagrams:
            if now_s - self._video_s > _SILENCE_S:
                # Other listeners to the group hide its FEC from the counter.
                for port in self._ports:
                    port.begin(worth_trying=self._multicast)
            self._video_s, self._datagrams = now_s, self._datagrams + rtp_datagrams
        flowing = now_s - self._video_s <= _SILENCE_S
        free = [port for port in self._ports if port.tenure is _Tenure.NONE]
        if free and now_s - self._looked_s >= _LOOK_EVERY_S:
            before, self._unclaimed = self._unclaimed, self._count_unclaimed()
            self._looked_s = now_s
            for port in free:
                port.worth_trying |= flowing and (before is None or self._unclaimed != before)
        for port in self._ports:
            port.tend(now_s, self._datagrams, flowing=flowing)

    def take(self) -> Datagrams | None:
        """The parity packets since the last call, or None if there are none."""
        batches = [batch for port in self._ports for batch in port.take()]
        return Datagrams.joined(batches) if batches else None

    def close(self) -> None:
        for port in self._ports:
            port.close()

    def _count_unclaimed(self) -> int | None:
        return udp_counter("IgnoredMulti" if self._multicast else "NoPorts", self._family)


class _Port:
    def __init__(self, address: Address, direction: Direction) -> None:
        self.tenure = _Tenure.NONE
        self._address, self._direction = address, direction
        self._open: tuple[socket.socket, DatagramReader] | None = None
        self._batches: list[Datagrams] = []
        # When the tenure began or was renewed, by the clock and by the video's datagrams.
        self._since = 0.0, 0
        self._asked_s = -math.inf
        self._told = False
        self.begin(worth_trying=False)

    def begin(self, *, worth_trying: bool) -> None:
        self.worth_trying = worth_trying
        self._rest_s, self._rests_until_s = _FIRST_REST_S, -math.inf

    def tend(self, now_s: float, datagrams: int, *, flowing: bool) -> None:
        if self._open is None:
            if self.worth_trying and flowing and now_s >= self._rests_until_s:
                self._try(now_s, datagrams)
            return
        ours, others = self._read(self._open[1])
        if ours:
            self.tenure, self._since = _Tenure.LEASE, (now_s, datagrams)
            self.begin(worth_trying=False)
            if not self._told:
                self._told = True
                log.info("%s has FEC: %ss", self._address, self._direction.name.lower())
        on_trial = self.tenure is _Tenure.TRIAL
        due = now_s - self._since[0] > (_TRIAL_S if on_trial else _LEASE_S)
        due &= not flowing or datagrams - self._since[1] > _TRIAL_DATAGRAMS
        if due or (on_trial and others) or self._is_wanted(now_s):
            self.close()
            self._rests_until_s = now_s + self._rest_s
            self._rest_s = min(2 * self._rest_s, _LONGEST_REST_S)

    def take(self) -> list[Datagrams]:
        batches, self._batches = self._batches, []
        return batches

    def close(self) -> None:
        if self._open:
            self._open[0].close()
        self._open, self.tenure = None, _Tenure.NONE

    def _try(self, now_s: float, datagrams: int) -> None:
        self.worth_trying = False
        if not is_wanted(self._address.port):
            # A port that is in use is somebody else's, and that is no fault.
            with suppress(RrvqError):
                udp = open_socket(self._address, borrowed=True)
                self._open = udp, DatagramReader(udp)
                self.tenure, self._since = _Tenure.TRIAL, (now_s, datagrams)

    def _is_wanted(self, now_s: float) -> bool:
        if now_s - self._asked_s < _LOOK_EVERY_S:
            return False
        self._asked_s = now_s
        return is_wanted(self._address.port)

    def _read(self, reader: DatagramReader) -> tuple[int, int]:
        """Keep the parities that have come. Return their number, and that of other datagrams."""
        reader.fill()
        if not reader.count:
            return 0, 0
        batch, senders = reader.take()
        # Our port for rows is the one for columns of a channel two ports up, and the reverse.
        ours = (directions(batch) == self._direction) & self._address.admits(senders)
        if count := int(np.count_nonzero(ours)):
            self._batches.append(batch.take(ours))
        return count, len(ours) - count
