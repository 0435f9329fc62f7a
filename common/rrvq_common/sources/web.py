"""HTTP and HTTPS resources as files."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Iterator

import httpx

from rrvq_common.sources.web_client import FAILURES, WebClient, WebError, failure

# So long may a server be silent: in MPEG-TS, and in other containers, playlists and segments.
STREAM_TIMEOUT_S, TIMEOUT_S = 10, 30
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-\d+/(?:(\d{1,18})|\*)")
_CHUNK_BYTES = 1 << 16


class WebFile:
    """A resource, or its bytes from `start` up to `end`. `name` is its URL after any redirects."""

    def __init__(
        self,
        client: WebClient,
        url: str,
        start: int = 0,
        end: int | None = None,
        timeout_s: float = TIMEOUT_S,
    ) -> None:
        self.name = url
        self.size: int | None = None
        self._client = client
        self._position, self._end, self._timeout_s = start, end, timeout_s
        self._request()

    @property
    def headers(self) -> httpx.Headers:
        return self._answer.headers

    def read(self, size: int) -> bytes:
        """Up to so many bytes, as soon as there are any. Empty at the end."""
        ends = [each - self._position for each in (self._end, self.size) if each is not None]
        if (size := min([size, *ends])) <= 0:
            return b""
        # FFmpeg seeks to the end and back to learn the size, so only a read makes a request.
        if self._body_at != self._position:
            self.close()
            self._request()
        data = self._read_body(size)
        self._position += len(data)
        return data

    def seekable(self) -> bool:
        return self._takes_ranges and self.size is not None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size or 0)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._answer.close()

    def _request(self) -> None:
        answer = self._client.get(self.name, self._position, self._end, self._timeout_s)
        self._answer, self.name, headers = answer, str(answer.url), answer.headers
        part = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", ""))
        self._takes_ranges = bool(part) or headers.get("Accept-Ranges") == "bytes"
        self._body, self._held = _chunks(answer), b""
        self._body_at = int(part[1]) if part else 0
        if headers.get("Content-Encoding") == "gzip":
            # Object stores send a playlist so, whatever was asked for.
            self._body = _inflated(self._body)
        elif part:
            self.size = int(part[2]) if part[2] else None
        else:
            self.size = _length(answer)
        # A server may ignore the range.
        while (ahead := self._position - self._body_at) > 0:
            if not self._read_body(ahead):
                break
        if self._body_at != self._position:
            self.close()
            raise WebError("the server sends other bytes than were asked for")

    def _read_body(self, size: int) -> bytes:
        held = self._held or next(self._body, b"")
        data, self._held = held[:size], held[size:]
        self._body_at += len(data)
        return data


def _length(answer: httpx.Response) -> int | None:
    text = answer.headers.get("Content-Length", "")
    return int(text) if text.isdecimal() and "Transfer-Encoding" not in answer.headers else None


def _chunks(answer: httpx.Response) -> Iterator[bytes]:
    length = _length(answer)
    try:
        for chunk in (chunks := answer.iter_raw()):
            # Only a body that has been read past its end leaves the connection fit for reuse.
            if answer.num_bytes_downloaded == length:
                next(chunks, None)
            yield chunk
    except FAILURES as error:
        raise failure(error) from None


def _inflated(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A gzip body in small pieces, as a few bytes of it may stand for very many."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    try:
        for chunk in chunks:
            while not inflater.eof and (data := inflater.decompress(chunk, _CHUNK_BYTES)):
                chunk = inflater.unconsumed_tail
                yield data
            if inflater.eof:
                return
    except zlib.error:
        raise WebError("the server's answer is not valid gzip") from None
    raise WebError("the server has broken off")
