"""Live video from a UDP socket, with or without RTP."""

from __future__ import annotations

import ipaddress
import logging
import select
import socket
import time
from dataclasses import replace
from functools import partial

import numpy as np

from rrvq_common.clock import CLOCK
from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.sources.live import TICK_S, Arrival, Inbox, live_video
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.udp.datagram_reader import SLOTS, DatagramReader
from rrvq_common.sources.udp.sockets import Address, open_socket
from rrvq_common.sources.video import Video
from rrvq_common.transport.datagrams import Datagrams, RtpVideo

# Each batch costs over a millisecond, whatever its size.
_BATCH_S = 0.12
# The reader rests for as long as a burst at this rate takes to fill the socket's buffer.
_BURST_BYTES_PER_S = 125e6
log = logging.getLogger(__name__)


def open_udp(
    source: Source, address: Address, rtp_video: RtpVideo | None = None, *, motion: bool
) -> Video:
    udp = open_socket(address)
    decoder = partial(DatagramDecoder, motion=motion, program=source.program, rtp_video=rtp_video)
    return live_video(source.name, SocketReader(udp, address).read, decoder)


class SocketReader:
    """The reading side of a UDP source: it puts batches from the chosen senders in an inbox."""

    def __init__(self, udp: socket.socket, address: Address) -> None:
        self._udp = udp
        self._address = address
        self._reader = DatagramReader(udp)
        self._warned = False

    def read(self, inbox: Inbox) -> None:
        with self._udp as udp:
            rest_s = udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / _BURST_BYTES_PER_S
            readable = select.poll()
            readable.register(udp, select.POLLIN)
            while not inbox.closed.is_set():
                now_s = CLOCK.now_s()
                if readable.poll(1000 * TICK_S):
                    self._gather(min(rest_s, _BATCH_S / 3))
                if self._reader.count:
                    inbox.put(self._arrival(*self._reader.take()))
                else:
                    # An empty arrival tells the decoder how long nothing has come.
                    inbox.put(Arrival(now_s, now_s, overloaded=self._reader.has_dropped()))

    def _gather(self, rest_s: float) -> None:
        until_s = time.monotonic() + _BATCH_S
        self._reader.fill()
        while self._reader.count < SLOTS and time.monotonic() < until_s:
            time.sleep(rest_s)
            self._reader.fill()

    def _arrival(self, batch: Datagrams, senders: np.ndarray) -> Arrival:
        batch = replace(batch, arrival_s=_in_steady_time(batch.arrival_s))
        since_s, until_s = float(batch.arrival_s[0]), float(batch.arrival_s[-1])
        # The kernel filters senders only for multicast, and only on Linux.
        if self._address.senders:
            wanted = np.array([list(each.packed) for each in self._address.senders], np.uint8)
            rows = (senders[:, None] == wanted).all(axis=2).any(axis=1)
            if not rows.any():
                return Arrival(until_s, until_s, overloaded=batch.overloaded)
            starts, ends, arrival_s = batch.starts[rows], batch.ends[rows], batch.arrival_s[rows]
            batch = replace(batch, starts=starts, ends=ends, arrival_s=arrival_s)
        elif not self._warned and (senders != senders[0]).any():
            self._warned = True
            found = (str(ipaddress.ip_address(row.tobytes())) for row in np.unique(senders, axis=0))
            log.warning(
                "%s has several senders (%s): choose one with ?sources=ADDRESS",
                self._address,
                ", ".join(found),
            )
        return Arrival(since_s, until_s, batch, batch.data.size, batch.overloaded)


def _in_steady_time(stamps_s: np.ndarray) -> np.ndarray:
    """The kernel stamps datagrams by the local clock, which may be set at any moment."""
    first_s, last_s = (CLOCK.steady_time(float(each)) - each for each in stamps_s[[0, -1]])
    if abs(first_s - last_s) < 1e-3:
        return stamps_s + first_s
    return np.array([CLOCK.steady_time(each) for each in stamps_s.tolist()])
