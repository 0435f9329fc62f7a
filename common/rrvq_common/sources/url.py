"""Video from a URL that FFmpeg opens: HTTP, HLS, RTSP and more."""

from __future__ import annotations

import logging
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import av
from av.container import InputContainer

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture
from rrvq_common.sources.container import count_frames, read_container
from rrvq_common.sources.files import finite_video
from rrvq_common.sources.live import Inbox, live_video
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.streamed import (
    SEGMENTED_FORMATS,
    StreamDecoder,
    queue_bytes,
    queue_packets,
)
from rrvq_common.sources.transport_stream import (
    HEAD_BYTES,
    READ_BYTES,
    is_transport,
    read_transport,
)
from rrvq_common.sources.video import Video

RETRY_S = 1.0
_TIMEOUT_S = 10
# A playlist is silent for as long as a segment lasts.
_CONTAINER_TIMEOUT_S = 30
_MAY_BE_FINITE = ("http", "https", "ftp")
_BYTE_STREAMS = (*_MAY_BE_FINITE, "tcp", "tls", "srt", "rist")
_RAW_OPTIONS = {"raw_packet_size": str(READ_BYTES), "probesize": "32"}
# Over UDP, FFmpeg would hide lost packets from us.
_CONTAINER_OPTIONS = {"rtsp_flags": "prefer_tcp", "timeout": str(_TIMEOUT_S * 10**6)}
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Connection:
    """An open URL.

    With `chunks`, the container only hands over bytes of MPEG-TS for our own demultiplexer.
    """

    container: InputContainer
    chunks: Iterator[bytes] | None
    finite: bool


def open_url(source: Source, *, motion: bool) -> Video:
    _check_protocol(source)
    first = []
    if source.scheme in _MAY_BE_FINITE and not source.live:
        try:
            connection = _connect(source)
        except av.FFmpegError as error:
            raise RrvqError(f"cannot open {source.name}: {_reason(error)}") from None
        if connection.finite:
            count = None if connection.chunks else count_frames(connection.container)
            return finite_video(_read_finite(connection, source, motion=motion), source, count)
        # The server turned out to be live, and the reader goes on with this connection.
        first.append(connection)
    decoder = partial(StreamDecoder, motion=motion, program=source.program)
    return live_video(
        source.name, partial(_read_live, first, source, motion=motion), decoder, ticks=True
    )


def _check_protocol(source: Source) -> None:
    try:
        # With no protocol allowed, FFmpeg connects to nothing, but tells if it knows this one.
        av.open(f"{source.scheme}://127.0.0.1", options={"protocol_whitelist": "none"}).close()
    except av.error.ProtocolNotFoundError:
        raise RrvqError(
            f"PyAV's FFmpeg has no {source.scheme}://. If your own ffmpeg has: "
            "ffmpeg -i URL -c copy -f mpegts - | rrvq receiver - --live"
        ) from None
    except av.FFmpegError:
        pass


def _reason(error: av.FFmpegError) -> str:
    """Why FFmpeg failed, without its full text, which holds the URL and so the password."""
    if isinstance(error, av.error.ExitError):
        return "the server does not answer"
    if isinstance(error, av.error.InvalidDataError):
        return "it is not a video"
    return error.strerror or "it failed"


def _connect(source: Source) -> _Connection:
    sized = False
    # MPEG-TS is read as raw bytes, since FFmpeg's demultiplexer gives no transport figures.
    if source.scheme in _BYTE_STREAMS:
        raw = av.open(source.location, format="data", options=_RAW_OPTIONS, timeout=_TIMEOUT_S)
        chunks = (bytes(packet) for packet in raw.demux() if packet.size)
        sized, head = (raw.size or 0) > 0, b""
        try:
            while len(head) < HEAD_BYTES and (data := next(chunks, b"")):
                if is_transport(head := head + data):
                    return _Connection(raw, chain([head], chunks), sized)
        except av.FFmpegError:
            raw.close()
            raise
        raw.close()
    container = av.open(
        source.location,
        container_options=_CONTAINER_OPTIONS if source.scheme in ("rtsp", "rtsps") else {},
        timeout=_CONTAINER_TIMEOUT_S,
        metadata_errors="replace",
    )
    segmented = container.format.name in SEGMENTED_FORMATS
    return _Connection(container, None, bool(container.duration) or (sized and not segmented))


def _read_finite(connection: _Connection, source: Source, *, motion: bool) -> Generator[Picture]:
    with connection.container as container:
        try:
            if connection.chunks:
                yield from read_transport(connection.chunks, source, motion=motion)
            else:
                yield from read_container(container, source.name, motion=motion, strict=True)
        except av.FFmpegError as error:
            log.warning("%s is read only in part: %s", source.name, _reason(error))


def _read_live(first: list[_Connection], source: Source, inbox: Inbox, *, motion: bool) -> None:
    while not inbox.closed.is_set():
        try:
            connection = first.pop() if first else _connect(source)
            with connection.container as container:
                if connection.chunks:
                    queue_bytes(connection.chunks, inbox)
                else:
                    queue_packets(container, source.name, inbox, motion=motion)
            inbox.problem = "the stream has ended; calling again"
        except av.FFmpegError as error:
            inbox.problem = f"{_reason(error)}; calling again"
        except RrvqError as error:
            inbox.problem = str(error)
        inbox.closed.wait(RETRY_S)
