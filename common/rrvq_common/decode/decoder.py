"""Decodes access units to pictures: the same pixels on every machine, whatever was lost."""

from __future__ import annotations

from collections import deque
from fractions import Fraction

import av
from av.video.codeccontext import VideoCodecContext
from av.video.frame import PictureType

from rrvq_common.decode.access_units import AccessUnit
from rrvq_common.decode.size_limit import MAX_PIXELS, SizeLimit, is_too_large
from rrvq_common.media.picture import CLOCK_HZ, CodedPicture, Picture
from rrvq_common.media.planes import read_planes

DEFAULT_DURATION = CLOCK_HZ // 25
_SENSIBLE_DURATIONS = range(CLOCK_HZ // 300, 10 * CLOCK_HZ + 1)
# A decoder holds back at most 16 frames, of two fields each.
_UNITS_KEPT = 64
_STEPS_TRUSTED = 8
_KINDS = {PictureType.I: "I", PictureType.SI: "I", PictureType.B: "B", PictureType.BI: "B"}


class Decoder:
    """`time_base` is that of the packets; `rate` is the container's frame rate, if it has one."""

    def __init__(
        self,
        context: VideoCodecContext,
        *,
        motion: bool,
        time_base: Fraction = Fraction(1, CLOCK_HZ),
        rate: Fraction | None = None,
    ) -> None:
        # Concealed pixels depend on the threading.
        context.thread_count = 1
        context.copy_opaque = True
        context.options = {"flags": "+output_corrupt+bitexact", "idct": "simple"}
        # The decoder counts the padding of its rows too.
        context.options["max_pixels"] = str(MAX_PIXELS + MAX_PIXELS // 16)
        if motion:
            context.options["flags2"] = "+export_mvs"
            context.options["export_side_data"] = "venc_params"
        if context.name == "h264":
            # Otherwise an undeclared reordering depth is learnt by dropping pictures.
            context.options["strict"] = "strict"
        self._context = context
        self._codec = context.codec.canonical_name
        self._extradata = context.extradata
        self._ticks = time_base * CLOCK_HZ
        self._rate = rate
        self.order = 0
        self._units: dict[int, CodedPicture] = {}
        self._last_pts: int | None = None
        self._steps: deque[int] = deque(maxlen=32)
        self._limit = SizeLimit(self._codec, declared_apart=bool(self._extradata))
        self._limit.declare(context.width, context.height)

    @property
    def refusal(self) -> str | None:
        """Why the latest pictures were not decoded, if for their size."""
        return self._limit.refusal

    def push(self, unit: AccessUnit) -> list[Picture]:
        """The pictures that are now due, in display order."""
        order, self.order = self.order, self.order + 1
        self._units[order] = CodedPicture(
            self._codec, order, memoryview(unit.packet), unit.gaps, unit.pes_ends, self._extradata
        )
        self._units.pop(order - _UNITS_KEPT, None)
        unit.packet.opaque = order
        pictures = self._decode(unit.packet)
        self._limit.note_unit(self._context.width, self._context.height, memoryview(unit.packet))
        return pictures

    def flush(self) -> list[Picture]:
        pictures = self._decode(None)
        self._limit.note_end()
        return pictures

    def _decode(self, packet: av.Packet | None) -> list[Picture]:
        try:
            frames = self._context.decode(packet)
        except av.FFmpegError:
            return []
        frames = [frame for frame in frames if not is_too_large(frame.width, frame.height)]
        if frames:
            self._limit.note_picture()
        return [self._picture(frame) for frame in frames]

    def _picture(self, frame: av.VideoFrame) -> Picture:
        planes, bit_depth = read_planes(frame)
        pts = None if frame.pts is None else round(frame.pts * self._ticks)
        coded = self._units.get(frame.opaque) if isinstance(frame.opaque, int) else None
        following = self._units.get(coded.order + 1) if coded and frame.interlaced_frame else None
        return Picture(
            planes=planes,
            bit_depth=bit_depth,
            pts=pts,
            duration=self._duration(frame, pts),
            kind=_KINDS.get(PictureType(frame.pict_type), "I" if frame.key_frame else "P"),
            key=bool(frame.key_frame),
            coded=coded,
            frame=frame,
            following=following,
        )

    def _duration(self, frame: av.VideoFrame, pts: int | None) -> int:
        if pts is not None and self._last_pts is not None:
            step = pts - self._last_pts
            if step in _SENSIBLE_DURATIONS:
                self._steps.append(step)
        self._last_pts = pts
        # Lost frames only ever lengthen a step, so a short one is the likelier duration.
        step = sorted(self._steps)[len(self._steps) // 4] if self._steps else 0
        for rate in (self._rate, self._context.framerate):
            if rate and (declared := round(CLOCK_HZ / rate)) in _SENSIBLE_DURATIONS:
                # Some encoders declare a rate that their time stamps belie.
                belied = len(self._steps) >= _STEPS_TRUSTED and not 0.8 < step / declared < 1.2
                return step if belied else declared
        if step:
            return step
        duration = round((frame.duration or 0) * self._ticks)
        return duration if duration in _SENSIBLE_DURATIONS else DEFAULT_DURATION
