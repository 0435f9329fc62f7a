"""Payloads of video that RTP carries directly in, pictures out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rrvq_common.decode.access_units import AccessUnit, packet_of
from rrvq_common.decode.unit_decoder import UnitDecoder
from rrvq_common.media.picture import Picture
from rrvq_common.transport.datagrams import RtpVideo
from rrvq_common.transport.figures import BYTES, Figures
from rrvq_common.transport.mpegts.checks import Delivery
from rrvq_common.transport.payloads import Payloads
from rrvq_common.transport.rtp.depacketiser import Depacketiser, RtpUnit


class RtpVideoDecoder:
    """The counterpart of TransportDecoder, with the same methods."""

    def __init__(self, video: RtpVideo, *, motion: bool) -> None:
        self.units = UnitDecoder(motion=motion)
        self.units.begin(video.codec, video.parameter_sets)
        self._depacketiser = Depacketiser(video.codec)

    def push(self, data: memoryview, delivery: Delivery) -> Iterator[Picture]:
        self.units.read_bytes += len(data)
        packets = Payloads(np.frombuffer(data, np.uint8), delivery.rows)
        units = self._depacketiser.push(packets, delivery.places)
        return self._figured(self.units.push(map(_access_unit, units)))

    def pause(self) -> Iterator[Picture]:
        return self._figured(self.units.pause())

    def flush(self) -> Iterator[Picture]:
        yield from self._figured(self.units.push(map(_access_unit, self._depacketiser.flush())))
        yield from self._figured(self.units.flush())

    def take_figures(self) -> Figures:
        self.units.place = self.units.read_bytes
        return {BYTES: self.units.take_bytes()}

    def diagnosis(self) -> str | None:
        if 2 * self._depacketiser.unsupported_packets > self._depacketiser.packets:
            return "its RTP packets are interleaved, encrypted, or not of the SDP file's codec"
        return self.units.diagnosis()

    def _figured(self, pictures: Iterable[Picture]) -> Iterator[Picture]:
        return (replace(each, transport={BYTES: self.units.take_bytes()}) for each in pictures)


def _access_unit(unit: RtpUnit) -> AccessUnit:
    return AccessUnit(packet_of(unit.data, unit.pts), unit.gaps, place=unit.place)
