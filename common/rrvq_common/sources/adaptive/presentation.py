"""An open HLS or DASH presentation: its renditions, their listings, and its segments' bytes."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Protocol

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from rrvq_common.clock import CLOCK
from rrvq_common.sources.adaptive.dash import Dash
from rrvq_common.sources.adaptive.hls import Hls
from rrvq_common.sources.adaptive.links import url_of
from rrvq_common.sources.adaptive.loader import WebLoader, whole
from rrvq_common.sources.adaptive.model import (
    LARGEST_INITIALISATION_BYTES,
    LARGEST_PLAYLIST_BYTES,
    LARGEST_SEGMENT_BYTES,
    Download,
    Fault,
    Fetched,
    GiveUp,
    Listing,
    Loader,
    Rendition,
    Resource,
    Segment,
)
from rrvq_common.sources.adaptive.renditions import find_rendition, worst_first
from rrvq_common.sources.adaptive.unpacking import is_initialisation
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.transport_stream import HEAD_BYTES
from rrvq_common.sources.trust import Trust
from rrvq_common.sources.web_client import WEB_SCHEMES, WebClient

_KEY_BYTES = 16
_PARTS_KEPT = 128
_PLAYLIST = re.compile(rb"(\xef\xbb\xbf)?\s*#EXTM3U.*#EXT-X-", re.DOTALL)
_MANIFEST = re.compile(rb"(\xef\xbb\xbf)?\s*(?=<).*<(!DOCTYPE\s+|\w+:)?MPD[\s>\[]", re.DOTALL)


def is_playlist(head: bytes) -> bool:
    """Whether this begins an HLS playlist, and not a mere list of channels."""
    return bool(_PLAYLIST.match(head[:HEAD_BYTES]))


def is_adaptive(head: bytes) -> bool:
    """Whether this begins an HLS playlist or a DASH manifest."""
    return is_playlist(head) or bool(_MANIFEST.match(head[:HEAD_BYTES]))


class Index(Protocol):
    """What HLS and DASH each do in their own way. `renditions` are in the order of their list."""

    live: bool

    @property
    def renditions(self) -> Sequence[Rendition]: ...
    def listing(self, rendition: Rendition, give_up: GiveUp | None) -> Listing: ...


class Presentation:
    """A playlist or manifest, from the `first` download of its `url`. Threads may share it.

    `renditions` go from the worst to the `best`, and `default` is the first that it lists.
    It takes the `loader` over. `now_s` gives Unix time.
    """

    def __init__(
        self, url: str, first: Download, loader: Loader, now_s: Callable[[], float] = CLOCK.now_s
    ) -> None:
        kind = Hls if b"#EXTM3U" in first.data[:HEAD_BYTES] else Dash
        self._index: Index = kind(url, first, loader, now_s)
        self.live = self._index.live
        self.renditions = worst_first(self._index.renditions)
        self.default, self.best = self._index.renditions[0], self.renditions[-1]
        self._loader = loader
        self._parts: dict[tuple[Resource, int], Download] = {}
        self._lock = threading.Lock()

    def prefer(self, wanted: str | None) -> None:
        """Make the rendition that a user has named, if any, the default."""
        if wanted is not None:
            self.default = find_rendition(self.renditions, wanted)

    def listing(self, rendition: Rendition, give_up: GiveUp | None = None) -> Listing:
        """The rendition's segments as of now. A WebError may pass, unlike Unplayable."""
        return self._index.listing(rendition, give_up)

    def fetch(self, segment: Segment, give_up: GiveUp | None = None) -> Fetched:
        """One try at a segment. Only an untrusted server raises: other faults are in the result."""
        if segment.gap:
            return Fetched(segment, fault=Fault.GAP, problem="the playlist marks it as a gap")
        head = Download(b"", "")
        if segment.initialisation:
            head = self._part(segment.initialisation, segment.epoch, give_up, _check_initialisation)
            if head.fault:
                problem = f"its initialisation segment: {head.problem}"
                return Fetched(segment, fault=head.fault, problem=problem)
        got = self._load(segment.resource, segment.epoch, LARGEST_SEGMENT_BYTES, give_up)
        timing = got.first_byte_s, got.elapsed_s, len(got.data)
        return Fetched(segment, got.data, head.data, *timing, got.fault, got.problem)

    def close(self) -> None:
        """End the running requests, and refuse later ones. Safe in any thread."""
        self._loader.close()

    def _part(
        self,
        resource: Resource,
        epoch: int,
        give_up: GiveUp | None,
        check: Callable[[bytes], str | None],
    ) -> Download:
        """A key or an initialisation segment. After a discontinuity its URL may give another."""
        if kept := self._parts.get((resource, epoch)):
            return kept
        download = self._load(resource, epoch, LARGEST_INITIALISATION_BYTES, give_up)
        if not download.fault and (problem := check(download.data)):
            return replace(download, fault=Fault.DAMAGED, problem=problem)
        if not download.fault:
            with self._lock:
                self._parts[resource, epoch] = download
                if len(self._parts) > _PARTS_KEPT:
                    del self._parts[next(iter(self._parts))]
        return download

    def _load(
        self, resource: Resource, epoch: int, limit_bytes: int, give_up: GiveUp | None
    ) -> Download:
        if not resource.key:
            return self._loader.load(resource, limit_bytes, give_up)
        place = Resource(resource.key.url)
        key = self._part(place, epoch, give_up, _check_key)
        if key.fault:
            return Download(b"", "", fault=key.fault, problem=f"its key: {key.problem}")
        download = self._loader.load(resource, limit_bytes, give_up)
        download = _decrypted(download, key.data, resource.key.vector)
        if download.fault is Fault.DAMAGED:
            # The server may have another key by now.
            with self._lock:
                self._parts.pop((place, epoch), None)
        return download


