"""Pictures that were on screen, held until their results tell which of them was the worst."""

from __future__ import annotations

import io
from collections import deque
from dataclasses import dataclass

import av
from av.video.reformatter import VideoReformatter
from PIL import Image

from rrvq_common.results.origin import Origin, Reception
from rrvq_receiver.frames import Slot

SIDE_PIXELS, QUALITY = 640, 80
# Results come up to 200 frames after their pictures. Those beyond this room wait as JPEGs.
_ROOM_BYTES = 24_000_000
_MOST_PICTURES = 600


@dataclass(eq=False)
class _Held:
    """One picture, which a freeze shows for many frames."""

    content: av.VideoFrame | bytes
    size: int


class Screens:
    """The pictures that may be at fault, by their time on screen, in bounded memory."""

    def __init__(self, side_pixels: int = SIDE_PIXELS, room_bytes: int = _ROOM_BYTES) -> None:
        self._side_pixels, self._room_bytes = side_pixels, room_bytes
        self._scaler = VideoReformatter()
        self._shown: deque[tuple[float, _Held]] = deque(maxlen=_MOST_PICTURES)
        self._uncompressed: deque[_Held] = deque()

    def show(self, slot: Slot) -> None:
        # A light run has no pixels of a frame that is the headend's own, even if that is a still.
        if slot.picture.undecoded or not _is_suspect(slot):
            return
        frame = seen_frame(slot)
        if not (self._uncompressed and self._uncompressed[-1].content is frame):
            self._uncompressed.append(_Held(frame, sum(p.buffer_size for p in frame.planes)))
        self._shown.append((slot.time_s, self._uncompressed[-1]))
        while sum(held.size for held in self._uncompressed) > self._room_bytes:
            if len(self._uncompressed) == 1:
                break
            self._compress(self._uncompressed.popleft())

    def jpeg(self, time_s: float) -> bytes | None:
        """The picture of the frame that began at this time, unless nothing seemed wrong with it."""
        held = next((held for at_s, held in self._shown if at_s == time_s), None)
        return self._compress(held) if held else None

    def forget_until(self, time_s: float) -> None:
        while self._shown and self._shown[0][0] <= time_s:
            self._shown.popleft()
        needed = {id(held) for _, held in self._shown}
        self._uncompressed = deque(held for held in self._uncompressed if id(held) in needed)

    def _compress(self, held: _Held) -> bytes:
        if not isinstance(held.content, bytes):
            held.content = as_jpeg(held.content, self._side_pixels, self._scaler)
        return held.content


def seen_frame(slot: Slot) -> av.VideoFrame:
    """The viewer saw a copy as it was before calibration."""
    return (slot.copy.received if slot.copy else slot.picture).frame


def as_jpeg(frame: av.VideoFrame, side_pixels: int, scaler: VideoReformatter) -> bytes:
    scale = max(1, max(frame.width, frame.height) / side_pixels)
    width, height = (max(1, round(side / scale)) for side in (frame.width, frame.height))
    small = scaler.reformat(frame, width, height, "rgb24", interpolation="AREA", threads=1)
    data = io.BytesIO()
    Image.fromarray(small.to_ndarray()).save(data, "JPEG", quality=QUALITY)
    return data.getvalue()


def _is_suspect(slot: Slot) -> bool:
    match = slot.match
    faulty = match.home in (Reception.DAMAGED, Reception.DARK) or match.origin is Origin.UPSTREAM
    return faulty or match.differs or not match.fresh
