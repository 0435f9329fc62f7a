"""A container on the web, which FFmpeg demultiplexes from what we fetch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import av
from av.container import InputContainer

from rrvq_common.errors import RrvqError
from rrvq_common.sources.web import TIMEOUT_S, WebFile

# FFmpeg opens nothing by itself but the RTP of an SDP file.
_OPTIONS = {"protocol_whitelist": "rtp,udp"}


class WebContainer:
    """The file that FFmpeg reads for one URL.

    An exception cannot pass through FFmpeg. So to it a failure is the end of the file, and
    `raising` raises the failure afterwards.
    """

    def __init__(self, file: WebFile) -> None:
        self.name, self.seekable = file.name, file.seekable
        self.seek, self.tell = file.seek, file.tell
        self._file = file
        self._failure: RrvqError | None = None

    def open(self) -> InputContainer:
        try:
            container = av.open(
                self, "r", container_options=_OPTIONS, timeout=TIMEOUT_S, metadata_errors="replace"
            )
        except av.FFmpegError as error:
            raise self._failure or error from None
        if self._failure:
            container.close()
            raise self._failure
        return container

    def read(self, size: int) -> bytes:
        try:
            return b"" if self._failure else self._file.read(size)
        except RrvqError as error:
            self._failure = error
            return b""

    @contextmanager
    def raising(self) -> Iterator[None]:
        """After the block, raise what went wrong beneath FFmpeg, in place of its consequences."""
        try:
            yield
        except (av.FFmpegError, RrvqError):
            if not self._failure:
                raise
        if self._failure:
            raise self._failure from None
