"""The frames of one channel that the headend can answer for."""

from __future__ import annotations

import math
import os
import tempfile
import threading
from collections import deque

import numpy as np

from rrvq_common.media.synopsis import SYNOPSIS_BYTES
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Condition
from rrvq_common.v1 import reference_pb2 as pb

# Homes may be 60 s behind, and need a few seconds more for their rounds of requests.
LIVE_WINDOW_S = 80
_CHUNK_S = 10
_CONDITIONS = tuple(Condition)
_ROW = np.dtype(
    [
        ("frame", "i8"),
        ("digest", "u4"),
        ("pts", "i8"),
        ("duration", "u4"),
        ("width", "u2"),
        ("height", "u2"),
        ("motion", "u1"),
        ("condition", "u1"),
        ("pause_s", "f4"),
        # NaN and -1 stand for None.
        ("time_s", "f8"),
        ("lineage", "i8"),
        ("coded_digest", "i8"),
        ("grain", "?"),
        ("has_synopsis", "?"),
        ("synopsis", f"V{SYNOPSIS_BYTES}"),
        ("offset", "i8"),
        ("length", "u4"),
    ]
)


def _as_row(frame: Announced) -> tuple:
    digests = (-1 if each is None else each for each in (frame.lineage, frame.coded_digest))
    time_s = math.nan if frame.time_s is None else frame.time_s
    condition = _CONDITIONS.index(frame.condition)
    synopsis = bool(frame.synopsis), frame.synopsis
    return (*frame[:7], condition, frame.pause_s, time_s, *digests, frame.grain, *synopsis)


def _from_row(row: tuple) -> Announced:
    condition, pause_s, time_s, lineage, coded, grain, has_synopsis, synopsis = row[7:15]
    return Announced._make(
        (
            *row[:7],
            _CONDITIONS[condition],
            pause_s,
            None if math.isnan(time_s) else time_s,
            None if lineage < 0 else lineage,
            None if coded < 0 else coded,
            grain,
            None,
            b"",
            synopsis if has_synopsis else b"",
        )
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
        self._rows[self.end - self.first] = (*_as_row(frame), self._size, len(data))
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
        return [_from_row(row) for part in parts for row in part.tolist()]

    def projections(self, frame: int) -> tuple[np.ndarray, int] | None:
        """A frame's projections, uint16 and flat, with its digest; None if it is not here."""
        with self._lock:
            for chunk in self._chunks:
                if chunk.first <= frame < chunk.end:
                    row = chunk.rows[frame - chunk.first]
                    data = os.pread(chunk.spool.fileno(), row["length"], row["offset"])
                    return np.frombuffer(data, np.uint16), int(row["digest"])
        return None

    def locate(self, query: pb.LocateQuery) -> tuple[int | None, bool]:
        """The frame with one of the query's digests, and whether others would do as well."""
        equal = self._where("digest", query.digest)
        if query.HasField("coded_digest"):
            coded = self._where("coded_digest", query.coded_digest)
            both = equal[equal["coded_digest"] == query.coded_digest]
            # A concealed picture may equal an earlier one, but its slices are its own.
            equal = both if len(both) else coded if len(coded) else equal
        on_time = equal[equal["pts"] == query.pts] if query.HasField("pts") else equal[:0]
        if len(on_time) or query.exact:
            return self._choose(on_time, query, latest=self._live), len(on_time) > 1
        return self._choose(equal, query, latest=False), len(equal) > 1

    def latest_with(self, digest: int) -> int | None:
        frames = self._where("digest", digest)["frame"]
        return int(frames[-1]) if len(frames) else None

    def at_time(self, query: pb.LocateQuery) -> int | None:
        """The frame with the query's timestamp."""
        return self._choose(self._where("pts", query.pts), query, latest=self._live)

    def _where(self, column: str, value: int) -> np.ndarray:
        with self._lock:
            found = [chunk.rows[chunk.rows[column] == value] for chunk in self._chunks]
        found = [rows for rows in found if len(rows)] or found[:1]
        return found[0] if len(found) == 1 else np.concatenate(found)

    @staticmethod
    def _choose(rows: np.ndarray, query: pb.LocateQuery, *, latest: bool) -> int | None:
        """A looped source may repeat its timestamps; a live home is then likely at the `latest`."""
        frames = rows["frame"]
        if query.HasField("not_before") and len(later := frames[frames >= query.not_before]):
            return int(later[0])
        return int(frames[-1 if latest else 0]) if len(frames) else None

    def close(self) -> None:
        with self._lock:
            for chunk in self._chunks:
                chunk.spool.close()
