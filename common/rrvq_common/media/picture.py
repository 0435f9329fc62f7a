"""A decoded picture, and the coded one that it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import av
import numpy as np

CLOCK_HZ = 90_000


@dataclass(frozen=True, eq=False)
class CodedPicture:
    """One access unit as it arrived.

    `order` counts access units in decoding order. `gaps` holds, for each loss that the transport
    noticed, its offset in `data` and an estimate of the bytes lost; an offset of `len(data)` is a
    loss after the last byte. It is None where the container cannot tell of losses.
    `pes_ends` are the offsets of those gaps that came just after the end of a PES packet, and so
    probably after the end of a picture. `extradata` is the container's codec header, if any.
    """

    codec: str
    order: int
    data: bytes | memoryview
    gaps: tuple[tuple[int, int], ...] | None
    pes_ends: tuple[int, ...] = ()
    extradata: bytes | None = None


@dataclass(frozen=True, eq=False)
class Picture:
    """A decoded picture.

    `planes` are Y, U and V: (rows, columns) views without padding, uint8 or uint16. `pts` and
    `duration` are in ticks of CLOCK_HZ; `pts` is as carried, so it may wrap or jump, and is None
    when it was lost. `kind` is "I", "P" or "B". For an interlaced picture, `following` is the
    next access unit in decoding order, which may hold its second field.

    `arrival_s` is the Unix time at which a live source delivered it. `overloaded` says that this
    machine itself has dropped some input since the picture before. `transport` holds the
    transport's figures for the same stretch.
    """

    planes: tuple[np.ndarray, ...]
    bit_depth: int
    pts: int | None
    duration: int
    kind: str
    key: bool
    coded: CodedPicture | None
    frame: av.VideoFrame
    following: CodedPicture | None = None
    arrival_s: float | None = None
    overloaded: bool = False
    transport: Mapping[str, float] = field(default_factory=dict)

    @property
    def shows_loss(self) -> bool:
        return self.frame.is_corrupt or bool(self.coded and self.coded.gaps)

    @property
    def luma(self) -> np.ndarray:
        return self.planes[0]


@dataclass(frozen=True)
class Silence:
    """A live source has given no picture from `since_s` to `until_s`, in Unix time."""

    since_s: float
    until_s: float
    overloaded: bool = False
    transport: Mapping[str, float] = field(default_factory=dict)
