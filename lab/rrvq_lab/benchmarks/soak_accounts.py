"""The soak's tables: what each process used, and what became of each home's seconds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeVar

from rrvq_common.results.metrics import BETWEEN_TURNS
from rrvq_common.results.second import Second
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.soak_homes import TURN_S

Item = TypeVar("Item")

WARM_UP_SHARE = 1 / 6
# Only a second whose frames were all decoded has this metric.
_OF_PIXELS = "farias_blockiness"


class Sample(NamedTuple):
    """One look at a process."""

    time_s: float
    cpu_s: float
    resident_mb: float
    open_files: int
    threads: int


@dataclass(frozen=True)
class Account:
    """One channel in one home: the starts of the seconds it wrote, and the headend's copies."""

    home: str
    channel: str
    written: Sequence[int]
    stored: Sequence[Second]

    @property
    def gaps_s(self) -> list[int]:
        return [later - start - 1 for start, later in pairwise(sorted(set(self.written)))]

    @property
    def announced_gap_s(self) -> float:
        """For how long a home that takes turns says that it may be away. Of any other, 0."""
        return max((each.metrics.get(BETWEEN_TURNS, 0) for each in self.stored), default=0)

    @property
    def lost(self) -> int:
        """Seconds that the home left out while watching, and those that the headend lacks."""
        away_from_s = TURN_S if self.announced_gap_s else math.inf
        unstored = set(self.written) - {each.start for each in self.stored}
        return sum(gap for gap in self.gaps_s if gap < away_from_s) + len(unstored)

    @property
    def doubled(self) -> int:
        return len(self.written) - len(set(self.written))

    @property
    def wakings(self) -> int:
        """How often a light receiver went back to decoding."""
        decoded = (_OF_PIXELS in each.metrics for each in self.stored)
        return sum(now and not before for before, now in pairwise(decoded))

    def share(self, kind: str) -> float:
        """Of the frames after warm-up, which has the wait for the first picture."""
        warm = _after_warm_up(self.stored)
        frames = sum(each.frames for each in warm)
        return sum(getattr(each, f"{kind}_frames") for each in warm) / max(1, frames)


def _after_warm_up(items: Sequence[Item]) -> Sequence[Item]:
    return items[int(WARM_UP_SHARE * len(items)) :]


def process_table(samples: Mapping[str, Sequence[Sample]]) -> str:
    heads = ["Process", "After warm-up, MB", "Halfway, MB", "At the end, MB", "Highest, MB"]
    lines = ([name, *_usage(each)] for name, each in samples.items())
    return rows([*heads, "Growth", "Open files", "Threads", "Share of a core"], lines)


def _usage(samples: Sequence[Sample]) -> list[str]:
    warm = _after_warm_up(samples)
    first, last = warm[0], warm[-1]
    highest = max(warm, key=lambda each: each.resident_mb)
    # Connections and turns come and go, so the most of each half is compared.
    halves = warm[: (len(warm) + 1) // 2], warm[len(warm) // 2 :]
    counts = (
        " to ".join(str(max(getattr(each, name) for each in half)) for half in halves)
        for name in ("open_files", "threads")
    )
    return [
        *(f"{each.resident_mb:.1f}" for each in (first, halves[1][0], last, highest)),
        f"{last.resident_mb / first.resident_mb - 1:+.1%}",
        *counts,
        f"{(last.cpu_s - first.cpu_s) / (last.time_s - first.time_s):.1%}",
    ]


def seconds_table(accounts: Sequence[Account]) -> str:
    kinds = ("damaged", "missing", "unmeasured")
    lines = (
        [
            *(each.home, each.channel),
            *map(str, (len(each.written), each.lost, each.doubled)),
            *(f"{each.share(kind):.1%}" for kind in kinds),
        ]
        for each in accounts
    )
    return rows(["Home", "Channel", "Seconds", "Lost", "Doubled", *map(str.title, kinds)], lines)


def fault_of(accounts: Sequence[Account]) -> str | None:
    for each in accounts:
        if each.lost or each.doubled:
            return (
                f"of the seconds of {each.channel!r} in the home {each.home!r},"
                f" {each.lost} were lost and {each.doubled} doubled"
            )
    return None
