"""The frames of one channel that the headend can answer for."""

from __future__ import annotations

import os
import tempfile
import threading
from collections import deque
from dataclasses import astuple

import numpy as np

from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import Announced

# Homes may be 60 s behind, and need a few seconds more for their rounds of requests.
LIVE_WINDOW_S = 80
_CHUNK_S = 10
_ROW = np.dtype(
    [
        ("frame", "i8"),
        ("digest", "u4"),
        ("pts", "i8"),
        ("duration", "u4"),
        ("width", "u2"),
        ("height", "u2"),
        ("motion", "u1"),
        ("doubtful", "?"),
        ("pause_s", "f4"),
        ("offset", "i8"),
        ("length", "u4"),
    ]
)


class _Chunk:
    """Consecutive frames. Their projections are in a temporary file: 65 kB a frame at 1080p."""

    def __init__(self, first: int) -> None:
        self.first = self.end = first
        self.ticks = 0
        self.spool = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._rows = np.zeros(512, _ROW)
        self._size = 0

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self.end - self.first]

    def append(self, frame: Announced, projections: np.ndarray) -> None:
        data = projections.tobytes()
        if os.pwrite(self.spool.fileno(), data, self._size) < len(data):
            raise OSError("the disk for temporary files is full")
        if self.end - self.first == len(self._rows):
            self._rows = np.concatenate([self._rows, np.zeros_like(self._rows)])
        self._rows[self.end - self.first] = (*astuple(frame), self._size, len(data))
        self._size += len(data)
        self.ticks += frame.duration
        self.end += 1


class Archive:
    """All frames of a file, or the latest of a live source. One thread appends and others read."""

    def __init__(self, *, live: bool) -> None:
        self._live = live
        self._chunks = deque([_Chunk(0)])
        self._lock = threading.Lock()

    @property
    def end(self) -> int:
        return self._chunks[-1].end

    def append(self, frame: Announced, projections: np.ndarray) -> None:
        with self._lock:
            if self._live and self._chunks[-1].ticks >= _CHUNK_S * CLOCK_HZ:
                self._chunks.append(_Chunk(self.end))
                if len(self._chunks) > LIVE_WINDOW_S // _CHUNK_S + 1:
                    self._chunks.popleft().spool.close()
            self._chunks[-1].append(frame, projections)

    def give_up_oldest(self) -> bool:
        """Make room at the cost of a live source's oldest frames. False if there are none."""
        with self._lock:
            if len(self._chunks) == 1:
                return False
            self._chunks.popleft().spool.close()
        return True

    def announced(self, first: int, count: int) -> list[Announced]:
        """Up to `count` frames from `first`, or from the oldest that is still here."""
        with self._lock:
            first = max(first, self._chunks[0].first)
            parts = [
                chunk.rows[max(0, first - chunk.first) : first + count - chunk.first]
                for chunk in self._chunks
                if chunk.first < first + count and first < chunk.end
            ]
        return [Announced(*row[:-2]) for part in parts for row in part.tolist()]

    def projections(self, frame: int) -> tuple[np.ndarray, int] | None:
        """A frame's projections, uint16 and flat, with its digest; None if it is not here."""
        with self._lock:
            for chunk in self._chunks:
                if chunk.first <= frame < chunk.end:
                    row = chunk.rows[frame - chunk.first]
                    data = os.pread(chunk.spool.fileno(), row["length"], row["offset"])
                    return np.frombuffer(data, np.uint16), int(row["digest"])
        return None

    def locate(self, digest: int, pts: int | None) -> tuple[int | None, bool]:
        """The frame with this digest, and whether others would do as well."""
        with self._lock:
            equal = np.concatenate([c.rows[c.rows["digest"] == digest] for c in self._chunks])
        if len(on_time := equal[equal["pts"] == pts]):
            # A looped source may repeat both; a live receiver is then most likely at the latest.
            return int(on_time["frame"][-1 if self._live else 0]), len(on_time) > 1
        return (int(equal["frame"][0]) if len(equal) else None), len(equal) > 1

    def at_time(self, pts: int) -> int | None:
        with self._lock:
            frames = np.concatenate([c.rows["frame"][c.rows["pts"] == pts] for c in self._chunks])
        return int(frames[-1 if self._live else 0]) if len(frames) else None

    def close(self) -> None:
        with self._lock:
            for chunk in self._chunks:
                chunk.spool.close()
