"""Decodes access units to pictures, alike on every machine, and refuses those too large."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import NamedTuple

import av
from av.sidedata.sidedata import SideDataContainer
from av.video.codeccontext import VideoCodecContext
from av.video.frame import PictureType

from rrvq_common.bitstream.outline import Outline, outline
from rrvq_common.bitstream.parameters import Parameters
from rrvq_common.bitstream.presentation import Presentation, PresentationReader
from rrvq_common.decode.access_units import AccessUnit
from rrvq_common.decode.durations import Durations
from rrvq_common.decode.healing import Healing
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Ancestry, CodedPicture, Health, Picture, read_planes
from rrvq_common.media.timestamps import CLOCK_HZ

# Room for 2160p. The decoder is told too, so that it allocates no frames for a larger picture.
MAX_SIDE, MAX_PIXELS = 4096, 4096 * 2304
# Sequence parameter sets and sequence headers come before a unit's slices.
_HEAD_BYTES = 2048
_SEQUENCE_START = {
    "h264": re.compile(b"\0\0\1[\x27\x47\x67]"),
    "hevc": re.compile(b"\0\0\1\x42\x01"),
    "mpeg2video": re.compile(b"\0\0\1\xb3"),
    "mpeg4": re.compile(b"\0\0\1[\x20-\x2f]"),
}
_MPEG2_SIZE = re.compile(b"\0\0\1\xb3(...).*?\0\0\1\xb5[\x10-\x1f](..)", re.DOTALL)

# A decoder holds back at most 16 frames, of two fields each.
_UNITS_KEPT = 64
# The slices of a picture that only repeats another are this small, and alike in any channel.
_EMPTY_PICTURE_BYTES, _PIXELS_PER_EMPTY_BYTE = 40, 1024
_KINDS = {PictureType.I: "I", PictureType.SI: "I", PictureType.B: "B", PictureType.BI: "B"}


class _Unit(NamedTuple):
    coded: CodedPicture
    presentation: Presentation
    parameters: Parameters


class Decoder:
    """FFmpeg's decoder for one stream, set up to give the same pixels at both ends.

    `time_base` is that of the packets; `rate` is the container's frame rate, if it has one.
    """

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
        # Pictures come out in display order, and this leads each back to its access unit.
        context.copy_opaque = True
        # Damaged pictures are what we measure, so they must come out. MPEG-2 does not fix its IDCT
        # to the bit, so the protocol names one. Unless it may leave rows unaligned, FFmpeg crops
        # less at the left than the stream says.
        context.options = {"flags": "+output_corrupt+bitexact+unaligned", "idct": "simple"}
        # Grain that is exported is not applied. Its noise would depend on where decoding began.
        context.options["export_side_data"] = "film_grain"
        # The decoder counts the padding of its rows too.
        context.options["max_pixels"] = str(MAX_PIXELS + MAX_PIXELS // 16)
        if motion:
            # The error tracker needs the vectors, and the score needs the quantiser.
            context.options["flags2"] = "+export_mvs"
            context.options["export_side_data"] += "+venc_params"
        if context.name == "h264":
            # Otherwise an undeclared reordering depth is learnt by dropping pictures.
            context.options["strict"] = "strict"
        self._context = context
        self._codec = context.codec.canonical_name
        self._extradata = context.extradata
        self._ticks = time_base * CLOCK_HZ
        self._rate = rate
        self.order = 0
        self._units: dict[int, _Unit] = {}
        self._presentations = PresentationReader()
        self._healing = Healing()
        self._recovered = self._was_flagged = False
        self._durations = Durations()
        self._limit = SizeLimit(self._codec, declared_apart=bool(self._extradata))
        self._limit.declare(context.width, context.height)

    @property
    def refusal(self) -> str | None:
        """Why the latest pictures were not decoded, if for their size."""
        return self._limit.refusal

    def push(self, unit: AccessUnit) -> list[Picture]:
        """The pictures that are now due, in display order."""
        order, self.order = self.order, self.order + 1
        coded = CodedPicture(
            self._codec, order, memoryview(unit.packet), unit.gaps, unit.pes_ends, self._extradata
        )
        presentation = self._presentations.read(coded)
        self._units[order] = _Unit(coded, presentation, self._presentations.parameters)
        # An uncompressed picture is never held back, and its unit is megabytes.
        self._units.pop(order - (1 if self._codec == "rawvideo" else _UNITS_KEPT), None)
        self._note_ancestor(coded, unit)
        unit.packet.opaque = order
        pictures = self._decode(unit.packet)
        self._limit.note_unit(self._context.width, self._context.height, memoryview(unit.packet))
        return pictures

    def flush(self) -> list[Picture]:
        pictures = self._decode(None)
        self._limit.note_end()
        return pictures

    def _note_ancestor(self, coded: CodedPicture, unit: AccessUnit) -> None:
        known = outline(coded) or Outline(intra=unit.packet.is_keyframe or not coded.order)
        self._healing.push(coded.order, known)
        if unit.seam:
            self._healing.fault(coded.order, Health.SUSPECT)
        for at, _ in unit.gaps or ():
            # A loss at either end of a whole unit took other pictures, and spares this one.
            after = at == len(coded.data) and at in unit.pes_ends
            before = at == 0 and known.intra
            self._healing.fault(coded.order + (after - before) / 2, Health.DAMAGED)

    def _is_corrupt(self, frame: av.VideoFrame) -> bool:
        """Whether the decoder found errors in this very picture.

        FFmpeg sets the same flag on all pictures until it has recovered from tuning in, and in HEVC
        on all that follow an error, up to a random access point that may never come.
        """
        flagged, before = bool(frame.is_corrupt), self._was_flagged
        self._was_flagged = flagged
        self._recovered |= not flagged
        return flagged and self._recovered and not (before and self._codec == "hevc")

    def _decode(self, packet: av.Packet | None) -> list[Picture]:
        try:
            # Damaged input is what we are here for: a unit that cannot be decoded is a missing
            # picture.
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
        unit = self._units.get(frame.opaque) if isinstance(frame.opaque, int) else None
        coded, shown, parameters = unit or (None, Presentation(), Parameters())
        # An interlaced frame may have been coded as two fields, each in a unit of its own.
        second = self._units.get(coded.order + 1) if coded and frame.interlaced_frame else None
        following = second.coded if second else None
        corrupt, ancestry = self._is_corrupt(frame), Ancestry(Health.UNSEEN, self.order)
        if coded:
            if corrupt:
                self._healing.fault(coded.order, Health.DAMAGED)
            least_size = _EMPTY_PICTURE_BYTES + frame.width * frame.height // _PIXELS_PER_EMPTY_BYTE
            ancestry = self._healing.ancestry(coded.order, (following or coded).order, least_size)
        duration, mean_duration = self._durations.push(
            pts,
            shown,
            coded_rate=self._context.framerate,
            container_rate=self._rate,
            stored=round((frame.duration or 0) * self._ticks),
        )
        return Picture(
            planes=planes,
            bit_depth=bit_depth,
            pts=pts,
            duration=duration,
            kind=_KINDS.get(PictureType(frame.pict_type), "I" if frame.key_frame else "P"),
            key=bool(frame.key_frame),
            coded=coded,
            frame=frame,
            following=following,
            corrupt=corrupt,
            ancestry=ancestry,
            crop=parameters.crop_to(frame.width, frame.height),
            grain=_has_grain(frame),
            turn=shown.turn,
            mean_duration=mean_duration,
        )


class SizeLimit:
    """The check that refuses a stream whose pictures are too large.

    A bit error can fake a size. So one is believed only when a container declares it, when the same
    header comes twice, or when the stream ends without any other picture.
    """

    def __init__(self, codec: str, *, declared_apart: bool) -> None:
        self._codec = codec
        self._trusted = declared_apart
        self._decoded = False
        self._header = b""
        self._suspect: tuple[int, int] | None = None

    @property
    def refusal(self) -> str | None:
        if self._suspect is None:
            return None
        size = "x".join(map(str, self._suspect))
        return f"the picture is {size}, and the limit is 2160p (4096x2304 at most)"

    def declare(self, width: int, height: int) -> None:
        if is_too_large(width, height):
            self._suspect = width, height
            raise RrvqError(self.refusal)

    def note_picture(self) -> None:
        self._decoded = True

    def note_unit(self, width: int, height: int, unit: memoryview) -> None:
        """Check the picture size that the decoder reports after it was given this unit."""
        if self._codec == "mpeg2video" and not width:
            # This decoder forgets a size that it has refused.
            width, height = _mpeg2_size(unit) or self._suspect or (0, 0)
        if not is_too_large(width, height):
            self._suspect = None
            return
        pattern = _SEQUENCE_START.get(self._codec)
        match = pattern.search(unit[:_HEAD_BYTES]) if pattern else None
        header = bytes(unit[match.end() :][:_HEAD_BYTES]).split(b"\0\0\1")[0] if match else None
        again = self._suspect == (width, height) and (not pattern or header == self._header)
        self._header = header or self._header
        if again or (self._trusted and not self._decoded):
            self.declare(width, height)
        self._suspect = width, height

    def note_end(self) -> None:
        if self._suspect and not self._decoded:
            self.declare(*self._suspect)


def _has_grain(frame: av.VideoFrame) -> bool:
    # The frame's own `side_data` would tie it into a cycle, which frees its pixels late.
    return "FILM_GRAIN_PARAMS" in SideDataContainer(frame)  # type: ignore[call-arg]


def is_too_large(width: int, height: int) -> bool:
    return max(width, height) > MAX_SIDE or width * height > MAX_PIXELS


def _mpeg2_size(unit: memoryview) -> tuple[int, int] | None:
    if not (match := _MPEG2_SIZE.search(unit[:_HEAD_BYTES])):
        return None
    low, high = int.from_bytes(match[1]), int.from_bytes(match[2])
    return low >> 12 | (high >> 7 & 3) << 12, low & 0xFFF | (high >> 5 & 3) << 12
