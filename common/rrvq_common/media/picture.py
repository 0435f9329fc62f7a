"""A decoded picture, the coded one that it came from, and its planes and scaling."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cache
from typing import NamedTuple, Self

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer
from av.video.plane import VideoPlane
from av.video.reformatter import Interpolation

from rrvq_common.media.synopsis import Synopsis
from rrvq_common.media.timestamps import CLOCK_HZ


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


class Health(IntEnum):
    """What is known to have gone wrong in a picture's ancestry. The highest fault counts."""

    WHOLE = 0
    # Packet counters broke in a way that a packager's seam explains.
    SUSPECT = 1
    DAMAGED = 2
    # The ancestry reaches back to before we tuned in.
    UNSEEN = 3


class Ancestry(NamedTuple):
    """The coded pictures that a picture was decoded from: all since the last clean start.

    `age` counts those before its own. `coded_digest` is of its own slice data, and is None where
    that is too little to tell channels apart. `lineage` is the digest of them all, and is None
    without a clean start or a bitstream.
    """

    health: Health = Health.WHOLE
    age: int = 0
    coded_digest: int | None = None
    lineage: int | None = None


class Crop(NamedTuple):
    """The pixels that the stream has cut off each side of its coded pictures."""

    left: int = 0
    top: int = 0
    right: int = 0
    bottom: int = 0


class Turn(NamedTuple):
    """A picture's turn on screen, as its bitstream tells it.

    `order_count` is its picture order count or temporal reference, which starts anew with each
    `period`. A `run` is the units between two losses; later ones have higher numbers. `near_loss`
    says that a picture which belongs next to this one may have been lost.
    """

    run: int
    period: int
    order_count: int | None
    near_loss: bool


class Voucher(NamedTuple):
    """What the headend says of a picture whose coded pictures it has too. `shape` is the luma's."""

    digest: int
    shape: tuple[int, int]
    synopsis: Synopsis


class Undecoded(NamedTuple):
    """What stands in for a picture's pixels. `recall` decodes them after all, if it can."""

    voucher: Voucher
    recall: Callable[[], av.VideoFrame | None]


@dataclass(frozen=True, eq=False)
class Picture:
    """A decoded picture.

    `planes` are Y, U and V: (rows, columns) views without padding, uint8 or uint16. `pts` and
    `duration` are in ticks of CLOCK_HZ; `pts` is as carried, so it may wrap or jump, and is None
    where there is no telling. `kind` is "I", "P" or "B". For an interlaced picture, `following`
    is the next access unit in decoding order, which may hold its second field.

    `corrupt` says that the decoder found errors in it. `mean_duration` is set where repeated
    fields make the pictures around this one last unequally long.

    `arrival_s` is the steady time at which a live source delivered it. `overloaded` says that this
    machine itself has dropped some input since the picture before. `transport` holds the
    transport's figures for the same stretch.

    `trail` is the digest of its coded picture and of those just before it. A light receiver has
    pictures that are `undecoded`: these have neither `planes` nor `frame` until they are `decoded`.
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
    corrupt: bool = False
    ancestry: Ancestry = field(default_factory=Ancestry)
    arrival_s: float | None = None
    overloaded: bool = False
    transport: Mapping[str, float] = field(default_factory=dict)
    crop: Crop = field(default_factory=Crop)
    turn: Turn | None = None
    mean_duration: int | None = None
    trail: int | None = None
    undecoded: Undecoded | None = None

    @property
    def usual_duration(self) -> int:
        """How long a frame near this one lasts, when nothing else is known of it."""
        return self.mean_duration or self.duration

    @property
    def grain(self) -> bool:
        """Whether the stream asks for film grain, which the planes are without."""
        return isinstance(self.frame, av.VideoFrame) and "FILM_GRAIN_PARAMS" in side_data(
            self.frame
        )

    @property
    def shows_loss(self) -> bool:
        return self.corrupt or bool(self.coded and self.coded.gaps)

    @property
    def luma(self) -> np.ndarray:
        return self.decoded().planes[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The luma's rows and columns, which takes no decoding."""
        return self.undecoded.voucher.shape if self.undecoded else self.planes[0].shape

    def changed(self, **fields: object) -> Self:
        """As `dataclasses.replace`, in a fraction of the time. Each picture needs it thrice."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **fields)
        return other

    def decoded(self) -> Picture:
        """The same with its pixels, which may take decoding from the last clean start."""
        if self.undecoded is None:
            return self
        frame = self.undecoded.recall() or black_picture(*self.shape[::-1]).frame
        planes, bit_depth = read_planes(frame)
        return replace(self, planes=planes, bit_depth=bit_depth, frame=frame, undecoded=None)


@dataclass(frozen=True)
class SignalLoss:
    """A source has given no picture from `since_s` to `until_s`, on the clock of its arrivals.

    `overloaded` says that this machine is why, since the event before. `receiving` says that coded
    pictures do come, though none of them decodes.
    """

    since_s: float
    until_s: float
    overloaded: bool = False
    transport: Mapping[str, float] = field(default_factory=dict)
    receiving: bool = False


_PLANAR_YUV = re.compile(r"yuv[ja]?4[0-4][0-4]p(?:(9|10|12|14|16)le)?")
# Both ends must get the same pixels, whatever their processors.
_EXACT = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.BITEXACT


def side_data(frame: av.VideoFrame) -> SideDataContainer:
    """The frame's own `side_data` would tie it into a cycle, which frees its pixels late."""
    return SideDataContainer(frame)  # type: ignore[call-arg]


