"""A container or an HLS playlist on the web, which FFmpeg demultiplexes from what we fetch."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import urljoin

import av
from av.container import InputContainer
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from rrvq_common.errors import RrvqError
from rrvq_common.sources.trust import Untrusted
from rrvq_common.sources.web import WebClient, WebError, WebFile

# A playlist's part is held whole. This is 20 s at 100 Mbit/s.
LARGEST_PART_BYTES = 256 << 20
# FFmpeg opens nothing by itself but the RTP of an SDP file.
_OPTIONS = {"protocol_whitelist": "rtp,udp"}
# It can keep alive and pipeline only connections of its own.
_PLAYLIST_OPTIONS = {**_OPTIONS, "http_persistent": "0", "http_multiple": "0"}
_ENCRYPTED = "crypto+"
_REFERENCE = re.compile(rb'^[ \t]*([^#\s][^\r\n]*)|(?<=[:,]URI=")([^"\r\n]+)', re.MULTILINE)


class WebContainer:
    """What FFmpeg reads of one URL.

    An exception cannot pass through FFmpeg. So to it a failure is the end of a file, and
    `raising` raises the failure afterwards.
    """

    def __init__(self, client: WebClient) -> None:
        self._client = client
        self._failure: RrvqError | None = None
        self._skipped: WebError | None = None

    def open(self, file: WebFile, timeout_s: float) -> InputContainer:
        return self._open(_Guarded(file, self), timeout_s, container_options=_OPTIONS)

    def open_playlist(self, url: str, timeout_s: float) -> InputContainer:
        options = {"format": "hls", "container_options": _PLAYLIST_OPTIONS}
        return self._open(url, timeout_s, io_open=self._part, **options)

    def fail(self, error: RrvqError) -> None:
        self._failure = self._failure or error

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

    def _open(self, target: Any, timeout_s: float, **options: Any) -> InputContainer:
        try:
            container = av.open(
                target, "r", timeout=timeout_s, metadata_errors="replace", **options
            )
        except av.FFmpegError as error:
            raise self._failure or self._skipped or error from None
        if self._failure:
            container.close()
            raise self._failure
        return container

    def _part(self, url: str, _flags: int, options: Mapping[str, str]) -> io.BytesIO:
        """A playlist, segment or key, as far as it can be had: FFmpeg then goes on to the next."""
        data = bytearray()
        if self._failure:
            return io.BytesIO()
        try:
            start, end = int(options.get("offset", 0)), int(options.get("end_offset", 0))
            file = WebFile(self._client, url.removeprefix(_ENCRYPTED), start, end or None)
            try:
                for chunk in iter(partial(file.read, 1 << 16), b""):
                    data += chunk
                    if len(data) > LARGEST_PART_BYTES:
                        self.fail(WebError(f"a segment has over {LARGEST_PART_BYTES >> 20} MiB"))
                        break
            finally:
                file.close()
            # FFmpeg cannot learn of a redirect, and would resolve references against the old URL.
            if file.name != url and is_playlist(data):
                return io.BytesIO(with_absolute_urls(bytes(data), file.name))
        except Untrusted as error:
            self.fail(error)
        except WebError as error:
            self._skipped = error
        return io.BytesIO(_decrypted(data, options) if url.startswith(_ENCRYPTED) else data)


class _Guarded:
    """A file that ends where it fails, and leaves the failure with its container."""

    def __init__(self, file: WebFile, container: WebContainer) -> None:
        self.name, self.seekable, self.seek, self.tell = (
            file.name,
            file.seekable,
            file.seek,
            file.tell,
        )
        self._file: WebFile | None = file
        self._container = container

    def read(self, size: int) -> bytes:
        try:
            return self._file.read(size) if self._file else b""
        except RrvqError as error:
            self._file = None
            self._container.fail(error)
            return b""


def is_playlist(head: bytes | bytearray) -> bool:
    """Whether this begins an HLS playlist, and not a mere list of channels."""
    return head.startswith(b"#EXTM3U") and b"#EXT-X-" in head


def with_absolute_urls(playlist: bytes, base: str) -> bytes:
    """The playlist, with each of its references resolved against `base`."""

    def resolved(found: re.Match[bytes]) -> bytes:
        try:
            return urljoin(base, (found[1] or found[2]).decode().strip()).encode()
        except ValueError:
            return found[0]

    return _REFERENCE.sub(resolved, playlist)


def _decrypted(data: bytearray, options: Mapping[str, str]) -> bytes:
    """A segment of METHOD=AES-128, for which FFmpeg has fetched the key."""
    key, vector = (bytes.fromhex(options[name]) for name in ("key", "iv"))
    plain = Cipher(algorithms.AES(key), modes.CBC(vector)).decryptor().update(data)
    # A segment that was cut short has no padding.
    with suppress(ValueError):
        unpadder = PKCS7(128).unpadder()
        return unpadder.update(plain) + unpadder.finalize()
    return plain
