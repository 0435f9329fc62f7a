"""Sets of seconds as sorted edges: int64 (start, end, start, end, ...), each end excluded."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


def of(pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    """The union of (start, end) pairs, in any order."""
    found = np.array(sorted(pair for pair in pairs if pair[0] < pair[1]), np.int64).reshape(-1, 2)
    return joined(found[:, 0], np.maximum.accumulate(found[:, 1]))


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


def pairs(edges: np.ndarray) -> list[list[int]]:
    return edges.reshape(-1, 2).tolist()