def read_planes(frame: av.VideoFrame) -> tuple[tuple[np.ndarray, ...], int]:
    """Y, U and V as read-only (rows, columns) views, and their bit depth."""
    name, bit_depth = _planar_format(given := frame.format.name)
    if name != given:
        frame = frame.reformat(format=name, interpolation=_EXACT)
    dtype = np.dtype(np.uint8 if bit_depth == 8 else "<u2")
    return tuple(_view(plane, dtype) for plane in frame.planes[:3]), bit_depth


@cache
def _planar_format(name: str) -> tuple[str, int]:
    """The planar YUV format that holds a format's pixels, and its bit depth."""
    if match := _PLANAR_YUV.fullmatch(name):
        return name, int(match[1] or 8)
    source = av.VideoFormat(name, 16, 16)
    if len(source.components) < 3 and not source.has_palette:
        sampling = "420"
    else:
        chroma = source.chroma_width(16), source.chroma_height(16)
        sampling = {(8, 8): "420", (8, 16): "422"}.get(chroma, "444")
    bits = max(component.bits for component in source.components)
    if bits <= 8:
        return f"yuv{sampling}p", 8
    bit_depth = bits if bits in (10, 12) else 16
    return f"yuv{sampling}p{bit_depth}le", bit_depth


def _view(plane: VideoPlane, dtype: np.dtype) -> np.ndarray:
    rows = np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)
    # The decoder still predicts from these pixels.
    rows.flags.writeable = False
    return rows[:: -1 if plane.line_size < 0 else 1, : plane.width]


def eight_bit_luma(luma: np.ndarray, bit_depth: int) -> np.ndarray:
    return luma if bit_depth == 8 else (luma >> (bit_depth - 8)).astype(np.uint8)


def scaled(picture: Picture, width: int, height: int, pixel_format: str | None = None) -> Picture:
    picture = picture.decoded()
    frame = picture.frame.reformat(width, height, pixel_format)
    planes, bit_depth = read_planes(frame)
    return replace(picture, planes=planes, bit_depth=bit_depth, frame=frame, crop=Crop())


def black_picture(width: int, height: int) -> Picture:
    """What a screen shows before it has had any signal."""
    frame = av.VideoFrame(width, height, "yuv420p")
    for plane, level in zip(frame.planes, (16, 128, 128), strict=True):
        plane.update(bytes([level]) * plane.buffer_size)
    return Picture(
        *read_planes(frame), None, CLOCK_HZ // 25, "I", key=False, coded=None, frame=frame
    )
