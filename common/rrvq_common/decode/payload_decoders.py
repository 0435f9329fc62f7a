"""The decoders of payloads: of a transport stream, and of video that RTP carries directly."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rrvq_common.decode.access_units import AccessUnit, AccessUnitCutter, packet_of
from rrvq_common.decode.unit_decoder import UnitDecoder
from rrvq_common.media.picture import Picture
from rrvq_common.transport.datagrams import Payloads, RtpVideo
from rrvq_common.transport.figures import BYTES, Figures
from rrvq_common.transport.mpegts.checks import Carriers
from rrvq_common.transport.mpegts.demultiplexer import Demultiplexer
from rrvq_common.transport.mpegts.elementary import Chunk
from rrvq_common.transport.mpegts.tables import VideoStream
from rrvq_common.transport.rtp.depacketiser import Depacketiser, RtpUnit
from rrvq_common.transport.tap import show_unit


class TransportDecoder:
    """The whole way from the bytes of a transport stream to the pictures of one programme.

    Pictures are decoded as they are taken, so exhaust each iterator before the next call.
    """

    def __init__(self, *, motion: bool = False, program: int | None = None) -> None:
        self.demultiplexer = Demultiplexer(program)
        self.units = UnitDecoder(motion=motion)
        self._stream: VideoStream | None = None
        self._cutter: AccessUnitCutter | None = None

    def push(self, data: bytes | memoryview, carriers: Carriers | None = None) -> Iterator[Picture]:
        self.units.read_bytes += len(data)
        return self._figured(self._decode(self.demultiplexer.push(data, carriers)))

    def pause(self) -> Iterator[Picture]:
        """The pictures that can be put out although the input has stopped for now."""
        # The parser ends a unit only at the next one's start, which a pause withholds.
        if self._cutter and self.demultiplexer.at_pes_end:
            yield from self._figured(self.units.push(self._cutter.flush()))
        yield from self._figured(self.units.pause())

    def flush(self) -> Iterator[Picture]:
        yield from self._figured(self._decode(self.demultiplexer.flush()))
        yield from self._figured(self._drain(last=True))

    def take_figures(self) -> Figures:
        """The figures that no picture has carried yet."""
        self.units.position = self.units.read_bytes
        return self._figures() if self.demultiplexer.packets else {}

    def diagnosis(self) -> str | None:
        """Why no picture comes, as far as the stream tells."""
        if not self.units.read_bytes:
            return None
        return self.demultiplexer.diagnosis() or self.units.diagnosis()

    def _figures(self) -> Figures:
        return self.demultiplexer.ledger.take(self.units.position) | {
            BYTES: self.units.take_bytes()
        }

    def _figured(self, pictures: Iterable[Picture]) -> Iterator[Picture]:
        return (picture.changed(transport=self._figures()) for picture in pictures)

    def _decode(self, chunks: Iterable[Chunk]) -> Iterator[Picture]:
        for chunk in chunks:
            # A new PMT may name another PID or codec, which needs a new parser and decoder.
            if self._cutter is None or chunk.stream != self._stream:
                yield from self._drain(last=False)
                self._stream, self._cutter = chunk.stream, AccessUnitCutter(chunk.stream.codec)
                self.units.begin(chunk.stream.codec)
            yield from self.units.push(self._cutter.push(chunk))

    def _drain(self, *, last: bool) -> Iterator[Picture]:
        if self._cutter:
            units, self._cutter = self._cutter.flush(), None
            if last and units:
                units[-1] = replace(units[-1], position=self.units.read_bytes)
            yield from self.units.push(units)
            yield from self.units.flush()


class RtpVideoDecoder:
    """The way from H.264 or HEVC in RTP to pictures, with the methods of TransportDecoder."""

    def __init__(self, video: RtpVideo, *, motion: bool) -> None:
        self.units = UnitDecoder(motion=motion)
        self.units.begin(video.codec, video.parameter_sets)
        self._video = video
        self._depacketiser = Depacketiser(video.codec)

    def push(self, data: memoryview, carriers: Carriers) -> Iterator[Picture]:
        self.units.read_bytes += len(data)
        packets = Payloads(np.frombuffer(data, np.uint8), carriers.rows)
        units = self._depacketiser.push(packets, carriers.positions)
        return self._figured(self.units.push(self._cut(units)))

    def pause(self) -> Iterator[Picture]:
        if self._depacketiser.at_unit_end:
            yield from self._figured(self.units.push(self._cut(self._depacketiser.flush())))
        yield from self._figured(self.units.pause())

    def flush(self) -> Iterator[Picture]:
        yield from self._figured(self.units.push(self._cut(self._depacketiser.flush())))
        yield from self._figured(self.units.flush())

    def take_figures(self) -> Figures:
        self.units.position = self.units.read_bytes
        return {BYTES: self.units.take_bytes()}

    def diagnosis(self) -> str | None:
        if 2 * self._depacketiser.unsupported_packets > self._depacketiser.packets:
            return "its RTP packets are interleaved, encrypted, or not of the SDP file's codec"
        return self.units.diagnosis()

    def _figured(self, pictures: Iterable[Picture]) -> Iterator[Picture]:
        return (each.changed(transport={BYTES: self.units.take_bytes()}) for each in pictures)

    def _cut(self, units: Iterable[RtpUnit]) -> Iterator[AccessUnit]:
        for unit in units:
            packet = packet_of(unit.data, unit.pts)
            show_unit(self._video.codec, self._video.parameter_sets, packet)
            yield AccessUnit(packet, unit.gaps, position=unit.position)
