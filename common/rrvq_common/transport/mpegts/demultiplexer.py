"""Bytes of a transport stream in, chunks of its video out. No I/O, and bounded state."""

from __future__ import annotations

from collections import deque

import numpy as np

from rrvq_common.transport.datagrams import RESTART
from rrvq_common.transport.mpegts.checks import PACKETS_PER_DATAGRAM, Carriers, Checks
from rrvq_common.transport.mpegts.elementary import Chunk, ElementaryStream
from rrvq_common.transport.mpegts.packets import Framed, PacketFramer, read_headers, read_pids
from rrvq_common.transport.mpegts.tables import ProgramTables, VideoStream
from rrvq_common.transport.tap import show_packets

# Video that arrives before its tables is held back: about a second of a full multiplex.
BACKLOG_PACKETS = 30_000
_BREAKS_KEPT = 1 << 13


class Demultiplexer:
    """The demultiplexer of one programme's video, which also runs the stream's checks."""

    def __init__(self, program: int | None = None) -> None:
        self.packets = self.video_packets = self.scrambled_packets = 0
        self._checks = Checks()
        self.ledger = self._checks.ledger
        self._framer = PacketFramer()
        self._tables = ProgramTables(program)
        self._elementary: ElementaryStream | None = None
        self._backlog: deque[tuple[np.ndarray, np.ndarray]] = deque()
        self._backlog_packets = 0
        self._breaks: deque[tuple[int, int]] = deque(maxlen=_BREAKS_KEPT)
        self._scrambled = False

    @property
    def video(self) -> VideoStream | None:
        return self._tables.video

    @property
    def sync_losses(self) -> int:
        return self._framer.sync_losses

    @property
    def at_pes_end(self) -> bool:
        return self._elementary is not None and self._elementary.at_pes_end

    def diagnosis(self) -> str | None:
        """Why no video comes out, if none does."""
        if not self.packets:
            return "it is not MPEG-TS"
        if self.video is None:
            return self._tables.diagnosis()
        if not self.video_packets:
            return "it lists a video stream, but carries no packets of it"
        if self._scrambled or self.scrambled_packets > 0.9 * self.video_packets:
            return "the video is encrypted"
        return None

    def push(self, data: bytes | memoryview, carriers: Carriers | None = None) -> list[Chunk]:
        """Take any number of bytes; many packets at a time are cheapest."""
        if carriers:
            self._checks.note_carriers(carriers)
            lost = carriers.rows["lost"]
            counts = np.where(lost == RESTART, RESTART, lost * PACKETS_PER_DATAGRAM)[lost != 0]
            self._breaks += zip(
                carriers.positions[lost != 0].tolist(), counts.tolist(), strict=True
            )
        return self._take(self._framer.frame(data))

    def _take(self, framed: Framed) -> list[Chunk]:
        self._checks.check_sync(framed)
        packets, positions, pids = framed.packets, framed.positions, read_pids(framed.packets)
        self.packets += len(packets)
        chunks = []
        while len(packets):
            video, layout, table_pids = self.video, self._tables.layout, self._tables.pids
            # A new table applies only to the packets after it, so the batch is cut there.
            count = self._read_tables(packets, pids)
            show_packets(packets[:count], video, table_pids)
            self._checks.check(packets[:count], pids[:count], positions[:count], layout)
            chunks += self._extract(video, packets[:count], positions[:count])
            packets, positions, pids = packets[count:], positions[count:], pids[count:]
        return chunks

    def flush(self) -> list[Chunk]:
        """At the end of the input: whatever was still waiting for a table."""
        chunks = self._take(self._framer.flush())
        self._tables.settle()
        framed = self._framer.frame(b"")
        return chunks + self._extract(self.video, framed.packets, framed.positions)

    def _read_tables(self, packets: np.ndarray, pids: np.ndarray) -> int:
        """Read up to the first table that changes what we follow; return the packets passed."""
        tables = self._tables
        before = tables.video, tables.pids, tables.layout
        rows = np.flatnonzero(np.isin(pids, list(tables.pids)))
        headers = read_headers(packets[rows])
        for row, at, start in zip(rows, headers.payload_at, headers.unit_start, strict=True):
            tables.push(int(pids[row]), packets[row, at:].tobytes(), unit_start=bool(start))
            if (tables.video, tables.pids, tables.layout) != before:
                return int(row) + 1
        return len(packets)

    def _extract(
        self, video: VideoStream | None, packets: np.ndarray, positions: np.ndarray
    ) -> list[Chunk]:
        if video is None:
            self._hold(packets, positions)
            return []
        if self._backlog:
            packets, positions = map(
                np.concatenate, zip(*self._backlog, (packets, positions), strict=True)
            )
            self._backlog.clear()
        if self._elementary is None or self._elementary.stream != video:
            self._elementary = ElementaryStream(video)
        chosen = read_pids(packets) == video.pid
        packets, positions = packets[chosen], positions[chosen]
        if not len(packets):
            return []
        # Packets that carry only a clock are never scrambled.
        if len(scrambled := packets[packets[:, 3] & 0x10 > 0, 3] >= 0x80):
            self._scrambled = bool(scrambled.mean() > 0.5)
        self.video_packets += len(scrambled)
        self.scrambled_packets += int(scrambled.sum())
        return [self._elementary.push(packets, positions, self._breaks)]

    def _hold(self, packets: np.ndarray, positions: np.ndarray) -> None:
        if len(packets):
            self._backlog.append((packets.copy(), positions))
            self._backlog_packets += len(packets)
        while self._backlog_packets > BACKLOG_PACKETS and len(self._backlog) > 1:
            self._backlog_packets -= len(self._backlog.popleft()[0])
