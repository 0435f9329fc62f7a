"""Sets of seconds as sorted edges: int64 (start, end, start, end, ...), each end excluded."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


def of(pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    """The union of (start, end) pairs, in any order."""
    return union(np.array([pair for pair in pairs if pair[0] < pair[1]], np.int64).reshape(-1, 2))


def of_seconds(seconds: np.ndarray, gap_s: int = 1) -> np.ndarray:
    """The runs of sorted seconds, with those that are less than `gap_s` apart made one."""
    return joined(seconds, seconds + 1, gap_s)


def union(pairs: np.ndarray, gap_s: int = 1) -> np.ndarray:
    """As `joined`, for int64 (spans, 2) in any order, which may overlap."""
    starts, ends = pairs[np.argsort(pairs[:, 0])].T
    return joined(starts, np.maximum.accumulate(ends), gap_s)


def joined(starts: np.ndarray, ends: np.ndarray, gap_s: int = 1) -> np.ndarray:
    """Sorted spans, with those that are less than `gap_s` apart made one."""
    apart = np.flatnonzero(starts[1:] - ends[:-1] >= gap_s)
    inner = np.column_stack([ends[apart], starts[apart + 1]]).ravel()
    return np.concatenate([starts[:1], inner, ends[-1:]])


def holds(edges: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    # A second is inside a span if an odd number of edges lie at or before it.
    return (np.searchsorted(edges, seconds, "right") & 1).astype(bool)


def holds_sorted(edges: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """As `holds`, and much quicker for many sorted seconds in few spans."""
    counts = np.diff(np.concatenate([[0], np.searchsorted(seconds, edges), [len(seconds)]]))
    return np.repeat(np.arange(len(counts)) % 2 == 1, counts)


def both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    points = np.sort(np.concatenate([first, second]), kind="stable")
    return changes(points, holds(first, points) & holds(second, points))


def without(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    points = np.sort(np.concatenate([first, second]), kind="stable")
    return changes(points, holds(first, points) & ~holds(second, points))


def changes(points: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The spans whose edges are the points at which `inside` turns on or off. It begins off."""
    return points[np.diff(inside, prepend=False)]


def length_s(edges: np.ndarray) -> int:
    return int((edges[1::2] - edges[0::2]).sum())


def count(edges: np.ndarray, seconds: np.ndarray) -> int:
    """How many of the sorted seconds lie in the spans."""
    return length_s(np.searchsorted(seconds, edges))


def before_s(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many seconds of the spans lie before each time."""
    if not len(edges):
        return np.zeros_like(times)
    totals = np.append(0, (np.diff(edges) * (np.arange(1, len(edges)) % 2)).cumsum())
    return np.interp(times, edges, totals).round().astype(np.int64)


def near(edges: np.ndarray, start: int, end: int) -> np.ndarray:
    """The spans that reach into a period, uncut."""
    first, last = np.searchsorted(edges, start, "right"), np.searchsorted(edges, end)
    return edges[first - first % 2 : last + last % 2]


def pairs(edges: np.ndarray) -> list[list[int]]:
    return edges.reshape(-1, 2).tolist()
