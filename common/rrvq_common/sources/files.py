"""Video from a file on a disk, whatever its name says that it is."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from functools import partial
from typing import BinaryIO

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.sources import container, transport_stream
from rrvq_common.sources.capture.records import is_capture
from rrvq_common.sources.raw import open_content
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.transport_stream import HEAD_BYTES, is_transport
from rrvq_common.sources.udp import sdp
from rrvq_common.sources.video import Control, Video

# Nothing waits for a file, and the demultiplexer costs much the same for any number of packets.
_CHUNK_BYTES = 1 << 20


def open_file(file: BinaryIO, source: Source, path: str | None = None, *, motion: bool) -> Video:
    """The video in a seekable `file`, which it takes over.

    FFmpeg needs the `path` to find what a playlist refers to.
    """

    def open_container() -> container.InputContainer:
        file.seek(0)
        # An absolute path, so that a colon in a name is not taken for a protocol.
        return open_content(os.path.abspath(path) if path else file, source, head)

    def guess() -> Iterator[Picture]:
        """The pictures by FFmpeg, which reads streams without tables, and rarer codecs."""
        return container.read_container(open_container(), source.name, motion=motion)

    with ExitStack() as stack:
        stack.enter_context(file)
        head = file.read(sdp.LARGEST_BYTES)
        if not head:
            raise RrvqError(f"{source.name} is empty")
        if sdp.is_sdp(head):
            return _open_session(head, source, motion=motion)
        if source.live:
            raise RrvqError(f"{source.name} is a file, not live; rrvq impair can play it as if")
        frame_count = None
        if is_capture(head):
            from rrvq_common.sources.capture.reader import read_capture

            pictures = read_capture(file, source, motion=motion)
        elif is_transport(head[:HEAD_BYTES]):
            frame_count = transport_stream.count_frames(file)
            pictures = transport_stream.read_transport(
                _chunks(file, source), source, guess, motion=motion
            )
        else:
            opened = open_container()
            frame_count = container.count_frames(opened)
            pictures = container.read_container(opened, source.name, motion=motion)
        video = finite_video(pictures, source, frame_count)
        video.on_close(stack.pop_all().close)
        return video


def finite_video(
    pictures: Generator[Picture | SignalLoss],
    source: Source,
    frame_count: int | None = None,
    control: Control | None = None,
) -> Video:
    """A video that ends, with its first picture decoded so that an unusable one fails at once."""
    video = Video(pictures, live=False, frame_count=frame_count, control=control)
    if not video.has_picture():
        raise RrvqError(
            f"{source.name} has a video stream, but no picture in it can be decoded: "
            "it lacks a key frame with its headers"
        )
    return video


def _open_session(description: bytes, source: Source, *, motion: bool) -> Video:
    from rrvq_common.sources.udp.listener import open_udp

    text = sdp.decode(description)
    address, rtp_video = sdp.choose_media(text, source.name, source.flow, source.interface)
    return open_udp(source, address, rtp_video, motion=motion)


def _chunks(file: BinaryIO, source: Source) -> Iterator[bytes]:
    try:
        file.seek(0)
        yield from iter(partial(file.read, _CHUNK_BYTES), b"")
    except OSError as error:
        raise RrvqError(f"cannot read {source.name}: {error.strerror}") from None
