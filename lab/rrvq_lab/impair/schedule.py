"""When each datagram of a transport stream is due, and how the stream runs on in a loop."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import IO

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.media.timestamps import CLOCK_HZ, PTS_MODULUS
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, PacketFramer, read_headers, read_pids
from rrvq_lab.impair.loss import DATAGRAM_BYTES

_READ_BYTES = 1 << 18
_NULL_PID = 0x1FFF
# A longer step of a clock is a splice, and no time passes in it.
_LONGEST_STEP = 10 * CLOCK_HZ
# Where each field of a stamp is: its first bit, how many bits it has, and its shift in the value.
_PCR = ((0, 33, 0),)
_PTS = ((4, 3, 30), (8, 15, 15), (24, 15, 0))

_Layout = tuple[tuple[int, int, int], ...]
_BYTE_SHIFTS = np.arange(32, -1, -8)


@dataclass(frozen=True, eq=False)
class _Survey:
    """The timing of one pass through a stream.

    Packet `anchors[i]` is due at `ticks[i]`. One pass moves each PID's counter by its `turn`.
    """

    anchors: np.ndarray
    ticks: np.ndarray
    period: int
    turns: np.ndarray


def scheduled(file: IO[bytes], *, loop: bool) -> Iterator[tuple[float, bytes]]:
    """Datagrams with their times in seconds. In a loop, timestamps and counters run on."""
    survey = _survey(file)
    for lap in count() if loop else [0]:
        for first, packets in _blocks(file):
            if lap:
                _advance(packets, lap * survey.period, lap % 16 * survey.turns)
            rows = np.arange(0, len(packets), DATAGRAM_BYTES // PACKET_BYTES)
            ticks = lap * survey.period + np.interp(first + rows, survey.anchors, survey.ticks)
            data = packets.tobytes()
            for due, at in zip(ticks.tolist(), (rows * PACKET_BYTES).tolist(), strict=True):
                yield due / CLOCK_HZ, data[at : at + DATAGRAM_BYTES]


def _blocks(file: IO[bytes]) -> Iterator[tuple[int, np.ndarray]]:
    """Packets that fill whole datagrams, except at the end, with the index of the first."""
    file.seek(0)
    framer, first = PacketFramer(), 0
    rest = np.empty((0, PACKET_BYTES), np.uint8)
    while data := file.read(_READ_BYTES):
        packets = np.concatenate([rest, framer.push(data)])
        whole = len(packets) - len(packets) % (DATAGRAM_BYTES // PACKET_BYTES)
        yield first, packets[:whole]
        first, rest = first + whole, packets[whole:]
    yield first, rest


def _survey(file: IO[bytes]) -> _Survey:
    clocks, frames, total = [], [], 0
    opening, closing = np.full(_NULL_PID + 1, -1), np.full(_NULL_PID + 1, -1)
    for first, packets in _blocks(file):
        pids, total = read_pids(packets), first + len(packets)
        rows = _pcr_rows(packets)
        clocks.append([pids[rows], first + rows, _read(packets, rows, 6, _PCR)])
        rows, at, both = _pes_rows(packets)
        video = packets[rows, at + 3] >> 4 == 0xE
        rows, at = rows[video], (at + 9 + 5 * both)[video]
        frames.append([pids[rows], first + rows, _read(packets, rows, at, _PTS)])
        counted = np.flatnonzero((packets[:, 3] & 0x10 > 0) & (pids >= 0) & (pids != _NULL_PID))
        seen, index = np.unique(pids[counted], return_index=True)
        new = opening[seen] < 0
        opening[seen[new]] = packets[counted[index[new]], 3] & 15
        closing[pids[counted]] = packets[counted, 3] & 15
    by_frames, by_clock = _pace(np.hstack(frames), total), _pace(np.hstack(clocks), total)
    paced = by_clock or by_frames
    if paced is None:
        raise RrvqError("the stream is too short to be played, or has no timestamps")
    # A lap lasts as long as its frames, so that the time stamps run on evenly across the seam.
    period = round((by_frames or paced)[1][-1])
    turns = np.where(opening < 0, 0, closing + 1 - opening)
    return _Survey(paced[0], paced[1] * period / paced[1][-1], period, turns)


def _pace(stamps: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The packets that carry the first PID's stamps, and the stream's end, with their times.

    `stamps` has rows of PID, packet and value.
    """
    _, anchors, values = stamps[:, stamps[0] == stamps[0, :1].sum()]
    steps = np.diff(values) % PTS_MODULUS
    sensible = steps <= _LONGEST_STEP
    if not steps[sensible].any():
        return None
    usual = np.median(steps[sensible & (steps > 0)])
    return np.r_[anchors, total], np.cumsum(np.r_[0, np.where(sensible, steps, usual), usual])


def _pcr_rows(packets: np.ndarray) -> np.ndarray:
    adapted = (packets[:, 3] & 0x20 > 0) & (packets[:, 4] >= 7)
    return np.flatnonzero(adapted & (packets[:, 5] & 0x10 > 0))


def _pes_rows(packets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The packets that begin a PES packet with a PTS: row, offset, and whether a DTS follows."""
    headers = read_headers(packets)
    fits = headers.payload_at <= PACKET_BYTES - 19
    rows = np.flatnonzero(headers.unit_start & ~headers.scrambled & fits)
    at = headers.payload_at[rows]
    head = packets[rows[:, None], at[:, None] + np.arange(8)]
    stamped = (head[:, :3] == (0, 0, 1)).all(axis=1) & (head[:, 6] >> 6 == 2) & (head[:, 7] >= 0x80)
    return rows[stamped], at[stamped], head[stamped, 7] >= 0xC0


def _advance(packets: np.ndarray, ticks: int, turns: np.ndarray) -> None:
    rows, at, both = _pes_rows(packets)
    _shift(packets, rows, at + 9, _PTS, ticks)
    _shift(packets, rows[both], at[both] + 14, _PTS, ticks)
    _shift(packets, _pcr_rows(packets), 6, _PCR, ticks)
    packets[:, 3] = packets[:, 3] & 0xF0 | (packets[:, 3] + turns[read_pids(packets)]) & 15


def _cells(rows: np.ndarray, at: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    return rows[:, None], np.reshape(at, (-1, 1)) + np.arange(5)


def _words(packets: np.ndarray, rows: np.ndarray, at: np.ndarray | int) -> np.ndarray:
    return (packets[_cells(rows, at)].astype(np.int64) << _BYTE_SHIFTS).sum(axis=1)


def _read(
    packets: np.ndarray, rows: np.ndarray, at: np.ndarray | int, layout: _Layout
) -> np.ndarray:
    words = _words(packets, rows, at)
    parts = [(words >> 40 - bit - size & (1 << size) - 1) << shift for bit, size, shift in layout]
    return np.sum(parts, axis=0)


def _shift(
    packets: np.ndarray, rows: np.ndarray, at: np.ndarray | int, layout: _Layout, ticks: int
) -> None:
    values, words = _read(packets, rows, at, layout) + ticks, _words(packets, rows, at)
    for bit, size, shift in layout:
        mask, low = (1 << size) - 1, 40 - bit - size
        words = words & ~(mask << low) | (values >> shift & mask) << low
    packets[_cells(rows, at)] = words[:, None] >> _BYTE_SHIFTS & 0xFF
