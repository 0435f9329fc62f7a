"""Whose fault a frame is: the one table of rules, and the words that it is written in.

A receiver applies it to each frame, and a headend to the seconds that it settles later.
docs/method/attribution.md prints it.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cache


class Reception(StrEnum):
    """What the home's own input says about a frame."""

    WHOLE = "whole"
    # A loss has reached the picture, or has taken it.
    DAMAGED = "damaged"
    # Nothing has come for a second or more.
    DARK = "dark"
    # Pictures come, but nothing shows that they are this channel's.
    UNVERIFIED = "unverified"
    # The receiver has only just tuned in, or has dropped input itself.
    BUSY = "busy"


class Comparison(StrEnum):
    """How the picture on screen compares with the reference's."""

    IDENTICAL = "identical"
    # It is a copy's, and differs by no more than the copy's own noise.
    SIMILAR = "similar"
    # It differs, but was decoded from the same coded pictures.
    SAME_BITS = "same bits"
    # It differs, or never came.
    DIFFERENT = "different"
    UNCOMPARED = "uncompared"


class Condition(StrEnum):
    """What the headend's own input was like."""

    WHOLE = "whole"
    # Its packet counters broke in a way that a packager's seam explains.
    SUSPECT = "suspect"
    DAMAGED = "damaged"
    ABSENT = "absent"
    # Pictures came, but the headend had only just tuned in, dropped input itself, or was within
    # a few frames of a loss.
    UNSURE = "unsure"
    # The headend did not run, or was out of touch.
    UNKNOWN = "unknown"

    @property
    def sound(self) -> bool:
        """Whether the headend's picture can be relied on."""
        return self in _SOUND


class Origin(StrEnum):
    """Where a frame's fault arose."""

    NONE = "none"
    DELIVERY = "delivery"
    UPSTREAM = "upstream"
    PROBE = "probe"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Rule:
    """One row of the table. An empty tuple stands for any value."""

    home: tuple[Reception, ...]
    picture: tuple[Comparison, ...]
    channel: tuple[Condition, ...]
    origin: Origin
    example: str


_R, _P, _C = Reception, Comparison, Condition
_SOUND = (_C.WHOLE, _C.SUSPECT)

# The first rule that fits decides.
RULES = (
    Rule(
        (_R.DAMAGED,),
        (_P.IDENTICAL, _P.SAME_BITS, _P.UNCOMPARED),
        (_C.DAMAGED,),
        Origin.UPSTREAM,
        "Both ends received the same damage",
    ),
    Rule(
        (_R.WHOLE, _R.DAMAGED),
        (_P.SIMILAR,),
        (_C.DAMAGED,),
        Origin.UPSTREAM,
        "A copy shows the headend's damage",
    ),
    Rule((_R.DARK,), (), (_C.ABSENT,), Origin.UPSTREAM, "The encoder stopped"),
    Rule((_R.BUSY,), (), (_C.DAMAGED,), Origin.PROBE, "Even an equal picture may be damaged"),
    Rule((), (_P.IDENTICAL, _P.SIMILAR), (), Origin.NONE, "All is well"),
    Rule((_R.BUSY,), (), (), Origin.PROBE, "The receiver was short of CPU"),
    Rule(
        (_R.DARK,),
        (),
        (*_SOUND, _C.DAMAGED, _C.UNSURE),
        Origin.DELIVERY,
        "The home's line was down",
    ),
    Rule((), (_P.SAME_BITS,), _SOUND, Origin.NONE, "The two ends' decoders differ"),
    Rule((_R.DAMAGED,), (), _SOUND, Origin.DELIVERY, "The home lost packets"),
    Rule(
        (_R.WHOLE,),
        (_P.DIFFERENT,),
        (_C.WHOLE,),
        Origin.DELIVERY,
        "A remultiplexer hid a loss",
    ),
    Rule((_R.WHOLE,), (_P.UNCOMPARED,), _SOUND, Origin.NONE, "Only the link to the headend failed"),
    Rule((), (), (), Origin.UNKNOWN, "Only the headend's input failed, or the headend was down"),
)


@cache
def attribute(home: Reception, picture: Comparison, channel: Condition) -> Origin:
    """The origin that the first fitting rule gives."""
    return next(
        rule.origin
        for rule in RULES
        if home in (rule.home or (home,))
        and picture in (rule.picture or (picture,))
        and channel in (rule.channel or (channel,))
    )
