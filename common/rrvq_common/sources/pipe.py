"""Video from standard input, a named pipe, or a device that reads as one."""

from __future__ import annotations

import fcntl
import os
import select
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial

import av

from rrvq_common.errors import RrvqError
from rrvq_common.sources.capture.records import is_capture
from rrvq_common.sources.container import read_container
from rrvq_common.sources.files import finite_video, open_file
from rrvq_common.sources.live import TICK_S, Inbox, live_video
from rrvq_common.sources.raw import Y4M_START, is_raw, open_content, raw_form
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.streamed import StreamDecoder, queue_bytes, queue_packets
from rrvq_common.sources.transport_stream import (
    HEAD_BYTES,
    READ_BYTES,
    is_transport,
    read_transport,
)
from rrvq_common.sources.udp.sdp import is_sdp
from rrvq_common.sources.video import Control, Video

# The most that Linux gives any user. With its usual 64 KiB, a 1080p picture would take 48 reads,
# and each waits its turn for the interpreter.
_PIPE_BYTES = 1 << 20


class _Pipe:
    """A pipe that reads as a file does, but ends as soon as `stopped()`."""

    def __init__(self, source: Source, stopped: Callable[[], bool]) -> None:
        self._stopped = stopped
        # Opening a named pipe would otherwise wait for its writer.
        flags = os.O_RDONLY | (os.O_NONBLOCK if source.live else 0)
        self._number = os.dup(0) if source.is_standard_input else os.open(source.location, flags)
        with suppress(OSError, AttributeError):
            fcntl.fcntl(self._number, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._readable = select.poll()
        self._readable.register(self._number, select.POLLIN)
        self._head = b""

    def peek(self) -> bytes:
        while len(self._head) < HEAD_BYTES and not _is_recognised(self._head):
            if not (data := self._read(HEAD_BYTES)):
                break
            self._head += data
        return self._head

    def read(self, size: int = READ_BYTES) -> bytes:
        data, self._head = self._head[:size], self._head[size:]
        return data or self._read(size)

    def chunks(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def close(self) -> None:
        os.close(self._number)

    def _read(self, size: int) -> bytes:
        while not self._stopped():
            if self._readable.poll(1000 * TICK_S):
                return os.read(self._number, size)
        return b""


def _is_recognised(head: bytes) -> bool:
    return head.startswith(Y4M_START) or is_transport(head)


def open_pipe(source: Source, *, motion: bool) -> Video:
    if source.is_standard_input and os.isatty(0):
        raise RrvqError("standard input is a terminal: pipe a stream into it")
    if is_raw(source, b""):
        # A mistake in the description is told now, and not when a writer comes.
        raw_form(source)
    if source.live:
        decoder = partial(StreamDecoder, motion=motion, program=source.program)
        return live_video(
            source.name, partial(_read_live, source, motion=motion), decoder, ticks=True
        )
    control = Control()
    with ExitStack() as stack:
        pipe = stack.enter_context(closing(_Pipe(source, lambda: control.stopped)))
        head = pipe.peek()
        if _needs_seeking(head):
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, copy)
            copy.seek(0)
            video = open_file(copy, source, motion=motion)
        elif is_transport(head):
            pictures = read_transport(pipe.chunks(), source, motion=motion)
            video = finite_video(pictures, source, control=control)
        else:
            pictures = read_container(open_content(pipe, source, head), source.name, motion=motion)
            video = finite_video(pictures, source, control=control)
        video.on_close(stack.pop_all().close)
        return video


def _needs_seeking(head: bytes) -> bool:
    # An MP4 file may have its index last, and a capture is read twice.
    index_at_end = head[4:8] == b"ftyp" and b"moov" not in head
    return not head or index_at_end or is_capture(head) or is_sdp(head)


def _read_live(source: Source, inbox: Inbox, *, motion: bool) -> None:
    """Read a live pipe into the inbox. When a named pipe ends, wait for its next writer."""
    while not inbox.closed.is_set():
        try:
            with closing(_Pipe(source, inbox.closed.is_set)) as pipe:
                head = pipe.peek()
                if is_capture(head):
                    raise RrvqError(f"{source.name} is a capture, which cannot be read live")
                if is_transport(head):
                    queue_bytes(pipe.chunks(), inbox)
                elif head:
                    container = open_content(pipe, source, head)
                    queue_packets(container, source.name, inbox, motion=motion)
        except (RrvqError, OSError, av.FFmpegError) as error:
            inbox.problem = getattr(error, "strerror", None) or str(error)
            if source.is_standard_input:
                raise RrvqError(inbox.problem) from None
        if source.is_standard_input:
            return
        inbox.closed.wait(TICK_S)
