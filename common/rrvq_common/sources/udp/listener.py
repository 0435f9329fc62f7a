"""Live video from a UDP socket, with or without RTP."""

from __future__ import annotations

import ipaddress
import logging
import select
import socket
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from rrvq_common.clock import CLOCK
from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.sources.live import TICK_S, Arrival, Inbox, live_video
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.udp.datagram_reader import SLOTS, DatagramReader
from rrvq_common.sources.udp.fec_ports import FecPorts
from rrvq_common.sources.udp.sockets import Address, open_socket
from rrvq_common.sources.video import Video
from rrvq_common.transport.datagrams import Datagrams, RtpVideo

# Each batch costs over a millisecond, whatever its size.
_BATCH_S = 0.12
# Well below what counts as a pause, and the pictures for which the news of a drop holds.
_RELAXED_BATCH_S = 0.36
# The reader rests for as long as a burst at this rate takes to fill the socket's buffer.
_BURST_BYTES_PER_S = 125e6
log = logging.getLogger(__name__)


def open_udp(
    source: Source, address: Address, rtp_video: RtpVideo | None = None, *, motion: bool
) -> Video:
    udp = open_socket(address)
    decoder = partial(DatagramDecoder, motion=motion, program=source.program, rtp_video=rtp_video)
    fec = FecPorts(address, udp.family) if source.fec else None
    return live_video(source.name, SocketReader(udp, address, fec).read, decoder)


class SocketReader:
    """The reading side of a UDP source: it puts batches from the chosen senders in an inbox."""

    def __init__(self, udp: socket.socket, address: Address, fec: FecPorts | None) -> None:
        self._udp = udp
        self._fec = fec
        self._address = address
        self._reader = DatagramReader(udp)
        self._warned = False

    def read(self, inbox: Inbox) -> None:
        with self._udp as udp, ExitStack() as stack:
            if self._fec:
                stack.callback(self._fec.close)
            rest_s = udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / _BURST_BYTES_PER_S
            readable = select.poll()
            readable.register(udp, select.POLLIN)
            while not inbox.closed.is_set():
                now_s = CLOCK.now_s()
                if readable.poll(1000 * TICK_S):
                    batch_s = _RELAXED_BATCH_S if inbox.relaxed else _BATCH_S
                    self._gather(batch_s, min(rest_s, batch_s / 3))
                else:
                    self._tend_fec(0)
                if self._reader.count:
                    arrival = self._arrival(*self._reader.take())
                else:
                    # An empty arrival tells the decoder how long nothing has come.
                    arrival = Arrival(now_s, now_s, overloaded=self._reader.has_dropped())
                inbox.put(self._with_fec(arrival))

    def _gather(self, batch_s: float, rest_s: float) -> None:
        until_s = time.monotonic() + batch_s
        self._fill()
        while self._reader.count < SLOTS and time.monotonic() < until_s:
            time.sleep(rest_s)
            self._fill()

    def _fill(self) -> None:
        before = self._reader.count
        self._reader.fill()
        self._tend_fec(self._reader.count_rtp(before))

    def _tend_fec(self, rtp_datagrams: int) -> None:
        if self._fec:
            self._fec.tend(time.monotonic(), rtp_datagrams)

    def _with_fec(self, arrival: Arrival) -> Arrival:
        if not (fec := self._fec and self._fec.take()):
            return arrival
        fec = replace(fec, arrival_s=_in_steady_time(fec.arrival_s))
        # A parity that we dropped ourselves might have repaired the network's loss.
        overloaded = arrival.overloaded or fec.overloaded
        batch = replace(arrival.payload or Datagrams.of([], []), fec=fec, overloaded=overloaded)
        size = arrival.size + fec.data.size
        return replace(arrival, payload=batch, size=size, overloaded=overloaded)

    def _arrival(self, batch: Datagrams, senders: np.ndarray) -> Arrival:
        batch = replace(batch, arrival_s=_in_steady_time(batch.arrival_s))
        since_s, until_s = float(batch.arrival_s[0]), float(batch.arrival_s[-1])
        # The kernel filters senders only for multicast, and only on Linux.
        if self._address.senders:
            if not (rows := self._address.admits(senders)).any():
                return Arrival(until_s, until_s, overloaded=batch.overloaded)
            batch = batch.take(rows)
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
