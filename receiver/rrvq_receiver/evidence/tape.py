"""The latest input of a source as it was received, cut where coded pictures begin."""

from __future__ import annotations

import re
from collections import deque
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rrvq_common.media.timestamps import PTS_MODULUS, unpack_pts
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, read_headers, read_pids
from rrvq_common.transport.mpegts.tables import PAT_PID, VideoStream

CAPACITY_BYTES = 48_000_000
# What a piece takes in memory besides its data.
_PIECE_BYTES = 300
# Input without pictures is cut too, so that it can leave the tape bit by bit.
_LONGEST_PIECE_BYTES = 1 << 18
# Sequence headers come before a picture's slices, but may follow an encoder's long signature.
_HEAD_PACKETS, _HEAD_BYTES = 12, 2048
# A table has at most 1024 bytes, and two are kept.
_TABLE_PACKETS = 12
# Pictures are shown in another order than they come, but never further back than this.
_REORDERED_PIECES = 64
_UNTIL_NEXT = rb".*?(?=\x00?\x00\x00\x01)"
# Everything that a decoder needs before its first picture, by codec. The first marks a sequence.
_HEADERS = {
    codec: (re.compile(b"\0\0\1" + first), re.compile(b"\0\0\1" + every + _UNTIL_NEXT, re.DOTALL))
    for codec, first, every in (
        ("h264", b"[\x27\x47\x67]", b"[\x27\x47\x67\x28\x48\x68]"),
        ("hevc", b"\x42\x01", b"[\x40\x42\x44]\x01"),
        ("mpeg2video", b"\xb3", b"(?:\xb3|\xb5[\x10-\x2f])"),
        ("mpeg4", b"[\x20-\x2f]", b"[\x00-\x2f\xb0\xb5]"),
    )
}
CODECS = frozenset(_HEADERS)


@dataclass(slots=True, eq=False)
class Piece:
    """The input from the start of one coded picture to that of the next.

    It is either packets of MPEG-TS, with the `tables` that came last before it and its video's
    `pid`, or else one coded picture with its container's `extradata`. `offset` counts the bytes
    before it. `headers` are the latest sequence headers, unless it has its own.
    """

    data: bytes
    offset: int
    pts: int | None
    codec: str
    extradata: bytes | None = None
    tables: bytes = b""
    pid: int | None = None
    headers: bytes = b""

    @property
    def is_transport(self) -> bool:
        return self.extradata is None


