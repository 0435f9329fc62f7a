"""What matching says of a picture, and of its own position in the reference."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from rrvq_common.reference.announcement import Announced


class Lock(Enum):
    """How sure the receiver is of its position in the reference."""

    SEARCHING = auto()
    # Searching too, after whole pictures that the headend does not have.
    FOREIGN = auto()
    # Without any picture: the frames that the headend has at the same time.
    GUESSED = auto()
    # At one of several equal pictures, so a jump is a correction and no loss.
    AMBIGUOUS = auto()
    # At an equal picture with the same timestamp. A still would be that under other timestamps too,
    # so it is certain only once the picture has changed in step.
    PRESUMED = auto()
    LOCKED = auto()

    @property
    def holds(self) -> bool:
        return self in (Lock.PRESUMED, Lock.LOCKED)


class Basis(Enum):
    """What a match rests on."""

    DIGEST = auto()
    # The headend has recognised the coded picture, or some of the picture's blocks.
    RECOGNISED = auto()
    TIMESTAMP = auto()
    # It was the next frame, and there is no timestamp to go by.
    ORDER = auto()
    # It was the next frame, though its timestamp says otherwise.
    NOTHING = auto()


class Match(NamedTuple):
    """A picture's frame, and the frames before it that no picture came for.

    `anew` says that it does not go on from the match before.
    """

    announced: Announced
    basis: Basis
    skipped: Sequence[Announced] = ()
    anew: bool = False


class Miss(Enum):
    """Why a picture has no frame."""

    LATE = auto()  # Its turn on screen has passed.
    UNANNOUNCED = auto()  # The headend's own input lacked it.
    NO_REFERENCE = auto()


class Outlook(NamedTuple):
    """What the reference has in store for a home that gets nothing.

    `absent` says that the headend's own input ends at or soon after the frame that is `due`.
    """

    due: Announced | None = None
    absent: bool = False
