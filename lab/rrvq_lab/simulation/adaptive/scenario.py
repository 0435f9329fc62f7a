"""What a seed stands for: a packager, a home with a player, and the faults that strike them."""

from __future__ import annotations

import random
from dataclasses import dataclass
from enum import StrEnum

FPS = 5
# Height: kbit/s.
LADDER = {144: 150, 360: 600, 720: 2500}
AMPLE_KBPS = 20_000
# The origin has run for this long at time 0, when the receiver starts.
HISTORY_S = 120


class Kind(StrEnum):
    """The kinds of fault. Those of segments strike what was published in the fault's time."""

    ORIGIN_STALL = "the origin stalls, and then catches up"
    DEAD_AIR = "the origin pauses"
    ORIGIN_MISSING = "segments are missing at the origin"
    ORIGIN_DAMAGE = "segments are damaged at the origin"
    HEADEND_OUTAGE = "outage at the headend"
    HEADEND_RESTART = "restart of the headend"
    NARROW = "the line narrows"
    DEAD = "the line is dead"
    CDN_MISSING = "the CDN lacks segments"
    CDN_SHORT = "the CDN cuts segments short"
    CDN_STALE = "the CDN serves an old segment"
    CDN_WRONG = "the CDN serves another channel"
    LINK_DOWN = "link to the headend down"
    SUSPENSION = "receiver suspended"


_PLOTS: dict[tuple[Kind, ...], int] = {
    (Kind.DEAD, Kind.LINK_DOWN): 3,
    (Kind.NARROW, Kind.LINK_DOWN): 1,
    (Kind.ORIGIN_STALL, Kind.LINK_DOWN): 1,
    (Kind.DEAD_AIR, Kind.LINK_DOWN): 1,
    **{(kind,): 2 for kind in Kind},
}


@dataclass(frozen=True)
class Fault:
    """It lasts from `start_s` to `end_s`. A narrow line then has `kbps`."""

    kind: Kind
    start_s: float
    end_s: float
    kbps: float = 0

    def covers(self, time_s: float) -> bool:
        return self.start_s <= time_s < self.end_s

    def __str__(self) -> str:
        speed = f" ({self.kbps:g} kbit/s)" * (self.kind is Kind.NARROW)
        return f"{self.kind} from {self.start_s:.2f} to {self.end_s:.2f} s{speed}"


@dataclass(frozen=True)
class Scenario:
    """One run. `heights` are in the order of the master playlist.

    The packager publishes each segment up to `jitter_s` late, and marks a discontinuity in every
    `epoch_segments`. The home's segments have numbers that are `renumbered` by so much.
    """

    seed: int
    length_s: float
    segment_s: int
    window: int
    heights: tuple[int, ...]
    pinned: int | None
    buffer_s: float
    jitter_s: float
    epoch_segments: int
    renumbered: int
    faults: tuple[Fault, ...]

    def of(self, *kinds: Kind) -> list[Fault]:
        return [fault for fault in self.faults if fault.kind in kinds]

    def at(self, time_s: float, *kinds: Kind) -> Fault | None:
        return next((it for it in self.faults if it.kind in kinds and it.covers(time_s)), None)

    def __str__(self) -> str:
        settings = ", ".join(f"{k} {v}" for k, v in vars(self).items() if k != "faults")
        return "\n  ".join([settings, *map(str, self.faults)])


def draw(seed: int) -> Scenario:
    chance = random.Random(f"adaptive {seed}")
    segment_s = chance.choice((1, 2, 2, 3, 4, 6))
    heights = tuple(chance.sample(list(LADDER), chance.choice((1, 2, 3, 3))))
    faults: list[Fault] = []
    for plot in chance.choices(list(_PLOTS), list(_PLOTS.values()), k=chance.choice((1, 1, 2, 3))):
        start_s = chance.uniform(4, 45)
        end_s = start_s + chance.choice((1, 2, 4, 6)) * segment_s * chance.uniform(0.7, 1.3)
        kbps = chance.choice((100, 250, 900))
        faults += [Fault(kind, start_s, end_s, kbps) for kind in plot]
    return Scenario(
        seed=seed,
        length_s=max(fault.end_s for fault in faults) + 18 + 7 * segment_s,
        segment_s=segment_s,
        window=chance.choice((4, 6, 6, 20)),
        heights=heights,
        pinned=chance.choice(heights) if chance.random() < 0.15 else None,
        buffer_s=chance.choice((6, 30, 30)),
        jitter_s=chance.choice((0, 0.1, 0.3)) * segment_s,
        epoch_segments=chance.choice((9, 10**6, 10**6)),
        renumbered=chance.choice((0, 0, 0, -7, 5000)),
        faults=tuple(sorted(faults, key=lambda fault: fault.start_s)),
    )
