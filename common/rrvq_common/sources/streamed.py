"""The input of live pipes and URLs: bytes of MPEG-TS, or packets that FFmpeg has cut."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import av
from av.container import InputContainer

from rrvq_common.clock import CLOCK
from rrvq_common.decode.access_units import AccessUnit
from rrvq_common.decode.datagram_decoder import PAUSE_S
from rrvq_common.decode.decoder import Decoder
from rrvq_common.decode.payload_decoders import TransportDecoder
from rrvq_common.media.picture import Picture
from rrvq_common.sources.container import decoder_for, format_of, packets_of, video_stream
from rrvq_common.sources.live import Arrival, Inbox
from rrvq_common.transport.tap import show_unit

SEGMENTED_FORMATS = frozenset({"hls", "dash"})
_GATHER_S = 0.02
_LARGEST_STEP_S = 5.0
_HURRY_BEYOND_S, _WAIT_BEYOND_S = 30.0, 45.0


@dataclass(frozen=True, eq=False)
class Coded:
    """A packet that FFmpeg has demultiplexed, with the decoder and format of its connection."""

    decoder: Decoder
    packet: av.Packet
    format: tuple[str, bytes] = ("", b"")


class StreamDecoder:
    """The decoder of a live pipe or URL, for either kind of input."""

    held_since_s = math.inf

    def __init__(self, *, motion: bool, program: int | None) -> None:
        self._transport = TransportDecoder(motion=motion, program=program)
        self._decoder: Decoder | None = None
        self._fed_s: float | None = None

    @property
    def coded_pictures(self) -> int:
        return self._decoder.order if self._decoder else self._transport.units.count

    def push(self, payload: bytes | Coded) -> Iterator[Picture]:
        if isinstance(payload, bytes):
            self._fed_s = CLOCK.now_s()
            yield from self._transport.push(payload)
        else:
            # What an earlier connection's decoder still holds is stale by now.
            self._decoder = payload.decoder
            show_unit(*payload.format, payload.packet)
            yield from self._decoder.push(AccessUnit(payload.packet, None))

    def idle(self, now_s: float) -> Iterable[Picture]:
        if self._decoder or self._fed_s is None or now_s - self._fed_s < PAUSE_S:
            return ()
        self._fed_s = None
        return self._transport.pause()

    def flush(self) -> Iterable[Picture]:
        return self._decoder.flush() if self._decoder else self._transport.flush()

    def take_figures(self) -> Mapping[str, float]:
        return {} if self._decoder else self._transport.take_figures()

    def diagnosis(self) -> str | None:
        return None if self._decoder else self._transport.diagnosis()


def queue_bytes(chunks: Iterable[bytes], inbox: Inbox) -> None:
    for data in chunks:
        now_s = CLOCK.now_s()
        inbox.problem = None
        inbox.put(Arrival(now_s, now_s, data, len(data)))
        # A read for each datagram would cost more than decoding does.
        if inbox.closed.wait(_GATHER_S if len(data) < 1 << 13 else 0):
            return


def queue_packets(
    container: InputContainer,
    name: str,
    inbox: Inbox,
    *,
    motion: bool,
    read: Callable[[InputContainer, av.VideoStream], Iterator[av.Packet]] = packets_of,
) -> None:
    with container:
        stream = video_stream(container, name)
        decoder, form = decoder_for(stream, motion=motion), format_of(stream)
        player = _Player() if container.format.name in SEGMENTED_FORMATS else None
        if stream.codec_context.name == "rawvideo" and stream.format:
            bits = stream.format.padded_bits_per_pixel * stream.width * stream.height
            inbox.expect_uncompressed(round(bits * (stream.guessed_rate or 0)))
        for packet in read(container, stream):
            due_s = player.due_s(packet) if player else CLOCK.now_s()
            inbox.problem = None
            coded = Coded(decoder, packet, form)
            inbox.put(Arrival(due_s, due_s, coded, packet.size, paced=player is not None))
            if inbox.closed.wait(max(due_s - CLOCK.now_s() - _WAIT_BEYOND_S, 0)):
                return


class _Player:
    """A player's clock, which says when each packet of a segmented stream is due.

    Segments come in bursts, so only an empty buffer is an outage.
    """

    def __init__(self) -> None:
        self._due_s = 0.0
        self._stamp_s: float | None = None

    def due_s(self, packet: av.Packet) -> float:
        now_s, step_s = CLOCK.now_s(), 0.0
        if packet.dts is not None and packet.time_base:
            stamp_s = float(packet.dts * packet.time_base)
            if self._stamp_s is not None and 0 < stamp_s - self._stamp_s < _LARGEST_STEP_S:
                step_s = stamp_s - self._stamp_s
            self._stamp_s = stamp_s
        # The sender's clock may be faster than ours.
        speed = 1.001 if self._due_s - now_s > _HURRY_BEYOND_S else 1
        self._due_s = max(self._due_s + step_s / speed, now_s)
        return self._due_s
