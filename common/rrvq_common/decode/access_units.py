"""Cuts an elementary stream into access units, each with its time stamp and its losses."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import av

from rrvq_common.transport.mpegts.elementary import Chunk
from rrvq_common.transport.rtp.depacketiser import MAX_UNIT_BYTES

# A zero byte of padding before a start code may be counted to the unit that follows it.
_SLACK_BYTES = 1


@dataclass(frozen=True, eq=False)
class AccessUnit:
    """One coded picture as a packet, with `gaps` and `pes_ends` as in CodedPicture.

    `position` is how far the input had been read, in bytes, when the unit was known to be over.
    `seam` says that it ends at one of a Chunk's `seams`.
    """

    packet: av.Packet
    gaps: tuple[tuple[int, int], ...] | None
    pes_ends: tuple[int, ...] = ()
    position: int = 0
    seam: bool = False


def packet_of(data: bytes, pts: int | None) -> av.Packet:
    # Only a packet with a buffer of its own has the padding that decoders read into.
    packet = av.Packet(len(data))
    packet.update(data)
    packet.pts = pts
    return packet


class AccessUnitCutter:
    """A cutter of one elementary stream into access units, around FFmpeg's parser.

    The packets' `pts` are in 90 kHz ticks, and None where the PES header was lost.
    """

    def __init__(self, codec: str) -> None:
        self._codec = codec
        self._position = 0
        self._restart()

    def push(self, chunk: Chunk) -> list[AccessUnit]:
        self._starts.extend((self._fed + at, pts) for at, pts in chunk.starts)
        self._gaps.extend((self._fed + at, size, at in chunk.pes_ends) for at, size in chunk.gaps)
        self._seams.extend(self._fed + at for at in chunk.seams)
        offsets = self._fed + chunk.offsets
        self._fed += len(chunk.data)
        # To the parser, no bytes mean the end of the stream.
        packets = self._parser.parse(chunk.data) if chunk.data else []
        units = []
        for packet in packets:
            row = offsets.searchsorted(self._cut + packet.size + _SLACK_BYTES, "right") - 1
            self._position = int(chunk.positions[max(row, 0)])
            units.append(self._label(packet))
        if len(chunk.positions):
            self._position = int(chunk.positions[-1])
        # The parser would buffer for ever on a stream without start codes.
        if self._fed - self._cut > MAX_UNIT_BYTES:
            units += self.flush()
        return units

    def flush(self) -> list[AccessUnit]:
        units = [self._label(packet) for packet in self._parser.parse(None)]
        self._restart()
        return units

    def _restart(self) -> None:
        self._parser = av.CodecContext.create(self._codec, "r")
        self._fed = self._cut = 0
        self._starts: deque[tuple[int, int | None]] = deque(maxlen=1 << 16)
        self._gaps: deque[tuple[int, int, bool]] = deque(maxlen=1 << 16)
        self._seams: deque[int] = deque(maxlen=1 << 16)

    def _label(self, packet: av.Packet) -> AccessUnit:
        begin, end = self._cut, self._cut + packet.size
        self._cut = end
        # The parser saw no PES headers, so a unit's only true time stamp is one of ours.
        packet.pts = packet.dts = None
        packet.duration = 0
        while self._starts and self._starts[0][0] <= begin + _SLACK_BYTES:
            packet.pts = self._starts.popleft()[1]
        gaps, pes_ends = [], []
        while self._gaps and self._gaps[0][0] <= end + _SLACK_BYTES:
            at, size, ended = self._gaps.popleft()
            gaps.append((min(at, end) - begin, size))
            if ended:
                pes_ends.append(gaps[-1][0])
            # A PTS belongs to the first unit that begins in its PES packet, which may be lost.
            while self._starts and self._starts[0][0] < at:
                self._starts.popleft()
        seams = len(self._seams)
        while self._seams and self._seams[0] <= end + _SLACK_BYTES:
            self._seams.popleft()
        seam = len(self._seams) < seams
        return AccessUnit(packet, tuple(gaps), tuple(pes_ends), self._position, seam=seam)
