"""Takes the access units out of segments: MPEG-TS by our demultiplexer, others by FFmpeg's."""

from __future__ import annotations

import io
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import av
from av.container import InputContainer

from rrvq_common.decode.access_units import AccessUnit, AccessUnitCutter, packet_of
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.sources.adaptive import boxes
from rrvq_common.sources.adaptive.model import DRM_REFUSAL, Unplayable
from rrvq_common.sources.container import packets_of
from rrvq_common.sources.transport_stream import HEAD_BYTES, READ_BYTES, is_transport
from rrvq_common.transport.figures import Figures
from rrvq_common.transport.mpegts.demultiplexer import Demultiplexer
from rrvq_common.transport.mpegts.elementary import Chunk
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, STRIDES, SYNC_BYTE
from rrvq_common.transport.mpegts.tables import VideoStream

_WEBM = b"\x1a\x45\xdf\xa3"
# FFmpeg would decode the first pictures of each segment to learn what we do not ask.
_OPTIONS = {"codec_whitelist": "none"}
# How much a loss took is not known, and the tracker only asks whether it is more than a slice.
LOST_BYTES = 1 << 20


class Format(NamedTuple):
    """What a decoder is opened with: FFmpeg's name of the codec, and the container's header."""

    codec: str
    extradata: bytes = b""


class Cut(NamedTuple):
    """An access unit and its format."""

    format: Format
    unit: AccessUnit


@dataclass(frozen=True)
class Unpacked:
    """A segment's units. `short` says that its own structure shows that its end is lacking."""

    cuts: list[Cut]
    short: bool


def is_transport_segment(data: bytes) -> bool:
    """Whether this is MPEG-TS, even if it is only a table or its beginning is damaged."""
    if boxes.is_mp4(data) or data.startswith(_WEBM):
        return False
    tiny = len(data) % PACKET_BYTES == 0 and set(data[::PACKET_BYTES]) == {SYNC_BYTE}
    return tiny or is_transport(data) or is_transport(data[-HEAD_BYTES:])


def is_initialisation(data: bytes) -> bool:
    has_tracks = any(box.kind == b"moov" and box.end <= len(data) for box in boxes.boxes(data))
    return has_tracks or data.startswith(_WEBM) or is_transport_segment(data)


def ended_by_loss(cut: Cut, *, whole: bool) -> Cut:
    """The same unit with a loss after its last byte, which spares it if it is `whole`."""
    unit, end = cut.unit, cut.unit.packet.size
    if any(at == end for at, _ in unit.gaps or ()):
        return cut
    gaps, pes_ends = (*(unit.gaps or ()), (end, LOST_BYTES)), unit.pes_ends + (end,) * whole
    return cut._replace(unit=replace(unit, gaps=gaps, pes_ends=pes_ends))


class TransportRun:
    """TS segments that follow each other without a discontinuity, read as one stream.

    A unit's end shows only when the next begins, so the last one is held until then.
    Positions count on from `start_bytes`.
    """

    def __init__(self, program: int | None, start_bytes: int) -> None:
        self.demultiplexer = Demultiplexer(program)
        self._start_bytes = start_bytes
        self._stream: VideoStream | None = None
        self._cutter: AccessUnitCutter | None = None
        self.holds_unit = False

    def push(self, data: bytes) -> Unpacked:
        rest = len(data) % PACKET_BYTES
        torn = all(len(data) % each for each in STRIDES) and data[0] == data[-rest] == SYNC_BYTE
        # The next segment begins with a packet, so half of one would only cost the sync.
        view = memoryview(data)[: len(data) - rest * torn]
        cuts = []
        for at in range(0, len(view), READ_BYTES):
            cuts += self._cut(self.demultiplexer.push(view[at : at + READ_BYTES]))
        return Unpacked(cuts, short=torn)

    def release(self) -> list[Cut]:
        """The unit that is held, taken for complete."""
        self.holds_unit = False
        return self._labelled(self._cutter.flush()) if self._cutter else []

    def finish(self) -> list[Cut]:
        """The last units. One that does not visibly end may be cut short, and is suspect."""
        cuts = self._cut(self.demultiplexer.flush()) + self.release()
        if cuts and not self.demultiplexer.at_pes_end:
            cuts[-1] = cuts[-1]._replace(unit=replace(cuts[-1].unit, seam=True))
        return cuts

    def take_figures(self, position: float) -> Figures:
        return self.demultiplexer.ledger.take(position - self._start_bytes)

    def _cut(self, chunks: Iterable[Chunk]) -> list[Cut]:
        cuts = []
        for stream, run in groupby(chunks, lambda chunk: chunk.stream):
            if self._cutter is None or stream != self._stream:
                cuts += self.release()
                self._stream, self._cutter = stream, AccessUnitCutter(stream.codec)
            for chunk in run:
                cuts += self._labelled(self._cutter.push(chunk))
                self.holds_unit |= bool(chunk.data)
        return cuts

    def _labelled(self, units: list[AccessUnit]) -> list[Cut]:
        form = Format(self._stream.codec if self._stream else "")
        return [
            Cut(form, replace(unit, position=self._start_bytes + unit.position)) for unit in units
        ]


def unpack_container(initialisation: bytes, data: bytes, start_bytes: int) -> Unpacked:
    """A segment of MP4 or WebM, as far as it can be read. Positions count on from `start_bytes`."""
    joined, cuts = initialisation + data, []
    is_mp4 = not joined.startswith(_WEBM)
    if is_mp4 and boxes.is_encrypted(joined):
        raise Unplayable(DRM_REFUSAL)
    # The format is named, or a segment could pass for a playlist and have FFmpeg follow its links.
    with (
        suppress(av.FFmpegError),
        av.open(
            io.BytesIO(joined),
            "r",
            format="mov" if is_mp4 else "matroska",
            container_options=_OPTIONS,
            metadata_errors="replace",
        ) as container,
    ):
        for cut in _cuts_of(container, data if is_mp4 else b""):
            position = start_bytes + min(max(cut.unit.position - len(initialisation), 0), len(data))
            cuts.append(cut._replace(unit=replace(cut.unit, position=position)))
    return Unpacked(cuts, short=is_mp4 and boxes.is_cut_short(data))


def _cuts_of(container: InputContainer, fragments: bytes) -> Iterable[Cut]:
    stream = next((each for each in container.streams.video if each.codec_context), None)
    if stream is None or not stream.time_base:
        return
    form = Format(stream.codec_context.name, stream.codec_context.extradata or b"")
    ticks, shift = stream.time_base * CLOCK_HZ, boxes.composition_shift(fragments, stream.id)
    for read in packets_of(container, stream):
        pts = None if read.pts is None else round((read.pts - shift) * ticks)
        packet = packet_of(bytes(read), pts if abs(pts or 0) < 1 << 62 else None)
        packet.duration = min(max(round((read.duration or 0) * ticks), 0), 1 << 40)
        packet.is_keyframe = read.is_keyframe
        cut = Cut(form, AccessUnit(packet, None, position=(read.pos or 0) + read.size))
        yield ended_by_loss(cut, whole=False) if read.is_corrupt else cut
