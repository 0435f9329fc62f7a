"""Decodes access units to pictures, alike on every machine, and refuses those too large."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, cast

import av
import numpy as np
from av.video.codeccontext import VideoCodecContext
from av.video.frame import PictureType

from rrvq_common.bitstream.outline import Outline, container_sets, outline
from rrvq_common.bitstream.parameters import Parameters
from rrvq_common.bitstream.presentation import Presentation, PresentationReader
from rrvq_common.decode.access_units import AccessUnit
from rrvq_common.decode.backlog import Unit
from rrvq_common.decode.codec import Codec, is_too_large, order_of
from rrvq_common.decode.durations import Durations
from rrvq_common.decode.healing import Healing
from rrvq_common.decode.skimming import Skimmed, Skimmer, current_witness
from rrvq_common.decode.trails import Trails
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import (
    Ancestry,
    CodedPicture,
    Health,
    Picture,
    Undecoded,
    read_planes,
)
from rrvq_common.media.timestamps import CLOCK_HZ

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


class _Output(NamedTuple):
    """What the decoder says of a picture, or would have."""

    order: int
    pts: int | None
    stored_duration: int | None
    width: int
    height: int
    kind: str
    key: bool
    interlaced: bool
    corrupt: bool = False


class Decoder:
    """The pictures of one stream's access units, with what their headers and ancestry tell.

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
        self._engine: Codec | Skimmer = Codec(context, motion=motion)
        self._codec = context.codec.canonical_name
        self._extradata = context.extradata
        self._ticks = time_base * CLOCK_HZ
        self._rate = rate
        self.order = 0
        self._units: dict[int, Unit] = {}
        self._presentations = PresentationReader()
        self._healing = Healing()
        self._trails = Trails(
            container_sets(CodedPicture(self._codec, 0, b"", None, (), self._extradata))
        )
        self._recovered = self._was_flagged = False
        self._bit_depth = 8
        self._durations = Durations()
        self._limit = SizeLimit(self._codec, declared_apart=bool(self._extradata))
        self._limit.declare(context.width, context.height)

    @property
    def refusal(self) -> str | None:
        """Why the latest pictures were not decoded, if for their size."""
        return self._limit.refusal

    def push(self, unit: AccessUnit) -> list[Picture]:
        """The pictures that are now due, in display order."""
        if isinstance(self._engine, Codec) and (witness := current_witness()):
            self._engine = Skimmer(self._engine, witness, list(self._units.values()))
        known, engine = self._read(unit), self._engine
        due = engine.push(known) if isinstance(engine, Skimmer) else engine.decode(unit.packet)
        pictures = self._pictures(due)
        self._limit.note_unit(*self._running.size, memoryview(unit.packet))
        return pictures

    def flush(self) -> list[Picture]:
        engine = self._engine
        due = engine.flush() if isinstance(engine, Skimmer) else engine.decode(None)
        pictures = self._pictures(due)
        self._limit.note_end()
        return pictures

    @property
    def _running(self) -> Codec:
        return self._engine.codec if isinstance(self._engine, Skimmer) else self._engine

    def _read(self, unit: AccessUnit) -> Unit:
        order, self.order, packet = self.order, self.order + 1, unit.packet
        coded = CodedPicture(
            self._codec, order, memoryview(packet), unit.gaps, unit.pes_ends, self._extradata
        )
        presentation = self._presentations.read(coded)
        outlined = outline(coded) or Outline(intra=packet.is_keyframe or not order)
        parameters, trail = self._presentations.parameters, self._trails.push(outlined)
        known = self._units[order] = Unit(coded, presentation, parameters, outlined, packet, trail)
        # An uncompressed picture is never held back, and its unit is megabytes.
        self._units.pop(order - (1 if self._codec == "rawvideo" else _UNITS_KEPT), None)
        self._note_ancestor(known, seam=unit.seam)
        packet.opaque = order
        return known

    def _note_ancestor(self, unit: Unit, *, seam: bool) -> None:
        coded = unit.coded
        self._healing.push(coded.order, unit.outline)
        if seam:
            self._healing.fault(coded.order, Health.SUSPECT)
        for at, _ in coded.gaps or ():
            # A loss at either end of a whole unit took other pictures, and spares this one.
            after = at == len(coded.data) and at in coded.pes_ends
            before = at == 0 and unit.outline.intra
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

    def _pictures(self, due: Sequence[av.VideoFrame | Skimmed]) -> list[Picture]:
        pictures = [
            self._skimmed(each) if isinstance(each, Skimmed) else self._decoded(each)
            for each in due
        ]
        if pictures:
            self._limit.note_picture()
            if isinstance(self._engine, Skimmer) and self._engine.astray:
                # What follows is no fault of the stream's.
                self._engine.astray, pictures[0] = False, replace(pictures[0], overloaded=True)
        return pictures

    def _decoded(self, frame: av.VideoFrame) -> Picture:
        planes, self._bit_depth = read_planes(frame)
        output = _Output(
            *(order_of(frame), frame.pts, frame.duration, frame.width, frame.height),
            _KINDS.get(PictureType(frame.pict_type), "I" if frame.key_frame else "P"),
            *(bool(frame.key_frame), bool(frame.interlaced_frame), self._is_corrupt(frame)),
        )
        return self._picture(output, planes, frame)

    def _skimmed(self, skimmed: Skimmed) -> Picture:
        unit, undecoded = skimmed
        _, (height, width), told = undecoded.voucher
        timing = unit.packet.pts, unit.packet.duration
        output = _Output(
            unit.coded.order, *timing, width, height, told.kind, told.key, told.interlaced
        )
        return self._picture(output, (), cast(av.VideoFrame, None), undecoded)

    def _picture(
        self,
        output: _Output,
        planes: tuple[np.ndarray, ...],
        frame: av.VideoFrame,
        undecoded: Undecoded | None = None,
    ) -> Picture:
        pts = None if output.pts is None else round(output.pts * self._ticks)
        unit = self._units.get(output.order)
        shown, parameters = unit[1:3] if unit else (Presentation(), Parameters())
        after = self._units.get(unit.coded.order + 1) if unit else None
        # An interlaced frame may have been coded as two fields, each in a unit of its own.
        following = after.coded if after and output.interlaced else None
        last = after if after and after.presentation.second_field else unit
        duration, mean_duration = self._durations.push(
            pts,
            shown,
            coded_rate=self._running.rate,
            container_rate=self._rate,
            stored=round((output.stored_duration or 0) * self._ticks),
        )
        return Picture(
            planes=planes,
            bit_depth=self._bit_depth,
            pts=pts,
            duration=duration,
            kind=output.kind,
            key=output.key,
            coded=unit.coded if unit else None,
            frame=frame,
            following=following,
            corrupt=output.corrupt,
            ancestry=self._ancestry(output, unit, following),
            crop=parameters.crop_to(output.width, output.height),
            turn=shown.turn,
            mean_duration=mean_duration,
            trail=last.trail if last else None,
            undecoded=undecoded,
        )

    def _ancestry(
        self, output: _Output, unit: Unit | None, following: CodedPicture | None
    ) -> Ancestry:
        if unit is None:
            return Ancestry(Health.UNSEEN, self.order)
        order = unit.coded.order
        if output.corrupt:
            self._healing.fault(order, Health.DAMAGED)
        least_size = _EMPTY_PICTURE_BYTES + output.width * output.height // _PIXELS_PER_EMPTY_BYTE
        return self._healing.ancestry(order, (following or unit.coded).order, least_size)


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


def _mpeg2_size(unit: memoryview) -> tuple[int, int] | None:
    if not (match := _MPEG2_SIZE.search(unit[:_HEAD_BYTES])):
        return None
    low, high = int.from_bytes(match[1]), int.from_bytes(match[2])
    return low >> 12 | (high >> 7 & 3) << 12, low & 0xFFF | (high >> 5 & 3) << 12
