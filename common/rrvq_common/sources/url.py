"""Video from a URL: HTTP, HLS and DASH, and RTSP and the other protocols of FFmpeg."""

from __future__ import annotations

import errno
import logging
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import chain

import av
from av.container import InputContainer

from rrvq_common.clock import CLOCK
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.sources.adaptive.loader import WebLoader, rest_of_playlist
from rrvq_common.sources.adaptive.model import Unplayable
from rrvq_common.sources.adaptive.pacing import UrlDecoder, follow
from rrvq_common.sources.adaptive.presentation import Presentation, client_for, is_adaptive
from rrvq_common.sources.adaptive.presented import Presented, is_named_as_adaptive
from rrvq_common.sources.adaptive.single import read_finite
from rrvq_common.sources.container import count_frames, read_container
from rrvq_common.sources.files import finite_video
from rrvq_common.sources.live import Inbox, live_video
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.streamed import (
    SEGMENTED_FORMATS,
    queue_bytes,
    queue_packets,
)
from rrvq_common.sources.transport_stream import (
    HEAD_BYTES,
    READ_BYTES,
    is_transport,
    read_transport,
)
from rrvq_common.sources.trust import Trust, Untrusted
from rrvq_common.sources.video import Video
from rrvq_common.sources.web import STREAM_TIMEOUT_S, TIMEOUT_S, WebFile
from rrvq_common.sources.web_client import WEB_SCHEMES, WebError
from rrvq_common.sources.web_container import WebContainer

RETRY_S = 1.0
_MAY_BE_FINITE = (*WEB_SCHEMES, "ftp")
_BYTE_STREAMS = ("ftp", "tcp", "tls", "rist")
_RAW_OPTIONS = {"raw_packet_size": str(READ_BYTES), "probesize": "32"}
# Over UDP, FFmpeg would hide lost packets from us.
_CONTAINER_OPTIONS = {"rtsp_flags": "prefer_tcp", "timeout": str(STREAM_TIMEOUT_S * 10**6)}
_Content = Iterator[bytes] | InputContainer | Presentation
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Connection:
    """An open URL: bytes of MPEG-TS for our own demultiplexer, another container, or segments.

    It is to be read within `resources`, which close it and raise what failed beneath FFmpeg.
    """

    content: _Content
    finite: bool
    resources: ExitStack


