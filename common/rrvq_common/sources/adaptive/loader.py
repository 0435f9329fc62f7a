"""Fetches a presentation's bytes from the web or the disk: timed, bounded, and stoppable."""

from __future__ import annotations

import os
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from email.utils import mktime_tz, parsedate_tz
from functools import partial
from urllib.request import DataHandler, Request

from rrvq_common.sources.adaptive.links import is_local, path_of
from rrvq_common.sources.adaptive.model import (
    LARGEST_PLAYLIST_BYTES,
    Download,
    Fault,
    GiveUp,
    Progress,
    Resource,
    Unplayable,
)
from rrvq_common.sources.web import WebFile
from rrvq_common.sources.web_client import Silent, WebClient, WebError

_POLL_S = 0.05
_CHUNK_BYTES = 1 << 16


class WebLoader:
    """The Loader of real presentations. It takes the `client` over."""

    def __init__(self, client: WebClient, now_s: Callable[[], float]) -> None:
        self._client = client
        self._now_s = now_s
        self._closed = False

    def load(self, resource: Resource, limit_bytes: int, give_up: GiveUp | None = None) -> Download:
        transfer = _Transfer(self._client, resource, limit_bytes, self._now_s)
        if self._closed:
            return transfer.abandon()
        # Neither a name's lookup nor a read can be interrupted, but a thread can be left behind.
        threading.Thread(target=transfer.run, name="fetch", daemon=True).start()
        while not transfer.done.wait(_POLL_S):
            if self._closed or (give_up and give_up(transfer.progress())):
                return transfer.abandon()
        return transfer.result()

    def close(self) -> None:
        self._closed = True
        self._client.close()


class _Transfer:
    """One request, which runs in a thread of its own and is watched from another."""

    def __init__(
        self, client: WebClient, resource: Resource, limit_bytes: int, now_s: Callable[[], float]
    ) -> None:
        self.done = threading.Event()
        self._client, self._resource, self._limit_bytes = client, resource, limit_bytes
        self._now_s, self._began_s = now_s, now_s()
        self._url = resource.url
        self._chunks: list[bytes] = []
        self._received_bytes = 0
        self._size_bytes: int | None = None
        self._first_byte_s: float | None = None
        self._server_s: float | None = None
        self._abandoned = False
        self._outcome: Download | Exception = RuntimeError("the transfer has not ended")

    def progress(self) -> Progress:
        return Progress(self._now_s() - self._began_s, self._received_bytes, self._size_bytes)

    def abandon(self) -> Download:
        self._abandoned = True
        return self._download(Fault.LATE, "it takes too long to arrive")

    def result(self) -> Download:
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def run(self) -> None:
        try:
            self._outcome = self._receive()
        except Silent as error:
            self._outcome = self._download(Fault.LATE, str(error))
        except WebError as error:
            begun = self._first_byte_s is not None
            self._outcome = self._download(Fault.SHORT if begun else Fault.MISSING, str(error))
        except OSError as error:
            self._outcome = self._download(Fault.MISSING, error.strerror or str(error))
        except Exception as error:
            self._outcome = error
        self.done.set()

    def _receive(self) -> Download:
        url, start, end = self._resource.url, self._resource.start, self._resource.end
        read = self._inline if url.startswith("data:") else self._web
        for chunk in (self._disk if is_local(url) else read)():
            if self._abandoned:
                break
            self._chunks.append(chunk)
            self._received_bytes += len(chunk)
            if max(self._received_bytes, self._size_bytes or 0) > self._limit_bytes:
                self._chunks.clear()
                return self._download(Fault.DAMAGED, _too_large(self._limit_bytes))
        expected = self._size_bytes if end is None else end - start
        if self._received_bytes < (expected or 0):
            return self._download(Fault.SHORT, "it ends before its declared length")
        return self._download()

    def _web(self) -> Iterator[bytes]:
        resource = self._resource
        with closing(WebFile(self._client, resource.url, resource.start, resource.end)) as file:
            self._begin(file.size)
            self._url = file.name
            self._server_s = _server_time(file)
            yield from iter(partial(file.read, _CHUNK_BYTES), b"")

    def _disk(self) -> Iterator[bytes]:
        if "\0" in (path := path_of(self._url)) or not stat.S_ISREG(os.stat(path).st_mode):
            raise OSError("it is not a regular file")
        with open(path, "rb") as file:
            self._begin(os.fstat(file.fileno()).st_size)
            if left := self._size_bytes:
                file.seek(self._resource.start)
                while chunk := file.read(min(left, _CHUNK_BYTES)):
                    left -= len(chunk)
                    yield chunk

    def _inline(self) -> Iterator[bytes]:
        try:
            yield DataHandler().data_open(Request(self._url)).read()
        except ValueError:
            raise WebError("its data: URL is not valid") from None

    def _begin(self, whole_bytes: int | None) -> None:
        self._first_byte_s = self._now_s() - self._began_s
        if ends := [each for each in (self._resource.end, whole_bytes) if each is not None]:
            self._size_bytes = max(min(ends) - self._resource.start, 0)

    def _download(self, fault: Fault | None = None, problem: str | None = None) -> Download:
        elapsed_s, data = self._now_s() - self._began_s, b"".join(self._chunks[:])
        return Download(
            data, self._url, self._first_byte_s, elapsed_s, fault, problem, self._server_s
        )


def _server_time(file: WebFile) -> float | None:
    """The server's time now. A cache repeats the origin's date, and adds how old that is."""
    with suppress(ValueError, OverflowError):
        if parts := parsedate_tz(file.headers.get("Date")):
            return float(mktime_tz(parts) + int(file.headers.get("Age", 0)))
    return None


def rest_of_playlist(file: WebFile, head: bytes) -> Download:
    """A playlist or manifest whose `head` has been read. Its URL may work only once."""
    data = bytearray(head)
    while chunk := file.read(_CHUNK_BYTES):
        data += chunk
        if len(data) > LARGEST_PLAYLIST_BYTES:
            raise Unplayable(_too_large(LARGEST_PLAYLIST_BYTES))
    file.close()
    return Download(bytes(data), file.name, server_s=_server_time(file))


def _too_large(limit_bytes: int) -> str:
    return f"it is larger than the limit of {limit_bytes / (1 << 20):.3g} MiB"


def whole(download: Download, what: str | None = None) -> Download:
    """The download, if it has no fault. `what` names it in the error."""
    if download.fault:
        raise WebError(f"{what}: {download.problem}" if what else download.problem)
    return download
