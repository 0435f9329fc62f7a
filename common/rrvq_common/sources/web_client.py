"""An HTTP session that verifies every server, and tells secrets only to the one they are for."""

from __future__ import annotations

import re
import ssl
from collections.abc import Iterable, Iterator
from contextlib import suppress
from http import HTTPStatus
from string import punctuation
from urllib.parse import quote, urljoin
from urllib.request import getproxies, proxy_bypass

import httpx

from rrvq_common.errors import RrvqError
from rrvq_common.sources.trust import Trust, Untrusted

WEB_SCHEMES = ("http", "https")
# httpx lets a malformed name or challenge through as one of the built-in errors.
FAILURES = (httpx.HTTPError, httpx.InvalidURL, httpx.StreamError, OSError, ValueError, KeyError)
_MOST_REDIRECTS = 10
_USUAL_HEADERS = {"User-Agent": "rrvq", "Accept": "*/*", "Accept-Encoding": "identity"}
_DENIED = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
# Requests that were given up keep their connections for a while, and must not hold up new ones.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=16, keepalive_expiry=15)
_Origin = tuple[str, str, int | None]


class WebError(RrvqError):
    """A request failed. The text holds no URL, which may hold a secret."""


class Silent(WebError):
    """The server sent nothing for too long."""


class WebClient:
    """One source's session, with its connections, cookies and passwords. Threads may share it.

    The `headers`, and the password and query of `home`, go only to that URL's own server.
    """

    def __init__(
        self, trust: Trust, home: str = "", headers: Iterable[tuple[str, str]] = ()
    ) -> None:
        self._trust = trust
        self._cookies = httpx.Cookies()
        self._transports: dict[str | None, httpx.HTTPTransport] = {}
        self._passwords: dict[_Origin, tuple[str, str]] = {}
        self._answers: dict[_Origin, httpx.Auth] = {}
        self._headers = [(name.encode(), value.encode()) for name, value in headers]
        self._home = httpx.URL()
        # An invalid URL is reported by the request for it.
        with suppress(*FAILURES):
            self._home = self._without_password(home)
        self._wants_query = False

    def get(self, url: str, start: int, end: int | None, timeout_s: float) -> httpx.Response:
        """The answer to a request for the bytes from `start` up to `end`, its body still unread."""
        wanted = {"Range": f"bytes={start}-{'' if end is None else end - 1}"}
        try:
            for _ in range(_MOST_REDIRECTS + 1):
                answer = self._ask(self._without_password(url), wanted, timeout_s)
                if answer.is_success:
                    return answer
                answer.close()
                if not answer.has_redirect_location:
                    raise WebError(_status_text(answer.status_code))
                url = urljoin(str(answer.url), answer.headers["Location"])
                if (scheme := url.partition(":")[0].lower()) not in WEB_SCHEMES:
                    raise WebError(f"the server redirects to {scheme[:20]}:, which is not HTTP")
        except FAILURES as error:
            raise failure(error) from None
        raise WebError(f"the server redirects more than {_MOST_REDIRECTS} times")

    def close(self) -> None:
        for transport in list(self._transports.values()):
            transport.close()

    def _without_password(self, text: str) -> httpx.URL:
        """The URL to ask for. Its password is kept for when that same server demands one."""
        url = httpx.URL(re.sub(r"[\x00-\x20]", lambda found: quote(found[0], punctuation), text))
        if url.userinfo:
            self._passwords[_origin(url)] = url.username, url.password
        return url.copy_with(userinfo=b"", fragment=None)

    def _is_home(self, url: httpx.URL) -> bool:
        upgraded = _origin(url) == ("https", self._home.host, None) and self._home.port is None
        return upgraded or _origin(url) == _origin(self._home)

    def _ask(self, url: httpx.URL, wanted: dict[str, str], timeout_s: float) -> httpx.Response:
        """Ask one server, and again if it demands a password or a token that is meant for it."""
        may_lend = self._is_home(url) and bool(self._home.query) and not url.query
        if may_lend and self._wants_query:
            url, may_lend = url.copy_with(query=self._home.query), False
        answer = self._authorised(url, wanted, timeout_s)
        # A playlist's links do not inherit its query, but some servers want its token on each.
        if may_lend and answer.status_code in _DENIED:
            answer.close()
            answer = self._authorised(url.copy_with(query=self._home.query), wanted, timeout_s)
            self._wants_query = answer.status_code not in _DENIED
        return answer

    def _authorised(
        self, url: httpx.URL, wanted: dict[str, str], timeout_s: float
    ) -> httpx.Response:
        origin, request = _origin(url), self._request(url, wanted, timeout_s)
        known = self._answers.get(origin)
        answer = self._send(next(known.auth_flow(request)) if known else request)
        if answer.status_code != HTTPStatus.UNAUTHORIZED or origin not in self._passwords:
            return answer
        answer.close()
        challenge = answer.headers.get("WWW-Authenticate", "").lower()
        kind = httpx.DigestAuth if "digest " in challenge else httpx.BasicAuth
        auth = kind(*self._passwords[origin])
        flow = auth.auth_flow(self._request(url, wanted, timeout_s))
        request = next(flow)
        try:
            request = flow.send(answer)
        except StopIteration:
            pass
        except NotImplementedError:
            return answer
        self._answers[origin] = auth
        return self._send(request)

    def _request(self, url: httpx.URL, wanted: dict[str, str], timeout_s: float) -> httpx.Request:
        timeout = {"timeout": httpx.Timeout(timeout_s).as_dict()}
        request = httpx.Request("GET", url, headers=_USUAL_HEADERS, extensions=timeout)
        self._cookies.set_cookie_header(request)
        if self._is_home(url):
            own = httpx.Headers(self._headers)
            if "Cookie" in own and "Cookie" in request.headers:
                own["Cookie"] += f"; {request.headers['Cookie']}"
            request.headers.update(own)
        request.headers.update(wanted)
        return request

    def _send(self, request: httpx.Request) -> httpx.Response:
        # Not through httpx's client, which logs each URL with its query.
        proxy = _proxy_for(request.url)
        if proxy not in self._transports:
            made = httpx.HTTPTransport(self._trust.context, limits=_LIMITS, proxy=proxy)
            self._transports.setdefault(proxy, made)
        try:
            answer = self._transports[proxy].handle_request(request)
        except httpx.ConnectError as error:
            for cause in _causes(error):
                if isinstance(cause, ssl.SSLCertVerificationError):
                    raise Untrusted(request.url.host, cause) from None
            raise
        answer.request = request
        self._cookies.extract_cookies(answer)
        return answer


