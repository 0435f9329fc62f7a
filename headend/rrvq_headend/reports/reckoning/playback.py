"""A feed's renditions and stalls: read from the ledger, and summed up over stretches of time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import sqlalchemy as sa

from rrvq_common.storage import bulk, schema
from rrvq_common.storage.ledger import HOUR_S
from rrvq_common.storage.played import RUN, SECOND_MS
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
        # Each piece lies within one run and between two edges.
        cuts = np.unique(np.concatenate([self.starts, self.ends, edges]).clip(edges[0], edges[-1]))
        runs = np.searchsorted(self.starts, cuts[:-1], "right") - 1
        inside = (runs >= 0) & (cuts[:-1] < self.ends[runs])
        seconds, blamed = (
            inside * np.diff(spans.before_s(each, cuts))
            for each in (time, spans.both(time, counted))
        )
        steps, size = np.searchsorted(edges, cuts[:-1], "right") - 1, len(edges) - 1

        def total(values: np.ndarray) -> list[int]:
            return np.bincount(steps, values, size).round().astype(np.int64).tolist()

        shown_ms = seconds * (SECOND_MS - self.stalled_ms[runs])
        heights = {
            height: total(shown_ms * (self.heights[runs] == height))
            for height in np.unique(self.heights)[::-1].tolist()
        }
        totals = zip(total(seconds * SECOND_MS), total(blamed * self.stalled_ms[runs]), strict=True)
        return [
            Playback(*both, {height: ms[step] for height, ms in heights.items() if ms[step]})
            for step, both in enumerate(totals)
        ]


def read_runs(connection: sa.Connection, feed_id: int, start: int, end: int) -> Runs:
    """The runs of each hour that the period touches. There are none without a player."""
    span = feed_id, start - start % HOUR_S, end
    hours, blobs = bulk.select_columns(connection, schema.played, ("start", "data"), span)
    runs = np.frombuffer(b"".join(blobs), RUN)
    counts = [len(blob) // RUN.itemsize for blob in blobs]
    starts = np.repeat(np.array(hours, np.int64), counts) + runs["offset"]
    heights, stalled_ms = (runs[name].astype(np.int64) for name in ("height", "stalled_ms"))
    return Runs(starts, starts + runs["seconds"], heights, stalled_ms)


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
