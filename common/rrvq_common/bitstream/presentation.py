"""When a coded picture is shown, and for how long: order counts and repeated fields."""

from __future__ import annotations

import itertools
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from rrvq_common.bitstream.h264_sets import OrderCycle
from rrvq_common.bitstream.parameters import (
    PREFIX_SEI,
    Parameters,
    is_slice,
    nal_type,
    update_parameters,
)
from rrvq_common.bitstream.slices import MPEG2_CODECS, read_frame_and_field
from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    has_hole,
    sei_messages,
    unit_offsets,
)
from rrvq_common.media.picture import CodedPicture, Turn

FRAME_FIELDS = 2
# By pic_struct, which H.264 (table D-1) and HEVC (table D.2) share. A field picture counts as the
# frame that the decoder makes of it.
_STRUCTURE_FIELDS = {5: 3, 6: 3, 7: 4, 8: 6}
_PICTURE_TIMING = 1
_H264_IDR = 5
_HEVC_LEADING, _HEVC_RANDOM_ACCESS = range(6, 10), 16
_HEVC_RESTARTS, _HEVC_IDR = range(16, 21), (19, 20)
_MPEG2_PICTURE, _MPEG2_LAST_SLICE, _MPEG2_EXTENSION, _MPEG2_GROUP = 0, 0xAF, 0xB5, 0xB8
_MPEG2_SEQUENCE_CODING, _MPEG2_PICTURE_CODING, _MPEG2_FRAME = 1, 8, 3
_TEMPORAL_REFERENCE_BITS = 10
_HEADER_BYTES = 24
_COUNTS_KEPT = 128
# A picture is shown at most 16 frames, of two fields each, from where it is decoded.
_REORDERED_UNITS = 32
# Shared, so that runs rise across a change of decoder too.
_RUNS = itertools.count()


class Presentation(NamedTuple):
    """A picture's turn, and the fields that it lasts.

    `field` says that the unit holds only one field of a frame, as H.264's may.
    """

    turn: Turn | None = None
    fields: int = FRAME_FIELDS
    field: bool = False
    second_field: bool = False


