"""Makes the parity packets of SMPTE 2022-1 FEC."""

from __future__ import annotations

import re
import struct
from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.transport.rtp.fec import STANDARD_MATRIX, Direction
from rrvq_common.transport.rtp.headers import HEADER_BYTES

_PAYLOAD_TYPE = 96
_SHORTEST_SIDE, _LONGEST_SIDE = 4, 20


@dataclass(frozen=True)
class Matrix:
    """The standard's L and D, and which parities are sent."""

    columns: int
    rows: int
    directions: tuple[Direction, ...] = tuple(Direction)


def parse_matrix(text: str) -> Matrix:
    found = re.fullmatch(r"([0-9]{1,4})x([0-9]{1,4})(:columns)?", text, re.IGNORECASE)
    if not found:
        raise RrvqError(f"the FEC matrix {text!r} is not like 5x5 or 10x4:columns")
    columns, rows = int(found[1]), int(found[2])
    fewest = 1 if found[3] else _SHORTEST_SIDE
    sides_fit = fewest <= columns <= _LONGEST_SIDE and _SHORTEST_SIDE <= rows <= _LONGEST_SIDE
    if not sides_fit or columns * rows > STANDARD_MATRIX:
        raise RrvqError(
            f"SMPTE 2022-1 has no matrix {text}: it takes {fewest} to {_LONGEST_SIDE} columns, "
            f"{_SHORTEST_SIDE} to {_LONGEST_SIDE} rows, and at most {STANDARD_MATRIX} packets"
        )
    return Matrix(columns, rows, (Direction.COLUMN,) if found[3] else tuple(Direction))


class FecEncoder:
    """The FEC of one sender. A row follows at once, and columns are spread over the next matrix."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._packets: list[bytes] = []
        self._columns: deque[list[bytes]] = deque()
        self._sent: Counter[Direction] = Counter()

    def push(self, packet: bytes) -> list[tuple[Direction, bytes]]:
        """The parities that are due after this RTP packet."""
        width, height, groups = self._matrix.columns, self._matrix.rows, []
        if self._columns and len(self._packets) % height == 0:
            groups.append((Direction.COLUMN, self._columns.popleft()))
        self._packets.append(packet)
        if len(self._packets) % width == 0:
            groups.append((Direction.ROW, self._packets[-width:]))
        if len(self._packets) == width * height:
            self._columns.extend(self._packets[first::width] for first in range(width))
            self._packets = []
        return [
            (direction, self._parity(direction, group))
            for direction, group in groups
            if direction in self._matrix.directions
        ]

    def _parity(self, direction: Direction, group: list[bytes]) -> bytes:
        total, length = np.zeros(max(map(len, group)), np.uint8), 0
        for packet in group:
            total[: len(packet)] ^= np.frombuffer(packet, np.uint8)
            length ^= len(packet) - HEADER_BYTES
        xor = total.tobytes()
        self._sent[direction] += 1
        flags, kind = 0x80 | xor[0] & 0x3F, xor[1] & 0x80 | _PAYLOAD_TYPE
        rtp = struct.pack(">BBH4s4x", flags, kind, self._sent[direction] % 2**16, group[0][4:8])
        recovery = struct.pack(">2sHB3x4s", group[0][2:4], length, 0x80 | xor[1], xor[4:8])
        shape = (0x40, 1) if direction is Direction.ROW else (0, self._matrix.columns)
        return rtp + recovery + bytes([*shape, len(group), 0]) + xor[HEADER_BYTES:]
