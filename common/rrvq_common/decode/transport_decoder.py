"""Bytes of a transport stream in, pictures out, whether they come from a file or a socket."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from rrvq_common.decode.access_units import AccessUnitCutter
from rrvq_common.decode.unit_decoder import UnitDecoder
from rrvq_common.media.picture import Picture
from rrvq_common.transport.figures import BYTES, Figures
from rrvq_common.transport.mpegts.checks import Delivery
from rrvq_common.transport.mpegts.demultiplexer import Demultiplexer
from rrvq_common.transport.mpegts.elementary import Chunk
from rrvq_common.transport.mpegts.tables import VideoStream


class TransportDecoder:
    """Pictures are decoded as they are taken, so exhaust each iterator before the next call."""

    def __init__(self, *, motion: bool = False, program: int | None = None) -> None:
        self.demultiplexer = Demultiplexer(program)
        self.units = UnitDecoder(motion=motion)
        self._stream: VideoStream | None = None
        self._cutter: AccessUnitCutter | None = None

    def push(self, data: bytes | memoryview, delivery: Delivery | None = None) -> Iterator[Picture]:
        self.units.read_bytes += len(data)
        return self._figured(self._decode(self.demultiplexer.push(data, delivery)))

    def pause(self) -> Iterator[Picture]:
        """The input has stopped for now: the pictures that need not wait for it to go on."""
        if self._cutter and self.demultiplexer.at_pes_end:
            yield from self._figured(self.units.push(self._cutter.flush()))
        yield from self._figured(self.units.pause())

    def flush(self) -> Iterator[Picture]:
        yield from self._figured(self._decode(self.demultiplexer.flush()))
        yield from self._figured(self._drain(last=True))

    def take_figures(self) -> Figures:
        """The figures that no picture has carried yet."""
        self.units.place = self.units.read_bytes
        return self._figures() if self.demultiplexer.packets else {}

    def diagnosis(self) -> str | None:
        """Why no picture comes, as far as the stream tells."""
        if not self.units.read_bytes:
            return None
        return self.demultiplexer.diagnosis() or self.units.diagnosis()

    def _figures(self) -> Figures:
        return self.demultiplexer.ledger.take(self.units.place) | {BYTES: self.units.take_bytes()}

    def _figured(self, pictures: Iterable[Picture]) -> Iterator[Picture]:
        return (replace(picture, transport=self._figures()) for picture in pictures)

    def _decode(self, chunks: Iterable[Chunk]) -> Iterator[Picture]:
        for chunk in chunks:
            if self._cutter is None or chunk.stream != self._stream:
                yield from self._drain(last=False)
                self._stream, self._cutter = chunk.stream, AccessUnitCutter(chunk.stream.codec)
                self.units.begin(chunk.stream.codec)
            yield from self.units.push(self._cutter.push(chunk))

    def _drain(self, *, last: bool) -> Iterator[Picture]:
        if self._cutter:
            units, self._cutter = self._cutter.flush(), None
            if last and units:
                units[-1] = replace(units[-1], place=self.units.read_bytes)
            yield from self.units.push(units)
            yield from self.units.flush()
