"""Turns the packets of one PID into its elementary stream, noting time stamps and losses."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between, unpack_pts
from rrvq_common.transport.datagrams import RESTART
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, Headers, read_headers
from rrvq_common.transport.mpegts.tables import VideoStream

_HEADER_BYTES = 4
PAYLOAD_BYTES = PACKET_BYTES - _HEADER_BYTES
_COLUMNS = np.arange(PACKET_BYTES, dtype=np.uint8)
_PES_FIXED_BYTES = 9
_Stamp = tuple[int, int | None, int | None]


@dataclass(frozen=True, eq=False)
class Chunk:
    """A run of an elementary stream.

    `starts` holds the offset in `data` and the PTS of each PES packet. `gaps` holds the offset and
    the bytes lost of each break in the continuity counter, which counts only modulo 16 packets.
    `pes_ends` are the offsets of those gaps that follow a stuffed packet, which ends a PES packet.
    `seams` are the offsets of breaks that are no gaps, since a packager explains them better than a
    loss does, though it cannot be proved.
    `offsets` and `positions` say where each packet begins, in `data` and in the transport stream.
    """

    stream: VideoStream
    data: bytes
    starts: tuple[tuple[int, int | None], ...]
    gaps: tuple[tuple[int, int], ...]
    pes_ends: tuple[int, ...]
    offsets: np.ndarray
    positions: np.ndarray
    seams: tuple[int, ...] = ()


class ElementaryStream:
    """The video of one PID, taken out of its TS and PES packets."""

    def __init__(self, stream: VideoStream) -> None:
        self.stream = stream
        self._last = np.empty((0, PACKET_BYTES), np.uint8)
        self._header: bytes | None = None
        self._started = False
        self._flagged = False
        self._dts: int | None = None
        self._steps: deque[int] = deque(maxlen=4)

    @property
    def at_pes_end(self) -> bool:
        return bool(len(self._last)) and _is_stuffed(self._last[0])

    def push(
        self, packets: np.ndarray, positions: np.ndarray, breaks: deque[tuple[int, int]]
    ) -> Chunk:
        """Take this stream's packets, uint8 (packets, 188), and use up the `breaks` before them.

        A break is a position, and how many packets of any PID were lost there, or RESTART.
        """
        known = len(self._last)
        # Scrambled packets and those without a payload hold nothing that can be decoded.
        usable = (packets[:, 3] & 0x90) == 0x10
        announced = known + self._announced_breaks(packets, usable)
        packets, positions = np.concatenate([self._last, packets[usable]]), positions[usable]
        self._last = packets[-1:].copy()
        headers = read_headers(packets)
        lost, repeated = _continuity(packets, headers)
        repeated[:known] = True
        lost[announced] = 0
        confirmed = set()
        while breaks and len(positions) and breaks[0][0] <= positions[-1]:
            position, count = breaks.popleft()
            row = known + positions.searchsorted(position)
            if count == RESTART:
                lost[row] = 0
            elif row:
                confirmed.add(int(row))
                # The counter cannot see whole turns of 16.
                lost[row] += max(count - lost[row], 0) // 16 * 16
        first = np.where(repeated, PACKET_BYTES, headers.payload_at)
        unit_start = headers.unit_start & ~repeated
        if not self._started:
            # The tail of a PES packet whose head we never saw is of no use, and is no loss.
            begin = int(unit_start.argmax()) if unit_start.any() else len(packets)
            first[:begin], lost[: begin + 1] = PACKET_BYTES, 0
            self._started = begin < len(packets)
        stamps = self._strip_pes_headers(packets, first, unit_start, lost)
        seams = self._forgive_seams(packets, stamps, lost, unit_start, confirmed)
        sizes = PACKET_BYTES - first
        offsets = np.cumsum(sizes) - sizes
        gaps = np.flatnonzero(lost)
        return Chunk(
            self.stream,
            _payloads(packets, first),
            tuple((int(offsets[row]), pts) for row, pts, _ in stamps),
            tuple((int(offsets[n]), int(lost[n]) * PAYLOAD_BYTES) for n in gaps),
            tuple(int(offsets[n]) for n in gaps if _is_stuffed(packets[n - 1])),
            offsets[known:],
            positions,
            tuple(int(offsets[row]) for row in seams),
        )

    def _announced_breaks(self, packets: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Which usable packets follow a discontinuity flag in a packet without payload."""
        bare = (packets[:, 3] & 0x30 == 0x20) & (packets[:, 4] > 0) & (packets[:, 5] >= 0x80)
        if not (self._flagged or bare.any()):
            return np.empty(0, np.intp)
        rows = np.concatenate([np.zeros(int(self._flagged), np.intp), np.cumsum(usable)[bare]])
        count = np.count_nonzero(usable)
        self._flagged = bool(rows[-1] == count)
        return rows[rows < count]

    def _forgive_seams(
        self,
        packets: np.ndarray,
        stamps: list[_Stamp],
        lost: np.ndarray,
        unit_start: np.ndarray,
        confirmed: set[int],
    ) -> list[int]:
        """Clear `lost` where packagers restart their counters; return the rows left in doubt.

        Nothing was lost between two PES packets if the first one was stuffed to its end and the
        decoding time runs on. With only one of those signs, a counter of 0 makes it likely.
        `confirmed` are the rows before which RTP has seen a loss.
        """
        seams = []
        for row, _, dts in stamps:
            step = None if dts is None or self._dts is None else ticks_between(self._dts, dts)
            # Film's frames last two and three fields in turn.
            runs_on = step is not None and 0 < step < 1.6 * min(self._steps, default=0)
            if lost[row] and unit_start[row] and row not in confirmed:
                ended = _is_stuffed(packets[row - 1])
                spliced = ended and step is not None and not 0 < step < CLOCK_HZ
                if ended and runs_on:
                    lost[row] = 0
                elif packets[row, 3] & 0x0F == 0 and (runs_on or spliced):
                    lost[row] = 0
                    seams.append(row)
            elif step is not None and step > 0:
                self._steps.append(step)
            self._dts = dts
        return seams

    def _strip_pes_headers(
        self, packets: np.ndarray, first: np.ndarray, unit_start: np.ndarray, lost: np.ndarray
    ) -> list[_Stamp]:
        """Move `first` past each PES header; return the row in which it ends, its PTS and DTS."""
        stamps = []
        starts = np.flatnonzero(unit_start).tolist()
        for begin, end in zip([0, *starts], [*starts, len(packets)], strict=True):
            for row in range(begin, end):
                if unit_start[row]:
                    self._header = b""
                elif self._header is None or lost[row]:
                    self._header = None
                    break
                header = self._header + packets[row, first[row] :].tobytes()
                size = _PES_FIXED_BYTES + (header[8] if len(header) > 8 else 0)
                # A PES header may run on into the next packet.
                if len(header) < size:
                    self._header, first[row] = header, PACKET_BYTES
                    continue
                if header.startswith(b"\0\0\1"):
                    first[row] += size - len(self._header)
                    stamps.append((row, *_read_times(header[:size])))
                self._header = None
        return stamps


