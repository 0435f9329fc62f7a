"""What a seed stands for: an encoder, a home, and the faults that strike them."""

from __future__ import annotations

import random
from dataclasses import dataclass
from enum import StrEnum


class Structure(StrEnum):
    """How the encoder lets a decoder start."""

    CLOSED_GOP = "closed GOPs"
    OPEN_GOP = "open GOPs"
    NO_IDR = "I pictures without IDR"
    REFRESH = "intra refresh"


class Content(StrEnum):
    MOVING = "moving"
    # Some stretches are still or black.
    STILLS = "stills"
    LOOP = "a loop"


class Kind(StrEnum):
    """The kinds of fault."""

    UPSTREAM_LOSS = "upstream loss"
    DEAD_AIR = "dead air"
    SPLICE = "splice"
    HEADEND_LOSS = "loss at the headend"
    HEADEND_OUTAGE = "outage at the headend"
    HEADEND_RESTART = "restart of the headend"
    HOME_LOSS = "loss at home"
    HIDDEN_LOSS = "loss at home that no counter shows"
    HOME_OUTAGE = "outage at home"
    LINK_DOWN = "link to the headend down"
    RECEIVER_RESTART = "restart of the receiver"
    CLOCK_STEP = "step of the home's clock"
    SUSPENSION = "receiver suspended"
    OVERFLOW = "receiver drops input"


# Faults that come together, with their weights. The first pair is a dead line.
_PLOTS: dict[tuple[Kind, ...], int] = {
    (Kind.HOME_OUTAGE, Kind.LINK_DOWN): 2,
    (Kind.HOME_LOSS, Kind.LINK_DOWN): 2,
    (Kind.DEAD_AIR, Kind.LINK_DOWN): 1,
    (Kind.SUSPENSION, Kind.OVERFLOW): 1,
    **{(kind,): 2 for kind in Kind if kind is not Kind.OVERFLOW},
}
_AT_A_MOMENT = (Kind.SPLICE, Kind.CLOCK_STEP)


@dataclass(frozen=True)
class Fault:
    """It strikes what the encoder sent from `start_s` to `end_s`, whenever that reaches an end.

    `amount` is the share of the pictures that a loss hits, or the seconds of a clock's step.
    """

    kind: Kind
    start_s: float
    end_s: float
    amount: float

    def __str__(self) -> str:
        return f"{self.kind} from {self.start_s:.2f} to {self.end_s:.2f} s ({self.amount:g})"


@dataclass(frozen=True)
class Scenario:
    """One run. The home sees each frame `delay_s` later than the headend does.

    Its timestamps are `pts_shift` later. In a home `on_another_processor`, damaged pictures
    decode differently. With `seams`, the packager restarts its counters with each GOP. A `light`
    home decodes only where it must.
    """

    seed: int
    length_s: int
    fps: int
    structure: Structure
    gop: int
    b_frames: int
    content: Content
    seams: bool
    first_pts: int
    jitter_s: float
    delay_s: float
    pts_shift: int
    on_another_processor: bool
    clock_error_s: float
    headend_start_s: float
    receiver_start_s: float
    faults: tuple[Fault, ...]
    light: bool = False

    def of(self, *kinds: Kind) -> list[Fault]:
        return [fault for fault in self.faults if fault.kind in kinds]

    @property
    def healing_s(self) -> float:
        """The longest that damage can last: to the next start, and through a refresh from there."""
        return (self.gop * (2 if self.structure is Structure.REFRESH else 1) + 3) / self.fps

    def __str__(self) -> str:
        settings = ", ".join(
            f"{key}={value}" for key, value in vars(self).items() if key != "faults"
        )
        return "\n".join([settings, *(f"  {fault}" for fault in self.faults)])


def draw(seed: int) -> Scenario:
    chance = random.Random(seed)
    # Low rates make long runs cheap, and are the harder case for limits that count frames.
    fps = chance.choice((10, 10, 10, 10, 15, 25))
    structure, content = chance.choice(list(Structure)), chance.choice([*Content, Content.MOVING])
    b_frames = chance.choice((0, 2, 3) if structure is Structure.OPEN_GOP else (0, 0, 1, 2))
    gop_s = chance.choice((1, 2) if structure is Structure.REFRESH else (0.5, 1, 1, 2, 6))
    faults: list[Fault] = []
    at_s = chance.choice((2, 15, 15, 15, 20)) + chance.random()
    for plot in chance.choices(list(_PLOTS), list(_PLOTS.values()), k=chance.randint(1, 4)):
        length_s = chance.choice((0.3, 1.2, 3, 6, 12, 18)) * chance.uniform(0.8, 1.2)
        for kind in plot:
            amount = chance.choice((0.03, 0.2, 0.6))
            if kind is Kind.CLOCK_STEP:
                amount = chance.choice((-3600, -7, -1.5, 1.5, 7, 86_400))
            faults.append(Fault(kind, at_s, at_s + length_s * (kind not in _AT_A_MOMENT), amount))
        # Most faults overlap the one before, or its healing.
        at_s += length_s * chance.uniform(0, 1.5) + chance.choice((0, 0, 2, 8))
    return Scenario(
        seed=seed,
        length_s=round(max(fault.end_s for fault in faults) + 2 * gop_s + 20),
        fps=fps,
        structure=structure,
        gop=(b_frames + 1) * max(2, round(gop_s * fps / (b_frames + 1))),
        b_frames=b_frames,
        content=content,
        seams=chance.random() < 0.2,
        # Half of the runs begin shortly before the timestamps wrap.
        first_pts=chance.choice((126_000, 2**33 - chance.randrange(40 * 90_000))),
        jitter_s=chance.choice((0, 0.1, 0.3)),
        delay_s=chance.choice((0, 0, 0, 0.3, 0.3, 2, 2, 6, -1, -3, -8, 20, 55)),
        # In a loop, only the timestamps can tell how far behind a home is.
        pts_shift=0
        if content is Content.LOOP
        else chance.choice((*[0] * 6, 126_000, 1_234_567_890)),
        on_another_processor=chance.random() < 0.3,
        clock_error_s=chance.choice((0, 0, 0.4, -5, 3600)),
        headend_start_s=chance.choice((-2, -2, chance.uniform(0, 6))),
        receiver_start_s=chance.choice((-2, chance.uniform(0, 6), chance.uniform(0, 6))),
        faults=tuple(faults),
    )