def open_url(source: Source, *, motion: bool, whole: bool = False) -> Video | Presented:
    """With `whole`, HLS and DASH are left to the caller, with all their renditions."""
    _check_protocol(source)
    trust = Trust(source.ca, insecure=source.insecure)
    if source.ca:
        # An unusable file is an error now, and not at each call.
        _ = trust.context
    if whole and source.live and source.scheme in WEB_SCHEMES and is_named_as_adaptive(source):
        return Presented(source, None, live=True)
    first = []
    if source.scheme in _MAY_BE_FINITE and not source.live:
        try:
            connection = _connect(source, trust)
        except (av.FFmpegError, WebError, Untrusted, Unplayable) as error:
            raise RrvqError(f"cannot open {source.name}: {_reason(error)}") from None
        if whole and isinstance(connection.content, Presentation):
            return Presented(source, connection.content, live=not connection.finite)
        if connection.finite:
            content = connection.content
            count = count_frames(content) if isinstance(content, InputContainer) else None
            return finite_video(_read_finite(connection, source, motion=motion), source, count)
        # The server turned out to be live, and the reader goes on with this connection.
        first.append(connection)
    decoder = partial(UrlDecoder, motion=motion, program=source.program)
    return live_video(
        source.name, partial(_read_live, first, source, trust, motion=motion), decoder, ticks=True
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


def _reason(error: av.FFmpegError | RrvqError) -> str:
    """Why it failed, without FFmpeg's full text, which holds the URL and so the password."""
    if isinstance(error, RrvqError):
        return str(error)
    if isinstance(error, av.error.ExitError):
        return "the server does not answer"
    if isinstance(error, av.error.InvalidDataError):
        return "it is not a video"
    return error.strerror or "it failed"


def _connect(source: Source, trust: Trust) -> _Connection:
    with ExitStack() as stack:
        try:
            opener = _open_web if source.scheme in WEB_SCHEMES else _open_by_ffmpeg
            content, finite = opener(source, trust, stack)
        except av.FFmpegError as error:
            if error.errno == errno.EIO and (refusal := trust.refusal_of(source.location)):
                raise refusal from None
            raise
        if isinstance(content, InputContainer):
            segmented = content.format.name in SEGMENTED_FORMATS
            finite = bool(content.duration) or (finite and not segmented)
        return _Connection(content, finite, stack.pop_all())


def _open_web(source: Source, _: Trust, stack: ExitStack) -> tuple[_Content, bool]:
    """The URL's content, and whether it has an end."""
    client = stack.enter_context(closing(client_for(source)))
    file = WebFile(client, source.location, timeout_s=STREAM_TIMEOUT_S)
    chunks = iter(partial(stack.enter_context(closing(file)).read, READ_BYTES), b"")
    if is_transport(head := _head(chunks)):
        return chain([head], chunks), bool(file.size)
    if is_adaptive(head):
        loader = WebLoader(client, CLOCK.now_s)
        stack.callback(loader.close)
        presentation = Presentation(source.location, rest_of_playlist(file, head), loader)
        presentation.prefer(source.rendition)
        return presentation, not presentation.live
    file.close()
    web = WebContainer(stack.enter_context(closing(WebFile(client, source.location))))
    container = web.open()
    stack.enter_context(web.raising())
    return stack.enter_context(container), bool(file.size)


def _open_by_ffmpeg(source: Source, trust: Trust, stack: ExitStack) -> tuple[_Content, bool]:
    """The URL's content, and whether it has a length."""
    sized, options = False, trust.ffmpeg_options(source.scheme)
    if source.scheme in _BYTE_STREAMS:
        raw = av.open(
            source.location, format="data", options=_RAW_OPTIONS | options, timeout=STREAM_TIMEOUT_S
        )
        chunks = (bytes(packet) for packet in stack.enter_context(raw).demux() if packet.size)
        sized = (raw.size or 0) > 0
        if is_transport(head := _head(chunks)):
            return chain([head], chunks), sized
        raw.close()
    if source.scheme in ("rtsp", "rtsps"):
        options |= _CONTAINER_OPTIONS
    container = av.open(
        source.location,
        container_options=options,
        timeout=TIMEOUT_S,
        metadata_errors="replace",
    )
    return stack.enter_context(container), sized


def _head(chunks: Iterator[bytes]) -> bytes:
    """Enough to tell MPEG-TS, which we read ourselves: FFmpeg gives no transport figures."""
    head = b""
    while len(head) < HEAD_BYTES and not is_transport(head) and (data := next(chunks, b"")):
        head += data
    return head


def _read_finite(
    connection: _Connection, source: Source, *, motion: bool
) -> Generator[Picture | SignalLoss]:
    try:
        with connection.resources:
            if isinstance(content := connection.content, InputContainer):
                yield from read_container(content, source.name, motion=motion, strict=True)
            elif isinstance(content, Presentation):
                yield from read_finite(content, source, motion=motion)
            else:
                yield from read_transport(content, source, motion=motion)
    except (av.FFmpegError, WebError) as error:
        log.warning("%s is read only in part: %s", source.name, _reason(error))


def _read_live(
    first: list[_Connection], source: Source, trust: Trust, inbox: Inbox, *, motion: bool
) -> None:
    starting, was_live = not first, False
    while not inbox.closed.is_set():
        try:
            connection = first.pop() if first else _connect(source, trust)
            starting = False
            with connection.resources:
                if isinstance(content := connection.content, InputContainer):
                    queue_packets(content, source.name, inbox, motion=motion)
                elif isinstance(content, Presentation):
                    # What a channel leaves behind when it ends is not to be played as if new.
                    if content.live or not was_live:
                        was_live = content.live
                        follow(content, inbox)
                else:
                    queue_bytes(content, inbox)
            inbox.problem = "the stream has ended; calling again"
        except (av.FFmpegError, WebError) as error:
            inbox.problem = f"{_reason(error)}; calling again"
        except RrvqError as error:
            # At the start this is our own setting's fault, and must not be stored as an outage.
            if starting and isinstance(error, Untrusted | Unplayable):
                raise RrvqError(f"cannot open {source.name}: {error}") from None
            inbox.problem = str(error)
        starting = False
        inbox.closed.wait(RETRY_S)