def _check_key(data: bytes) -> str | None:
    return None if len(data) == _KEY_BYTES else f"it has {len(data)} bytes, and not {_KEY_BYTES}"


def _check_initialisation(data: bytes) -> str | None:
    """What is wrong with it. One that is kept would spoil every later segment."""
    return None if is_initialisation(data) else "it is cut short, or neither MP4, WebM nor MPEG-TS"


def _decrypted(download: Download, key: bytes, vector: bytes) -> Download:
    plain = Cipher(algorithms.AES(key), modes.CBC(vector)).decryptor().update(download.data)
    if download.fault:
        return replace(download, data=plain)
    with suppress(ValueError):
        unpadder = PKCS7(8 * _KEY_BYTES).unpadder()
        return replace(download, data=unpadder.update(plain) + unpadder.finalize())
    problem = "it is cut short, or its key does not decrypt it"
    return replace(download, data=plain, fault=Fault.DAMAGED, problem=problem)


def client_for(source: Source) -> WebClient:
    trust = Trust(source.ca, insecure=source.insecure)
    return WebClient(trust, source.location if source.scheme else "", source.headers)


def open_presentation(
    source: Source, loader: Loader | None = None, now_s: Callable[[], float] = CLOCK.now_s
) -> Presentation | None:
    """The presentation at an HTTP URL or on a disk, or None if something else is there."""
    if source.scheme not in WEB_SCHEMES and not os.path.isfile(source.location):
        return None
    url = source.location if source.scheme else url_of(source.location)
    with ExitStack() as stack:
        loader = loader or WebLoader(client_for(source), now_s)
        stack.callback(loader.close)
        # Anything else may be large or endless, so its head is looked at first.
        head = loader.load(Resource(url, 0, HEAD_BYTES), HEAD_BYTES)
        if head.fault is Fault.SHORT and head.data:
            head = replace(head, fault=None)
        if not is_adaptive(whole(head).data):
            return None
        first = whole(loader.load(Resource(url), LARGEST_PLAYLIST_BYTES))
        presentation = Presentation(url, first, loader, now_s)
        presentation.prefer(source.rendition)
        stack.pop_all()
        return presentation
