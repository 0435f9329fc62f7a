"""How a channel's reduced reference is made: all that a receiver has to learn from its headend."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import xxhash

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture
from rrvq_common.reference.projections import project
from rrvq_common.v1 import reference_pb2 as pb

BLOCK_SIDES = (16, 32)
PAPER_PROJECTIONS = range(1, 9)
DEFAULT_BLOCK = 32
# All that one pass gives. A receiver fetches only as many of them as a frame needs.
DEFAULT_PROJECTIONS = 16


class Profile(StrEnum):
    """The coding method: ours, or the published one."""

    DEFAULT = "default"
    PAPER = "paper"


_FROM_WIRE = {
    pb.PROFILE_DEFAULT: Profile.DEFAULT,
    pb.PROFILE_DEFAULT_16: Profile.DEFAULT,
    pb.PROFILE_PAPER: Profile.PAPER,
}


@dataclass(frozen=True)
class Scheme:
    """A channel's profile, seed, block side in pixels, and number of projections of each block."""

    profile: Profile
    seed: int
    block: int = DEFAULT_BLOCK
    projections: int = 4

    def __post_init__(self) -> None:
        if self.block not in BLOCK_SIDES:
            raise RrvqError(f"blocks have a side of 16 or 32 pixels, not {self.block}")
        if self.profile is Profile.DEFAULT:
            if self.projections != DEFAULT_PROJECTIONS:
                raise RrvqError("only the paper profile has a choice of projections")
        elif self.projections not in PAPER_PROJECTIONS:
            raise RrvqError(f"a block has 1 to 8 projections, not {self.projections}")

    @classmethod
    def for_channel(
        cls, name: str, profile: str, block: int | None = None, projections: int | None = None
    ) -> Scheme:
        """The scheme of a channel, from the command line's choices.

        The seed follows from the name, so that a measurement can be repeated to the bit.
        """
        if profile not in list(Profile):
            raise RrvqError(f"there is no profile {profile!r}, only {' and '.join(Profile)}")
        seed = xxhash.xxh3_64_intdigest(name.encode())
        usual = DEFAULT_PROJECTIONS if profile == Profile.DEFAULT else 4
        block = DEFAULT_BLOCK if block is None else block
        return cls(Profile(profile), seed, block, projections or usual)

    @classmethod
    def from_message(cls, message: pb.Description) -> Scheme:
        if profile := _FROM_WIRE.get(message.profile):
            return cls(profile, message.seed, message.block, message.projections)
        raise RrvqError("the headend uses a profile that this receiver does not know: upgrade it")

    def to_message(self) -> pb.Description:
        default = pb.PROFILE_DEFAULT if self.block == DEFAULT_BLOCK else pb.PROFILE_DEFAULT_16
        return pb.Description(
            profile=pb.PROFILE_PAPER if self.profile is Profile.PAPER else default,
            seed=self.seed,
            block=self.block,
            projections=self.projections,
        )

    def project(self, picture: Picture, frame: int) -> np.ndarray:
        """A picture's projections: uint16 (projections, blocks)."""
        return project(
            picture.luma, picture.bit_depth, self.seed, frame, self.block, self.projections
        )
