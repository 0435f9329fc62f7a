"""A feed's renditions and stalls: read from the ledger, and summed up over stretches of time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import sqlalchemy as sa

from rrvq_common.storage import bulk, hour_runs, schema
from rrvq_common.storage.ledger import HOUR_S
from rrvq_common.storage.played import SECOND_MS
from rrvq_headend.reports import spans


@dataclass(frozen=True)
class Playback:
    """A player's time: all of it, that of the stalls that count, and the rest by height.

    Stalls that are excused are in `played_ms` alone. `heights_ms` goes from the highest down.
    """

    played_ms: int = 0
    stalled_ms: int = 0
    heights_ms: Mapping[int, int] = field(default_factory=dict)

    @property
    def shown_ms(self) -> int:
        return sum(self.heights_ms.values())

    @property
    def heights_s(self) -> dict[int, float]:
        return {height: time_ms / SECOND_MS for height, time_ms in self.heights_ms.items()}

    def at_or_above_ms(self, height: int) -> int:
        return sum(time_ms for each, time_ms in self.heights_ms.items() if each >= height)

    def stalled_percents(self, gap_s: int = 0) -> list[Fraction]:
        """The least and the most that it could be, whatever so many more seconds held."""
        return _bounds(self.stalled_ms, self.played_ms, gap_s)

    def height_percents(self, height: int, gap_s: int = 0) -> list[Fraction]:
        """Likewise for the share of the time with a picture that was at or above a height."""
        return _bounds(self.at_or_above_ms(height), self.shown_ms, gap_s)


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs of equal seconds, in order: int64 (runs,) each."""

    starts: np.ndarray
    ends: np.ndarray
    heights: np.ndarray
    stalled_ms: np.ndarray

    def __bool__(self) -> bool:
        return bool(len(self.starts))

    def over(self, time: np.ndarray, counted: np.ndarray, edges: np.ndarray) -> list[Playback]:
        """The spans of `time` between each two edges. Only stalls in the spans `counted` count."""
        time = spans.both(time, edges[[0, -1]])
        pieces, size = self._cut_at(edges), len(edges) - 1
        steps = np.searchsorted(edges[1:-1], pieces.starts, "right")
        seconds = pieces._seconds_in(time)
        stalls = np.flatnonzero(pieces.stalled_ms)
        blamed = pieces._chosen(stalls)._seconds_in(spans.both(time, counted))
        played = np.bincount(steps, seconds, size) * SECOND_MS
        stalled = np.bincount(steps[stalls], blamed * pieces.stalled_ms[stalls], size)
        present = np.bincount(pieces.heights) > 0
        heights, ranks = np.flatnonzero(present).tolist(), present.cumsum() - 1
        cells = steps * len(heights) + ranks[pieces.heights]
        shown = np.bincount(cells, seconds * (SECOND_MS - pieces.stalled_ms), size * len(heights))
        table = np.column_stack([played, stalled, shown.reshape(size, -1)]).astype(np.int64)
        return [
            Playback(
                played_ms,
                stalled_ms,
                {height: ms for height, ms in zip(heights[::-1], rest[::-1], strict=True) if ms},
            )
            for played_ms, stalled_ms, *rest in table.tolist()
        ]

    def _cut_at(self, edges: np.ndarray) -> Runs:
        """The same seconds, in runs that no edge lies within."""
        runs = np.searchsorted(self.starts, edges) - 1
        inside = (runs >= 0) & (edges < self.ends[runs])
        runs, edges = runs[inside], edges[inside]
        if not len(runs):
            return self
        heights, stalled_ms = (
            np.insert(it, runs, it[runs]) for it in (self.heights, self.stalled_ms)
        )
        starts, ends = np.insert(self.starts, runs + 1, edges), np.insert(self.ends, runs, edges)
        return Runs(starts, ends, heights, stalled_ms)

    def _chosen(self, indices: np.ndarray) -> Runs:
        return Runs(*(each[indices] for each in vars(self).values()))

    def _seconds_in(self, time: np.ndarray) -> np.ndarray:
        return spans.before_s(time, self.ends) - spans.before_s(time, self.starts)


def read_runs(connection: sa.Connection, feed_id: int, start: int, end: int) -> Runs:
    """The runs of each hour that the period touches. There are none without a player."""
    span = feed_id, start - start % HOUR_S, end
    hours, blobs = bulk.select_columns(connection, schema.played, ("start", "data"), span)
    starts, ends, codes = hour_runs.unpack(hours, blobs)
    return Runs(starts, ends, codes >> 16, codes & 0xFFFF)


def pooled(some: Iterable[Playback]) -> Playback:
    played_ms = stalled_ms = 0
    heights: dict[int, int] = {}
    for each in some:
        played_ms, stalled_ms = played_ms + each.played_ms, stalled_ms + each.stalled_ms
        for height, time_ms in each.heights_ms.items():
            heights[height] = heights.get(height, 0) + time_ms
    return Playback(played_ms, stalled_ms, dict(sorted(heights.items(), reverse=True)))


def _bounds(part_ms: int, whole_ms: int, gap_s: int) -> list[Fraction]:
    gap_ms = SECOND_MS * gap_s
    if not whole_ms:
        return []
    return [Fraction(100 * each, whole_ms + gap_ms) for each in (part_ms, part_ms + gap_ms)]