def _payloads(packets: np.ndarray, first: np.ndarray) -> bytes:
    """Each packet's bytes from `first` on. Most packets have no more than the fixed header."""
    data = np.ascontiguousarray(packets[:, _HEADER_BYTES:]).ravel().data
    rows = np.flatnonzero(first > _HEADER_BYTES)
    starts = rows * PAYLOAD_BYTES + np.minimum(first[rows] - _HEADER_BYTES, PAYLOAD_BYTES)
    runs = zip([0, *starts.tolist()], [*(rows * PAYLOAD_BYTES).tolist(), len(data)], strict=True)
    return b"".join([data[start:end] for start, end in runs])


def _continuity(packets: np.ndarray, headers: Headers) -> tuple[np.ndarray, np.ndarray]:
    """The number of packets lost before each one, and whether it repeats the one before."""
    lost = np.zeros(len(packets), np.int32)
    lost[1:] = (np.diff(headers.counter) - 1) % 16
    repeated = np.zeros(len(packets), bool)
    # An unchanged counter is a repeat or 15 lost packets. A repeat may carry a newer clock.
    rows = np.flatnonzero(lost == 15)
    in_header = headers.payload_at[rows, None] > _COLUMNS
    repeated[rows] = ((packets[rows] == packets[rows - 1]) | in_header).all(axis=1)
    lost[repeated | headers.discontinuity] = 0
    return lost, repeated


def _is_stuffed(packet: np.ndarray) -> bool:
    """Whether the adaptation field is there to fill the packet, not just to carry a clock."""
    if not packet[3] & 0x20:
        return False
    size, flags = int(packet[4]), int(packet[5])
    return size == 0 or flags == 0 or (7 < size < PAYLOAD_BYTES and packet[4 + size] == 0xFF)


def _read_times(header: bytes) -> tuple[int | None, int | None]:
    """A PES header's PTS and DTS. The second is left out where it equals the first."""
    if len(header) < 14 or not header[7] & 0x80:
        return None, None
    pts = unpack_pts(int.from_bytes(header[9:14]))
    has_dts = len(header) >= 19 and header[7] & 0x40
    return pts, unpack_pts(int.from_bytes(header[14:19])) if has_dts else pts