class Tape:
    """Numbered pieces, of which the oldest go once there is no room. No I/O.

    `first` is the number of the oldest, and `end` that of the next to come.
    """

    def __init__(self) -> None:
        self.first = 0
        self._pieces: deque[Piece] = deque()
        self._bytes = 0
        self._tables: dict[int, list[bytes]] = {}
        self._joined_tables = self._headers = self._head = b""
        self._found = -1

    @property
    def end(self) -> int:
        return self.first + len(self._pieces)

    def add_packets(
        self, packets: np.ndarray, video: VideoStream | None, table_pids: frozenset[int]
    ) -> None:
        """`packets` is uint8 (packets, 188)."""
        pids, headers = read_pids(packets), read_headers(packets)
        is_video = pids == (video.pid if video else -2)
        marked = (is_video & headers.unit_start) | np.isin(pids, list(table_pids))
        begin = 0
        for row in np.flatnonzero(marked).tolist():
            if not is_video[row]:
                self._note_table(int(pids[row]), packets[row].tobytes(), table_pids)
            elif (pts := _pts_of(packets[row, headers.payload_at[row] :].tobytes())) is not None:
                self._extend(packets[begin:row], is_video[begin:row], video)
                self._begin_packets(pts, video)
                begin = row
        self._extend(packets[begin:], is_video[begin:], video)
        self._make_room()

    def add_unit(self, codec: str, extradata: bytes, data: memoryview, pts: int | None) -> None:
        piece = Piece(bytes(data), self._bytes, pts, codec, extradata)
        self._pieces.append(piece)
        self._bytes += len(data)
        # With lengths in the place of start codes, the headers are in the extradata.
        self._head = b"" if extradata.startswith(b"\1") else piece.data[:_HEAD_BYTES]
        self._note_headers(piece)
        self._make_room()

    def find(self, pts: int | None) -> int | None:
        """The piece of the next picture on screen. Timestamps repeat, so it looks near the last."""
        near = max(self._found - _REORDERED_PIECES, self.first)
        ahead = max(self._found + 1, self.first)
        for low, high in ((ahead, ahead + _REORDERED_PIECES), (near, ahead), (ahead, self.end)):
            for number, piece in enumerate(self.cut(low, high), low):
                # A bare stream has no timestamps, and its pictures are then counted.
                counted = piece.pts is None and not piece.is_transport and number == ahead
                if counted or (None not in (pts, piece.pts) and _is_same(pts, piece.pts)):
                    self._found = max(self._found, number)
                    return number
        return None

    def cut(self, begin: int, end: int) -> list[Piece]:
        """The pieces from `begin` up to but without `end`, as far as they are still here."""
        return list(islice(self._pieces, max(begin - self.first, 0), max(end - self.first, 0)))

    def bytes_between(self, begin: int, end: int) -> int:
        return self._offset(end) - self._offset(begin)

    def forget_before(self, number: int) -> None:
        # The last piece may still grow.
        while self.first < min(number, self.end - 1):
            self._pieces.popleft()
            self.first += 1

    def _offset(self, number: int) -> int:
        at = max(number - self.first, 0)
        return self._pieces[at].offset if at < len(self._pieces) else self._bytes

    def _make_room(self) -> None:
        while len(self._pieces) > 1 and self._held_bytes > CAPACITY_BYTES:
            self.forget_before(self.first + 1)

    @property
    def _held_bytes(self) -> int:
        return self.bytes_between(self.first, self.end) + _PIECE_BYTES * len(self._pieces)

    def _begin_packets(self, pts: int | None, video: VideoStream | None) -> None:
        if self._pieces and self._pieces[-1].is_transport:
            self._note_headers(self._pieces[-1])
        codec, pid = (video.codec, video.pid) if video else ("", None)
        self._pieces.append(Piece(b"", self._bytes, pts, codec, None, self._joined_tables, pid))
        self._head = b""

    def _extend(self, packets: np.ndarray, is_video: np.ndarray, video: VideoStream | None) -> None:
        if not len(packets):
            return
        last = self._pieces[-1] if self._pieces else None
        if not (last and last.is_transport and len(last.data) < _LONGEST_PIECE_BYTES):
            self._begin_packets(None, video)
        self._pieces[-1].data += packets.tobytes()
        self._bytes += len(packets) * PACKET_BYTES
        if len(self._head) < _HEAD_BYTES:
            rows = packets[np.flatnonzero(is_video)[:_HEAD_PACKETS]]
            self._head += b"".join(_payload(row.tobytes()) for row in rows)

    def _note_headers(self, piece: Piece) -> None:
        if piece.codec in _HEADERS:
            sequence, every = _HEADERS[piece.codec]
            if sequence.search(self._head):
                self._headers = b"".join(every.findall(self._head))
            else:
                piece.headers = self._headers

    def _note_table(self, pid: int, packet: bytes, table_pids: frozenset[int]) -> None:
        """The latest table may be only begun, so the one before it is kept too."""
        known = self._tables.get(pid, [])
        if packet[1] & 0x40:
            starts = [at for at, each in enumerate(known) if each[1] & 0x40]
            known = known[starts[-1] :] if starts else []
        self._tables[pid] = [*known, packet][-_TABLE_PACKETS:]
        self._tables = {each: kept for each, kept in self._tables.items() if each in table_pids}
        # A PAT is of use only with a PMT. Its PID is 0, so it comes first.
        if self._tables.keys() - {PAT_PID}:
            ordered = (self._tables[each] for each in sorted(self._tables))
            self._joined_tables = b"".join(packet for kept in ordered for packet in kept)


def _payload(packet: bytes) -> bytes:
    return packet[5 + packet[4] if packet[3] & 0x20 else 4 :] if packet[3] & 0x10 else b""


def _pts_of(pes: bytes) -> int | None:
    if len(pes) < 14 or pes[:3] != b"\0\0\1" or not pes[7] & 0x80:
        return None
    return unpack_pts(int.from_bytes(pes[9:14]))


def _is_same(one: int | None, other: int | None) -> bool:
    return ((one or 0) - (other or 0)) % PTS_MODULUS == 0