def _origin(url: httpx.URL) -> _Origin:
    return url.scheme, url.host, url.port


def _proxy_for(url: httpx.URL) -> str | None:
    proxies = getproxies()
    # FFmpeg, and so its users, take `http_proxy` for both.
    proxy = proxies.get(url.scheme) or proxies.get("http")
    if not proxy or proxy_bypass(url.netloc.decode()):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _status_text(status: int) -> str:
    with suppress(ValueError):
        return f"the server answers {status} {HTTPStatus(status).phrase}"
    return f"the server answers {status}"


def failure(error: Exception) -> WebError:
    """One of the FAILURES in our own words, as a library's may quote a URL or a header."""
    if isinstance(error, httpx.TimeoutException):
        return Silent("the server does not answer")
    if isinstance(error, httpx.ProxyError):
        return WebError("the proxy refuses the connection")
    for cause in _causes(error):
        if isinstance(cause, ssl.SSLError):
            return WebError(f"TLS fails: {str(cause.reason).lower().replace('_', ' ')}")
        if isinstance(cause, OSError) and cause.strerror:
            return WebError(cause.strerror)
    if re.search("peer closed|disconnected", str(error)) or isinstance(error, httpx.NetworkError):
        return WebError("the server has broken off")
    return WebError("its URL, or the server's answer, is not valid HTTP")
