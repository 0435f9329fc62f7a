"""HTTP and HTTPS resources as files. We fetch them, since FFmpeg verifies no playlist's parts."""

from __future__ import annotations

import gzip
import os
import re
import ssl
import zlib
from contextlib import suppress
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse, IncompleteRead
from string import punctuation
from typing import Any
from urllib import request
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote, urlsplit

from rrvq_common.errors import RrvqError
from rrvq_common.sources.trust import Trust, Untrusted

_FAILURES = (OSError, HTTPException, ValueError, EOFError, zlib.error)
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-\d+/(?:(\d{1,18})|\*)")
_SKIP_BYTES = 1 << 16


class WebError(RrvqError):
    """A request failed. The text holds no URL, which may hold a secret."""


class WebClient:
    """One session with its cookies and passwords. Each of its connections is verified."""

    def __init__(self, trust: Trust, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self._passwords = request.HTTPPasswordMgrWithDefaultRealm()
        self._opener = request.OpenerDirector()
        self._opener.addheaders = [("User-Agent", "rrvq"), ("Accept", "*/*")]
        proxies = request.getproxies()
        # FFmpeg, and so its users, take `http_proxy` for both.
        if "http" in proxies:
            proxies.setdefault("https", proxies["http"])
        # There is no handler of file: or ftp:, so no server can lead us there.
        for handler in (
            request.ProxyHandler({key: proxies[key] for key in {"http", "https"} & proxies.keys()}),
            request.HTTPHandler(),
            _VerifyingHandler(context=trust.context),
            request.DataHandler(),
            request.UnknownHandler(),
            request.HTTPCookieProcessor(),
            request.HTTPBasicAuthHandler(self._passwords),
            request.HTTPDigestAuthHandler(self._passwords),
            _RedirectHandler(self),
            request.HTTPDefaultErrorHandler(),
            request.HTTPErrorProcessor(),
        ):
            self._opener.add_handler(handler)

    def get(self, url: str, start: int = 0, end: int | None = None) -> HTTPResponse:
        """The answer to a request for the bytes from `start` up to `end`."""
        headers = {"Range": f"bytes={start}-{'' if end is None else end - 1}"}
        try:
            asked = request.Request(self.without_password(url), headers=headers)
            return self._opener.open(asked, timeout=self.timeout_s)
        except _FAILURES as error:
            raise _failure(error) from None

    def without_password(self, url: str) -> str:
        """The URL to ask for. Its password is kept for when that same server demands one."""
        parts = urlsplit(url)
        user, at, host = parts.netloc.rpartition("@")
        if at:
            name, _, password = map(unquote, user.partition(":"))
            self._passwords.add_password(None, f"{parts.scheme}://{host}/", name, password)
        path, query = (quote(each, punctuation) for each in (parts.path, parts.query))
        return parts._replace(netloc=host, path=path, query=query, fragment="").geturl()


class _VerifyingHandler(request.HTTPSHandler):
    """Names the server that is refused, which after a redirect is not the one in the URL."""

    def https_open(self, req: request.Request) -> HTTPResponse:
        try:
            return super().https_open(req)
        except URLError as error:
            if isinstance(error.reason, ssl.SSLCertVerificationError):
                raise Untrusted(urlsplit(req.full_url).hostname, error.reason) from None
            raise


class _RedirectHandler(request.HTTPRedirectHandler):
    def __init__(self, client: WebClient) -> None:
        self._client = client

    def redirect_request(self, *details: Any) -> request.Request | None:
        *others, url = details
        return super().redirect_request(*others, self._client.without_password(url))  # type: ignore[call-arg]


class WebFile:
    """A resource, or its bytes from `start` up to `end`. `name` is its URL after any redirects."""

    def __init__(self, client: WebClient, url: str, start: int = 0, end: int | None = None) -> None:
        self.name = url
        self.size: int | None = None
        self._client = client
        self._position, self._end = start, end
        self._request()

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
        answer = self._answer = self._client.get(self.name, self._position, self._end)
        self.name, headers = answer.url, answer.headers
        part = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", ""))
        self._takes_ranges = bool(part) or headers.get("Accept-Ranges") == "bytes"
        self._body: HTTPResponse | gzip.GzipFile = answer
        self._body_at = int(part[1]) if part else 0
        if headers.get("Content-Encoding") == "gzip":
            # Object stores send a playlist so, whatever was asked for.
            self._body = gzip.GzipFile(fileobj=answer)
        elif part:
            self.size = int(part[2]) if part[2] else None
        else:
            self.size = getattr(answer, "length", None)
        # A server may ignore the range.
        while (ahead := self._position - self._body_at) > 0:
            if not self._read_body(min(ahead, _SKIP_BYTES)):
                break
        if self._body_at != self._position:
            self.close()
            raise WebError("the server sends other bytes than were asked for")

    def _read_body(self, size: int) -> bytes:
        try:
            data = self._body.read1(size)
            if not data and getattr(self._body, "length", None):
                raise IncompleteRead(data)
        except _FAILURES as error:
            raise _failure(error) from None
        self._body_at += len(data)
        return data


def _failure(error: object) -> WebError:
    if isinstance(error, HTTPError):
        error.close()
        with suppress(ValueError):
            return WebError(f"the server answers {error.code} {HTTPStatus(error.code).phrase}")
        return WebError(f"the server answers {error.code}")
    if isinstance(error, URLError):
        return _failure(error.reason)
    if isinstance(error, TimeoutError):
        return WebError("the server does not answer")
    if isinstance(error, ssl.SSLError):
        return WebError(f"TLS fails: {str(error.reason).lower().replace('_', ' ')}")
    if isinstance(error, OSError) and error.strerror:
        return WebError(error.strerror)
    if isinstance(error, IncompleteRead | ConnectionError | EOFError):
        return WebError("the server has broken off")
    return WebError("its URL, or the server's answer, is not valid HTTP")
