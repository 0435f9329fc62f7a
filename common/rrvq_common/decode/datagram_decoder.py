"""The decoder of one flow of datagrams: pictures, with their arrival times and figures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rrvq_common.decode.payload_decoders import RtpVideoDecoder, TransportDecoder
from rrvq_common.media.picture import Picture
from rrvq_common.transport.datagrams import Datagrams, Payloads, RtpVideo
from rrvq_common.transport.figures import OVERLOADS, Figures, merged
from rrvq_common.transport.flow import Flow
from rrvq_common.transport.mpegts.checks import Carriers

# After so long without input, the pictures that the decoder holds for reordering are put out.
PAUSE_S = 0.7
_BATCH_DATAGRAMS = 1024
_ARRIVALS_KEPT = 1 << 12


class DatagramDecoder:
    """The whole way from a flow's datagrams to its pictures.

    Pictures are decoded as they are taken, so exhaust each iterator before the next call.
    """

    def __init__(
        self, *, motion: bool = False, program: int | None = None, rtp_video: RtpVideo | None = None
    ) -> None:
        self._flow = Flow(rtp_video)
        self._decoder = (
            RtpVideoDecoder(rtp_video, motion=motion)
            if rtp_video
            else TransportDecoder(motion=motion, program=program)
        )
        self._positions, self._arrival_s = np.empty(0, np.int64), np.empty(0)
        self._paused = self._overloaded = False

    @property
    def coded_pictures(self) -> int:
        """How many have come, whether or not they could be decoded."""
        return self._decoder.units.count

    @property
    def held_since_s(self) -> float:
        """Since when input has been waiting for FEC; infinite if none is."""
        return self._flow.held_since_s

    def push(self, datagrams: Datagrams) -> Iterator[Picture]:
        # An empty batch goes through too, since it may say that this machine dropped input.
        for at in range(0, max(len(datagrams.starts), 1), _BATCH_DATAGRAMS):
            yield from self._decode(
                self._flow.push(datagrams.take(slice(at, at + _BATCH_DATAGRAMS)))
            )
            datagrams = replace(datagrams, fec=None)

    def idle(self, now_s: float) -> Iterator[Picture]:
        """The pictures that fall due because nothing has arrived up to this Unix time."""
        yield from self._decode(self._flow.idle(now_s))
        if not self._paused and now_s + self._flow.clock_offset_s - self._flow.now_s >= PAUSE_S:
            self._paused = True
            yield from self._stamped(self._decoder.pause())

    def flush(self) -> Iterator[Picture]:
        yield from self._decode(self._flow.flush())
        yield from self._stamped(self._decoder.flush())

    def take_figures(self) -> Figures:
        """The figures that no picture has carried yet."""
        figures = self._flow.ledger.take()
        self._overloaded |= bool(figures.pop(OVERLOADS, 0))
        return merged(figures, self._decoder.take_figures())

    def diagnosis(self) -> str | None:
        """Why no picture comes, as far as the datagrams tell."""
        return self._decoder.diagnosis() or self._flow.diagnosis()

    def _decode(self, payloads: Payloads) -> Iterator[Picture]:
        if not len(payloads):
            return
        self._paused = False
        positions = self._decoder.units.read_bytes + payloads.starts
        self._positions = np.append(self._positions[-_ARRIVALS_KEPT:], positions)
        arrival_s = np.append(self._arrival_s[-_ARRIVALS_KEPT:], payloads.rows["arrival_s"])
        # A datagram that was put back in order holds up those behind it.
        self._arrival_s = np.maximum.accumulate(arrival_s)
        carriers = Carriers(positions, payloads.rows, self._flow.numbered)
        yield from self._stamped(self._decoder.push(payloads.data.data, carriers))

    def _stamped(self, pictures: Iterable[Picture]) -> Iterator[Picture]:
        for picture in pictures:
            index = int(self._positions.searchsorted(self._decoder.units.position, "right")) - 1
            arrival_s = float(self._arrival_s[max(index, 0)])
            figures = self._flow.ledger.take(arrival_s)
            overloaded = bool(figures.pop(OVERLOADS, 0)) or self._overloaded
            self._overloaded = False
            yield picture.changed(
                arrival_s=arrival_s - self._flow.clock_offset_s,
                overloaded=overloaded or picture.overloaded,
                transport=merged(figures, picture.transport),
            )
