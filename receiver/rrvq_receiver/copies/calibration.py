"""How a copy's pictures lie against the reference's, and the undoing of that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter

from rrvq_common.kernels import compiled
from rrvq_common.media.picture import Crop, Picture, eight_bit_luma, read_planes

BLACK, GREY = 16, 128
# A wider margin that the copy lacks is a black bar of the reference's, which the copy has cut off.
_WIDEST_EDGE = 16
_ONE = 1 << 12
_BAYER = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]])


class Size(NamedTuple):
    """A picture's size in pixels."""

    width: int
    height: int

    @classmethod
    def of(cls, picture: Picture) -> Size:
        return cls(picture.luma.shape[1], len(picture.luma))

    @property
    def whole(self) -> Area:
        return Area(0, 0, *self)


class Area(NamedTuple):
    """A rectangle of pixels, without its right and bottom edges."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def size(self) -> Size:
        return Size(self.right - self.left, self.bottom - self.top)


class Levels(NamedTuple):
    """A copy's luma is the reference's times `gain`, plus `offset`."""

    gain: float = 1
    offset: float = 0


UNCHANGED = Levels()
TO_FULL_RANGE = Levels(255 / 219, -BLACK * 255 / 219)
TO_LIMITED_RANGE = Levels(219 / 255, BLACK)


@dataclass(frozen=True)
class Calibration:
    """The area `crop` of a copy of `size` shows the area `place` of a `reference` of that size.

    `place` may reach beyond the reference's edges. `interlaced` is of the reference.
    """

    size: Size
    reference: Size
    crop: Area
    place: Area
    levels: Levels = UNCHANGED
    interlaced: bool = False

    def for_size(self, size: Size) -> Calibration:
        """What to presume after the copy has changed its size."""
        if size == self.size:
            return self
        scales = np.tile(np.divide(size, self.size), 2)
        return replace(
            self, size=size, crop=Area(*np.rint(scales * self.crop).astype(int).tolist())
        )

    def apply(self, picture: Picture, scaler: VideoReformatter) -> Picture:
        """The picture as the reference should have it."""
        whole = self.reference.whole
        untouched = self.place == whole and self.levels == UNCHANGED
        if untouched and self.size == self.reference and self.crop == whole:
            return picture
        frame = _cropped(picture, self.crop)
        if self.crop.size != self.place.size:
            frame = scaler.reformat(frame, *self.place.size, interpolation=Interpolation.BICUBIC)
        if not untouched:
            frame = self._placed(frame)
        return replace(picture, planes=read_planes(frame)[0], bit_depth=8, frame=frame, crop=Crop())

    def _placed(self, frame: av.VideoFrame) -> av.VideoFrame:
        placed = av.VideoFrame(*self.reference, "yuv420p")
        left, top = self.place[:2]
        for index, (source, target) in enumerate(zip(_rows(frame), _rows(placed), strict=True)):
            half = int(index > 0)
            gain, offset = UNCHANGED if half else self.levels
            addends = _addends(Levels(gain, offset), target.shape[1])
            fill = GREY if half else BLACK
            corner, edge = (left >> half, top >> half), _WIDEST_EDGE >> half
            width = frame.planes[index].width
            _paste(source, width, target, *corner, round(_ONE / gain), addends, edge, fill)
        return placed


def _addends(levels: Levels, width: int) -> np.ndarray:
    """What is added before rounding down, for 4 rows in turn: int32 (4, width).

    Where the reference's own values cannot be had back, a dither keeps the blocks' means right.
    """
    gain, offset = levels
    exact = levels == TO_FULL_RANGE or (gain == 1 and offset == round(offset))
    rounding = np.full((4, 4), 0.5) if exact else (_BAYER + 0.5) / _BAYER.size
    return np.tile(np.rint(_ONE * (rounding - offset / gain)).astype(np.int32), -(-width // 4))


def _rows(frame: av.VideoFrame) -> list[np.ndarray]:
    """The planes of an 8-bit frame, with their padding."""
    return [np.frombuffer(memoryview(p), np.uint8).reshape(p.height, -1) for p in frame.planes]


def _cropped(picture: Picture, area: Area) -> av.VideoFrame:
    """In 8-bit 4:2:0, and with no tag for its range, which the scaler would act on."""
    frame = av.VideoFrame(*area.size, "yuv420p")
    for index, (plane, target) in enumerate(zip(picture.planes, _rows(frame), strict=True)):
        down, across = (-(-a // b) for a, b in zip(picture.luma.shape, plane.shape, strict=True))
        step = 2 if index else 1
        part = plane[area.top // down :: max(1, step // down)]
        part = part[:, area.left // across :: max(1, step // across)]
        part = part[: len(target), : frame.planes[index].width]
        if part.shape != (len(target), frame.planes[index].width):
            target[:] = GREY
        target[: len(part), : part.shape[1]] = eight_bit_luma(part, picture.bit_depth)
    return frame


@compiled()
def _paste(
    source: np.ndarray,
    width: int,
    target: np.ndarray,
    left: int,
    top: int,
    factor: int,
    addends: np.ndarray,
    edge: int,
    fill: int,
) -> None:
    """A margin of up to `edge` pixels repeats the nearest ones, and a wider one is filled."""
    columns = target.shape[1]
    first, end = max(0, left), min(columns, left + width)
    for y in range(len(target)):
        out = target[y]
        below = y >= top + len(source) and len(target) - top - len(source) > edge
        if below or (y < top and top > edge):
            out[:] = fill
            continue
        line = source[min(max(y - top, 0), len(source) - 1)][first - left : end - left]
        inner, added = out[first:end], addends[y & 3][first:end]
        for x in range(len(inner)):
            value = (np.int32(line[x]) * np.int32(factor) + added[x]) >> np.int32(12)
            inner[x] = min(max(value, 0), 255)
        out[:first] = fill if left > edge else out[first]
        out[end:] = fill if left > edge else out[end - 1]
