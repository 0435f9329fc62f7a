"""MPEG-TS from one SRT connection after another, with what SRT repaired and what it gave up."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from rrvq_common.clock import CLOCK
from rrvq_common.media.picture import Picture
from rrvq_common.sources.live import SILENT_AFTER_S, Arrival, Inbox, live_video
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.srt.address import Mode, parse_address
from rrvq_common.sources.srt.library import SrtError, SrtSocket
from rrvq_common.sources.srt.peers import Caller, Listener
from rrvq_common.sources.streamed import StreamDecoder
from rrvq_common.sources.video import Video

FIGURES = ("srt_lost", "srt_retransmitted", "srt_dropped")
_GATHER_S = 0.04
_BATCH_PACKETS = 2048
_SEQUENCE_NUMBERS = 1 << 31
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Batch:
    """The payloads of some packets, and the counts of FIGURES since the batch before."""

    data: bytes
    counts: tuple[int, int, int]


def open_srt(source: Source, *, motion: bool) -> Video:
    address = parse_address(source.location)
    peer = (Caller if address.mode is Mode.CALLER else Listener)(address, source.name)
    decoder = partial(SrtDecoder, motion=motion, program=source.program)
    return live_video(source.name, SrtReader(peer, source.name).read, decoder)


class SrtDecoder(StreamDecoder):
    """The decoder of a stream of bytes, which enters SRT's counts among the transport's."""

    def __init__(self, *, motion: bool, program: int | None) -> None:
        super().__init__(motion=motion, program=program)
        self._ledger = self._transport.demultiplexer.ledger
        self._ledger.zeros += FIGURES

    def push(self, payload: Batch) -> Iterator[Picture]:  # type: ignore[override]
        position = np.array([self._transport.units.read_bytes])
        for name, count in zip(FIGURES, payload.counts, strict=True):
            if count:
                self._ledger.add(name, position, count)
        return super().push(payload.data)


class SrtReader:
    """The reading side of an SRT source. It never blocks, and so can stop at any moment."""

    def __init__(self, peer: Caller | Listener, name: str) -> None:
        self._peer = peer
        self._name = name
        self._link: SrtSocket | None = None
        self._expected: int | None = None
        self._heard_s = 0.0

    def read(self, inbox: Inbox) -> None:
        with closing(self._peer):
            try:
                self._follow(inbox)
            finally:
                self._hang_up()

    def _follow(self, inbox: Inbox) -> None:
        now_s, rest_s = CLOCK.now_s(), 0.0
        while not inbox.closed.wait(rest_s):
            before_s, now_s = now_s, CLOCK.now_s()
            # What is missing after this process was kept from running is not the network's loss.
            stalled = now_s - before_s > SILENT_AFTER_S
            batch, packets = self._batch(self._link, inbox) if self._link else (None, 0)
            if batch:
                self._heard_s, inbox.problem = now_s, None
            inbox.put(Arrival(now_s, now_s, batch, len(batch.data) if batch else 0, stalled))
            wanted = self._link is None or self._peer.replaces(now_s - self._heard_s)
            if link := self._peer.poll(inbox, wanted=wanted):
                self._hang_up()
                # Its first packet is held back for the latency.
                self._link, self._heard_s = link, now_s + link.latency_ms / 1000
                inbox.problem = "SRT is connected, but nothing arrives"
                log.info("%s: connected, with a latency of %d ms", self._name, link.latency_ms)
            rest_s = _GATHER_S if packets < _BATCH_PACKETS else 0

    def _batch(self, link: SrtSocket, inbox: Inbox) -> tuple[Batch | None, int]:
        payloads: list[bytes] = []
        dropped = 0
        try:
            while len(payloads) < _BATCH_PACKETS and (packet := link.receive()):
                number, payload = packet
                # The library's own count of drops includes packets that came twice.
                if self._expected is not None:
                    dropped += (number - self._expected) % _SEQUENCE_NUMBERS
                self._expected = number + 1
                payloads.append(payload)
        except SrtError:
            self._hang_up()
            inbox.problem = "the SRT connection has ended"
        if not payloads:
            return None, 0
        return Batch(b"".join(payloads), (*link.take_counts(), dropped)), len(payloads)

    def _hang_up(self) -> None:
        if self._link:
            self._link.close()
        self._link = self._expected = None
