"""What matching and comparing ask about the reference. They do no I/O, and know no clock.

Each of their steps is a generator that yields a question and is sent the reply. inquiry.py puts the
questions to the headend.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from rrvq_common.media.picture import Picture
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Reception


class Sighting(NamedTuple):
    """A picture of the home's, with what matching and comparing go by.

    A picture that is not `textured`, such as a black one, may be any channel's.
    `channel_time_s` is when the headend had it, if the home's delay is known. `pts_before` are the
    timestamps of the last few pictures on screen.
    """

    picture: Picture
    digest: int
    home: Reception
    textured: bool
    channel_time_s: float | None = None
    pts_before: Sequence[int] = ()


class Fetch(NamedTuple):
    """The frames from `first` on. The reply is a Batch.

    `patient` allows for a headend that has yet to get them.
    """

    first: int
    patient: bool = True


class Batch(NamedTuple):
    """Consecutive frames. With none, `absent` says that the headend's own input is why."""

    frames: Sequence[Announced] = ()
    absent: bool = False


class Locate(NamedTuple):
    """Which frame is this picture? The reply is a Location.

    `pts` is the timestamp that the headend is expected to have for it. `patient` allows for a
    headend that has yet to get the frame.
    """

    sighting: Sighting
    pts: int | None
    not_before: int | None
    patient: bool


class Location(NamedTuple):
    """Where a picture is. Without a `frame`, `conclusive` says that the headend would have it."""

    frame: int | None = None
    ambiguous: bool = False
    conclusive: bool = False


class Guess(NamedTuple):
    """Which frames did a live headend have `back_s` before this moment, at it, and last?

    The reply is those three, by their count from the last, or None.
    """

    back_s: float


class Lineage(NamedTuple):
    """The lineage of this frame. The reply is None if the headend cannot tell."""

    frame: int


class Sample(NamedTuple):
    """How much is this picture like this frame? The reply is a Likeness."""

    sighting: Sighting
    announced: Announced


class Likeness(Enum):
    """What some blocks of a picture say about its being a frame of the reference."""

    # Some textured blocks are exactly the frame's, as none of a transcoded copy's are.
    PARTLY_EQUAL = auto()
    SIMILAR = auto()
    UNRELATED = auto()


Question = Fetch | Locate | Guess | Lineage | Sample
Result = TypeVar("Result")
Asking = Generator[Question, Any, Result]