class PresentationReader:
    """A reader of one stream's access units, in decoding order.

    `parameters` are those in force for the latest unit.
    """

    def __init__(self) -> None:
        self.parameters = Parameters()
        self._run, self._since_loss = next(_RUNS), _REORDERED_UNITS
        self._period = 0
        # What the next wrapping counter is taken to lie near.
        self._count = 0
        self._seen: deque[int] = deque(maxlen=_COUNTS_KEPT)
        self._frame_num: int | None = None
        self._progressive = False
        # The frame number and parity of the latest unit if it is a field, and of a first field.
        self._field: tuple[int, int] | None = None
        self._unpaired: tuple[int, int] | None = None

    def read(self, coded: CodedPicture) -> Presentation:
        count, fields, self._field = None, FRAME_FIELDS, None
        if coded.codec in MPEG2_CODECS:
            count, fields = self._read_mpeg2(coded)
        elif coded.codec in PREFIX_SEI:
            self.parameters = update_parameters(self.parameters, coded)
            count, fields = self._read_nal_units(coded)
        # Packet counters miss a loss of 16 packets, and most containers have none. A count
        # that comes again shows a lost restart; only a frame's two fields may share one.
        if count is not None and count != (self._seen[-1] if self._seen else None):
            if count in self._seen:
                self._note_loss()
            self._seen.append(count)
        turn = Turn(self._run, self._period, count, self._since_loss < _REORDERED_UNITS)
        self._since_loss += 1
        if coded.gaps:
            self._note_loss()
        field, first = self._field, self._unpaired
        second = bool(field and first and field[0] == first[0] and field[1] != first[1])
        self._unpaired = None if second else field
        return Presentation(turn, fields, field is not None, second)

    def _note_loss(self) -> None:
        self._run, self._since_loss, self._frame_num = next(_RUNS), 0, None
        self._seen.clear()

    def _restart(self) -> None:
        self._period, self._count = self._period + 1, 0
        self._seen.clear()

    def _unwrapped(self, value: int, bits: int) -> int:
        half = 1 << bits - 1
        return self._count + half - (self._count - value + half) % (2 * half)

    def _read_mpeg2(self, coded: CodedPicture) -> tuple[int | None, int]:
        count, fields = None, FRAME_FIELDS
        for at in unit_offsets(coded):
            code, body = coded.data[at], coded.data[at + 1 : at + 5]
            if _MPEG2_PICTURE < code <= _MPEG2_LAST_SLICE and count is not None:
                break
            if len(body) < 4 or any(at <= gap < at + 5 for gap, _ in coded.gaps or ()):
                continue
            if code == _MPEG2_GROUP:
                self._restart()
            elif code == _MPEG2_PICTURE:
                reference = int.from_bytes(body[:2]) >> 6
                count = self._count = self._unwrapped(reference, _TEMPORAL_REFERENCE_BITS)
            elif code == _MPEG2_EXTENSION and body[0] >> 4 == _MPEG2_SEQUENCE_CODING:
                self._progressive = bool(body[1] & 8)
            elif code == _MPEG2_EXTENSION and body[0] >> 4 == _MPEG2_PICTURE_CODING:
                top_first, repeats = body[3] & 0x80, body[3] & 2
                if repeats and body[2] & 3 == _MPEG2_FRAME:
                    # A progressive sequence repeats whole frames, once or twice.
                    fields = (6 if top_first else 4) if self._progressive else 3
        return count, fields

    def _read_nal_units(self, coded: CodedPicture) -> tuple[int | None, int]:
        codec, data, fields = coded.codec, coded.data, FRAME_FIELDS
        messages_at = None
        for at in unit_offsets(coded):
            if messages_at is not None:
                fields = self._fields(data[messages_at:at]) or fields
            messages_at = None
            if is_slice(codec, data[at]):
                read = self._h264_count if codec == "h264" else self._hevc_count
                # A header with a hole in it could still parse, to wrong values.
                size = min(
                    (gap - at for gap, _ in coded.gaps or () if gap >= at), default=len(data)
                )
                with suppress(BrokenHeaderError):
                    return read(BitReader(data, at, min(size, _HEADER_BYTES))), fields
                break
            if nal_type(codec, data[at]) == PREFIX_SEI[codec] and not has_hole(coded, at):
                messages_at = at + 1 + (codec == "hevc")
        return None, fields

    def _fields(self, messages: bytes | memoryview) -> int | None:
        """What the timing message in an SEI unit says, if it repeats anything."""
        h264, hevc = self.parameters.h264, self.parameters.hevc
        at = h264.structure_at if h264 else 0 if hevc and hevc.has_structure else None
        if at is None:
            return None
        for kind, message in sei_messages(messages):
            if kind == _PICTURE_TIMING:
                with suppress(BrokenHeaderError):
                    structure = BitReader.plain(message[:_HEADER_BYTES]).bits(at + 4) & 15
                    return _STRUCTURE_FIELDS.get(structure)
        return None

    def _h264_count(self, reader: BitReader) -> int | None:
        """The order count of the field that is shown first (H.264 8.2.1)."""
        if (sequence := self.parameters.h264) is None:
            return None
        first_byte = reader.bits(8)
        is_reference = bool(first_byte & 0x60)
        reader.skip_codes(3)  # address, type, picture parameter set
        frame_num, field = read_frame_and_field(reader, sequence)
        self._field = (frame_num, field) if field else None
        rise = 0 if self._frame_num is None else frame_num - self._frame_num
        if nal_type("h264", first_byte) == _H264_IDR:
            reader.unsigned()
            self._restart()
        elif rise % (1 << sequence.frame_num_bits) > 1:
            self._note_loss()
        self._frame_num = frame_num
        has_bottom = self.parameters.bottom_order and not field
        if not isinstance(cycle := sequence.order, OrderCycle):
            count = self._unwrapped(reader.bits(cycle), cycle)
            self._count = count if is_reference else self._count
            return count + min(reader.signed() if has_bottom else 0, 0)
        # Frame numbers only ever rise.
        self._count += (frame_num - self._count) % (1 << sequence.frame_num_bits)
        turns, rest = divmod(max(self._count - (not is_reference), 0), len(cycle.steps))
        count = turns * sum(cycle.steps) + sum(cycle.steps[:rest])
        count += 0 if is_reference else cycle.non_reference
        count += reader.signed() if cycle.has_deltas else 0
        to_bottom = cycle.to_bottom + (reader.signed() if cycle.has_deltas and has_bottom else 0)
        return count + (min(to_bottom, 0), 0, to_bottom)[field]

    def _hevc_count(self, reader: BitReader) -> int | None:
        """The order count (HEVC 8.3.1), from a picture's first slice."""
        sequence, picture = self.parameters.hevc, self.parameters.hevc_picture
        kind, layers = nal_type("hevc", reader.bits(8)), reader.bits(8)
        if not (sequence and picture and reader.bits(1)):
            return None
        if kind in _HEVC_RESTARTS:
            self._restart()
        if kind in _HEVC_IDR:
            return 0
        reader.bits(kind >= _HEVC_RANDOM_ACCESS)
        reader.unsigned(63)
        reader.bits(picture.extra_bits)
        reader.unsigned(2)
        reader.bits(picture.output_flag + 2 * sequence.separate_planes)
        count = self._unwrapped(reader.bits(sequence.order_count_bits), sequence.order_count_bits)
        is_reference = kind >= _HEVC_RANDOM_ACCESS or kind % 2 == 1
        if is_reference and layers & 7 == 1 and kind not in _HEVC_LEADING:
            self._count = count
        return count
