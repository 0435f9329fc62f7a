"""Video that FFmpeg demultiplexes."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer

from rrvq_common.decode.access_units import AccessUnit
from rrvq_common.decode.decoder import Decoder
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.transport.tap import show_unit

SMALLEST_FRAME_BYTES = 16
# FFmpeg renders any text file with a fitting name as a video of its characters.
_TEXT_FORMATS = frozenset({"tty", "bin", "xbin", "adf", "idf"})


def open_container(target: Any, name: str) -> InputContainer:
    try:
        # A playlist in a pipe could name https URLs, which FFmpeg would not verify.
        options = {"protocol_blacklist": "tls"}
        return av.open(target, "r", container_options=options, metadata_errors="replace")
    except av.FFmpegError:
        raise RrvqError(f"{name} is not a video file, or its header is broken") from None


def video_stream(container: InputContainer, name: str) -> av.VideoStream:
    """The first video stream. The others are discarded, so that a playlist's are not fetched."""
    if container.format.name in _TEXT_FORMATS:
        raise RrvqError(f"{name} is not a video file")
    for stream in container.streams.video:
        # FFmpeg lists cover art as a video stream.
        if not stream.disposition & av.stream.Disposition.attached_pic:
            if stream.codec_context is None:
                raise RrvqError(f"there is no decoder for the video in {name}")
            for other in container.streams:
                if other.index != stream.index:
                    other.discard = av.stream.Discard.all
            return stream
    raise RrvqError(f"{name} has no video stream")


def decoder_for(stream: av.VideoStream, *, motion: bool) -> Decoder:
    # With too few frames for an average, FFmpeg guesses the rate of fields.
    declared = None if stream.average_rate else stream.codec_context.framerate
    return Decoder(
        stream.codec_context,
        motion=motion,
        time_base=stream.time_base or Fraction(1, CLOCK_HZ),
        rate=declared or stream.guessed_rate or stream.average_rate,
    )


def format_of(stream: av.VideoStream) -> tuple[str, bytes]:
    """FFmpeg's name of the codec, and the container's header for it."""
    return stream.codec_context.codec.canonical_name, stream.codec_context.extradata or b""


def packets_of(container: InputContainer, stream: av.VideoStream) -> Iterator[av.Packet]:
    # PyAV ends with an IndexError if a stream has appeared since the container was opened.
    try:
        yield from (packet for packet in container.demux(stream) if packet.size)
    except IndexError:
        return


def read_container(
    container: InputContainer, name: str, *, motion: bool, strict: bool = False
) -> Generator[Picture]:
    """The pictures of a container, which is closed at the end.

    Unless `strict`, a broken one is read as far as it goes.
    """
    with container:
        stream = video_stream(container, name)
        decoder = decoder_for(stream, motion=motion)
        form, failure = format_of(stream), None
        try:
            for packet in packets_of(container, stream):
                show_unit(*form, packet)
                yield from decoder.push(AccessUnit(packet, None))
        except av.FFmpegError as error:
            failure = error
        yield from decoder.flush()
        if failure and strict:
            raise failure


def count_frames(container: InputContainer) -> int | None:
    if not container.streams.video:
        return None
    stream = container.streams.video[0]
    duration_s = (container.duration or 0) / av.time_base
    if stream.duration and stream.time_base:
        duration_s = float(stream.duration * stream.time_base)
    count = stream.frames or round(duration_s * (stream.average_rate or stream.guessed_rate or 0))
    # Time stamps that jump give a duration that the file is far too small for.
    return count if 0 < count <= (container.size or 0) // SMALLEST_FRAME_BYTES else None
