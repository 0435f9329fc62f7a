"""Which of delivery's runs are one fault: those that began together, alike, in many homes.

Many is a share of a *pool*: all the homes of the channel, or those among them with one label. So
a fault of one region is found however small a part of the fleet that is.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rrvq_common.results.labels import Labels
from rrvq_common.storage import ledger
from rrvq_headend.reports.policy import Thresholds

# Homes lag their headend by different times. Below RUN_S, so that no home begins twice in it.
TOGETHER_S = 5


@dataclass(frozen=True, eq=False)
class Onsets:
    """How runs began: int64 (runs,) each.

    `causes` has a bit for each cause in a run's first seconds. One cut in a network can be signal
    loss and then damage in one home and only damage in the next, so one cause in common is enough.
    """

    starts: np.ndarray
    causes: np.ndarray
    homes: np.ndarray


class Measuring:
    """How many of some homes were measuring at any time, from the spans of each."""

    def __init__(self, measured: Sequence[np.ndarray]) -> None:
        edges = np.concatenate(measured)
        self._edges = np.sort(edges[0::2]), np.sort(edges[1::2])

    def at(self, seconds: np.ndarray) -> np.ndarray:
        begun, ended = (np.searchsorted(edges, seconds, "right") for edges in self._edges)
        return begun - ended


def find_shared(
    onsets: Onsets,
    measured: Sequence[np.ndarray],
    labels: Callable[[], Sequence[Labels]],
    limits: Thresholds,
) -> Iterator[np.ndarray]:
    """The runs of each shared fault, the earliest first. `measured` and `labels()` are by home."""
    order = np.argsort(onsets.starts, kind="stable")
    starts = onsets.starts[order]
    sizes = _window_sizes(starts)
    crowded = np.flatnonzero(sizes >= limits.shared_homes)
    if not len(crowded):
        return
    # Most runs are alone, and need not be looked at again for each pool.
    reach = np.zeros(len(order), np.int64)
    reach[crowded] = crowded + sizes[crowded]
    runs = order[np.maximum.accumulate(reach) > np.arange(len(order))]
    windows = [
        window
        for homes, theirs in _pools(onsets, runs, labels(), limits.shared_homes)
        for window in _windows(onsets, theirs, [measured[home] for home in homes], limits)
    ]
    taken = np.zeros(len(order), bool)
    # The fullest window first, so that one home's fault just before cannot split a group.
    for members, needed in sorted(windows, key=lambda each: -len(each[0])):
        members = members[~taken[members]]
        if len(members) >= needed:
            taken[members] = True
            yield members


def _pools(
    onsets: Onsets, runs: np.ndarray, labels: Sequence[Labels], least: int
) -> Iterator[tuple[Sequence[int], np.ndarray]]:
    """The homes of each pool, and those of `runs` that are theirs, in the same order."""
    yield range(len(labels)), runs
    pools = defaultdict(list)
    for home, own in enumerate(labels):
        for label in own.items():
            pools[label].append(home)
    owners = onsets.homes[runs]
    counts = np.bincount(owners, minlength=len(labels))
    places = np.split(np.argsort(owners, kind="stable"), counts.cumsum()[:-1])
    troubled = set(np.flatnonzero(counts).tolist())
    for homes in pools.values():
        if len(hit := troubled.intersection(homes)) >= least:
            yield homes, runs[np.sort(np.concatenate([places[home] for home in hit]))]


def _windows(
    onsets: Onsets, runs: np.ndarray, measured: Sequence[np.ndarray], limits: Thresholds
) -> Iterator[tuple[np.ndarray, int]]:
    """Runs of one pool and cause that are enough for a shared fault, and how many that takes."""
    if _window_sizes(onsets.starts[runs]).max() < limits.shared_homes:
        return
    measuring = Measuring(measured)
    for cause in range(len(ledger.CAUSES)):
        alike = runs[onsets.causes[runs] >> cause & 1 == 1]
        starts = onsets.starts[alike]
        sizes = _window_sizes(starts)
        firsts = np.unique(starts, return_index=True)[1]
        firsts = firsts[sizes[firsts] >= limits.shared_homes]
        # The share is of the homes that were measuring then, since no others could have seen it.
        counts, which = np.unique(measuring.at(starts[firsts]), return_inverse=True)
        shares = [math.ceil(limits.shared_percent * count / 100) for count in counts.tolist()]
        needed = np.maximum(limits.shared_homes, np.array(shares, np.int64)[which])
        enough = sizes[firsts] >= needed
        for first, least in zip(firsts[enough].tolist(), needed[enough].tolist(), strict=True):
            yield alike[first : first + sizes[first]], least


def _window_sizes(starts: np.ndarray) -> np.ndarray:
    """For each of some sorted starts, how many from it on are within TOGETHER_S."""
    return np.searchsorted(starts, starts + TOGETHER_S) - np.arange(len(starts))
