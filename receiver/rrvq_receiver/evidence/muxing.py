"""Makes a stretch of the tape into a transport stream that stands by itself."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import groupby

import av

from rrvq_common.bitstream.syntax import extradata_offsets, unit_spans
from rrvq_common.decode.access_units import packet_of
from rrvq_common.media.picture import CodedPicture
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, SYNC_BYTE
from rrvq_receiver.evidence.tape import Piece

_START_CODE = b"\0\0\0\1"
_PAYLOAD_BYTES = PACKET_BYTES - 4
# A PES packet of video, of unstated length and without timestamps.
_BARE_PES = b"\0\0\1\xe0\0\0\x80\0\0"
# Neither reordering nor an outage within a clip makes a longer step, so that is a new clock.
_BACK_TICKS, _AHEAD_TICKS = 2 * CLOCK_HZ, 60 * CLOCK_HZ


def as_transport_stream(pieces: Sequence[Piece], frame_ticks: int) -> bytes:
    """MPEG-TS stays as it came, behind its tables. Other input is put into MPEG-TS, undecoded.

    `frame_ticks` spaces pictures that have no timestamps.
    """
    parts: list[bytes] = []
    for (is_transport, _), group in groupby(pieces, _form):
        run = list(group)
        parts += _received(run) if is_transport else _muxed(run, frame_ticks)
    return b"".join(parts)


def _form(piece: Piece) -> tuple[bool, str]:
    return piece.is_transport, "" if piece.is_transport else piece.codec


def _received(pieces: list[Piece]) -> Iterator[bytes]:
    # What came before the stream's first tables is of no use to a decoder that lacks them.
    at = next((at for at, piece in enumerate(pieces) if piece.tables), 0)
    first = pieces[at]
    yield first.tables
    # Some encoders send their sequence headers only once.
    if first.headers and first.pts is not None and first.pid is not None:
        yield from _packets_before(first.data, first.pid, _BARE_PES + first.headers)
    yield from (piece.data for piece in pieces[at:])


def _packets_before(following: bytes, pid: int, pes: bytes) -> Iterator[bytes]:
    """Packets whose continuity counters run on into those of `following`."""
    payloads = [pes[at : at + _PAYLOAD_BYTES] for at in range(0, len(pes), _PAYLOAD_BYTES)]
    for index, payload in enumerate(payloads):
        counter = (following[3] - len(payloads) + index) % 16
        head = [SYNC_BYTE, (index == 0) << 6 | pid >> 8, pid & 0xFF, 0x10 | counter]
        # Every codec here allows zero bytes before a start code.
        yield bytes(head) + payload.ljust(_PAYLOAD_BYTES, b"\0")


def _muxed(pieces: list[Piece], frame_ticks: int) -> Iterator[bytes]:
    stamps = _presentation_times(pieces, frame_ticks)
    output = io.BytesIO()
    with av.open(output, "w", format="mpegts") as container:
        stream = container.add_mux_stream(pieces[0].codec, time_base=Fraction(1, CLOCK_HZ))
        before = None
        for piece, pts, dts in zip(pieces, stamps, _decoding_times(stamps), strict=True):
            data = _with_start_codes(piece)
            if piece.extradata != before:
                data = _container_headers(piece) + piece.headers * (before is None) + data
            # A piece whose beginning was lost has no start code, without which FFmpeg refuses it.
            packet = packet_of(data if data.startswith(_START_CODE) else b"\0" + data, pts)
            packet.dts, packet.time_base, packet.stream = dts, Fraction(1, CLOCK_HZ), stream
            packet.is_keyframe = piece.extradata != before
            container.mux(packet)
            before = piece.extradata
    yield output.getvalue()


def _with_start_codes(piece: Piece) -> bytes:
    if piece.codec not in ("h264", "hevc"):
        return piece.data
    coded = CodedPicture(piece.codec, 0, piece.data, None, extradata=piece.extradata)
    # Of a unit that is all damage, only the start code is left.
    return (
        b"".join(_START_CODE + piece.data[at:end] for at, end in unit_spans(coded)) or _START_CODE
    )


def _container_headers(piece: Piece) -> bytes:
    extradata = piece.extradata or b""
    if not extradata.startswith(b"\1"):
        return extradata
    # In MP4's form, each parameter set follows two bytes of length.
    offsets = extradata_offsets(CodedPicture(piece.codec, 0, b"", None, extradata=extradata))
    return b"".join(
        _START_CODE + extradata[at : at + int.from_bytes(extradata[at - 2 : at])] for at in offsets
    )


def _presentation_times(pieces: list[Piece], frame_ticks: int) -> list[int]:
    """The pieces' own times, from the clip's start, and without steps back: a muxer takes none."""
    stamps: list[int] = []
    latest, before = 10 * CLOCK_HZ, None
    for piece in pieces:
        step = None if piece.pts is None or before is None else ticks_between(before, piece.pts)
        if step is not None and -_BACK_TICKS <= step <= _AHEAD_TICKS:
            stamps.append(stamps[-1] + step)
        else:
            stamps.append(latest + frame_ticks)
        latest, before = max(latest, stamps[-1]), piece.pts
    return stamps


def _decoding_times(stamps: list[int]) -> list[int]:
    """Times that rise, and that are never after the picture's own."""
    times, following = [], max(stamps) + 1
    for pts, usual in zip(reversed(stamps), _delayed(stamps)[::-1], strict=True):
        following = min(pts, usual, following - 1)
        times.append(following)
    return times[::-1]


def _delayed(stamps: list[int]) -> list[int]:
    """The times in order, held back by as many pictures as the stream reorders."""
    order = sorted(range(len(stamps)), key=stamps.__getitem__)
    depth = max(index - rank for rank, index in enumerate(order))
    ordered = sorted(stamps)
    lead = [2 * ordered[0] - each for each in ordered[depth:0:-1]]
    return (lead + ordered)[: len(stamps)]
