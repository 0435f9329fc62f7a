"""An HLS presentation: its renditions, and the loading of their playlists."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

from rrvq_common.errors import RrvqError
from rrvq_common.sources.adaptive.hls_playlist import Master, parse_playlist
from rrvq_common.sources.adaptive.hls_timeline import HlsTimeline
from rrvq_common.sources.adaptive.loader import whole
from rrvq_common.sources.adaptive.model import (
    LARGEST_PLAYLIST_BYTES,
    Download,
    Fault,
    GiveUp,
    Listing,
    Loader,
    Malformed,
    Rendition,
    Resource,
    Unplayable,
)
from rrvq_common.sources.adaptive.renditions import named
from rrvq_common.sources.web_client import WebError


class Hls:
    """The Index of an HLS presentation, from the `first` download of its `url`."""

    def __init__(
        self, url: str, first: Download, loader: Loader, now_s: Callable[[], float]
    ) -> None:
        self._loader, self._now_s = loader, now_s
        self._timeline, self._lock = HlsTimeline(), threading.Lock()
        self._variables: Mapping[str, str] = {}
        self._ended: dict[str, Listing] = {}
        self._master_url: str | None = None
        (only,) = self.renditions = named([Rendition("")])
        self._urls: dict[str, tuple[str, ...]] = {only.name: (url,)}
        parsed = parse_playlist(first.data, first.url, name=only.name)
        if isinstance(parsed, Master):
            self._master_url, self.renditions = url, self._take_master(parsed)
            self.live = not self._any_listing().ended
        else:
            self.live = not self._placed(only.name, parsed).ended

    def listing(self, rendition: Rendition, give_up: GiveUp | None) -> Listing:
        name = rendition.name
        if name in self._ended:
            return self._ended[name]
        urls = self._urls[name]
        download = self._loader.load(Resource(urls[0]), LARGEST_PLAYLIST_BYTES, give_up)
        if download.fault is Fault.MISSING and len(urls) == 1:
            self._renew_links(give_up)
        elif download.fault:
            self._urls[name] = (*urls[1:], urls[0])
        if download.fault is Fault.MISSING and (url := self._urls[name][0]) != urls[0]:
            download = self._loader.load(Resource(url), LARGEST_PLAYLIST_BYTES, give_up)
        try:
            data = whole(download, "its playlist").data
            parsed = parse_playlist(data, download.url, self._variables, name)
        except Malformed as error:
            # A portal's page in its place is no reason to give a channel up.
            raise WebError(f"its playlist: {error}") from None
        if isinstance(parsed, Master):
            raise Unplayable("a master playlist stands where a media playlist should")
        return self._placed(name, parsed)

    def _any_listing(self) -> Listing:
        for rendition in self.renditions[:-1]:
            with suppress(WebError):
                return self.listing(rendition, None)
        return self.listing(self.renditions[-1], None)

    def _placed(self, name: str, listing: Listing) -> Listing:
        with self._lock:
            listing = self._timeline.place(name, listing, self._now_s())
        if listing.ended:
            self._ended[name] = listing
        return listing

    def _take_master(self, master: Master) -> list[Rendition]:
        renditions = named([rendition for rendition, _ in master.variants])
        self._variables = master.variables
        for rendition, (_, urls) in zip(renditions, master.variants, strict=True):
            self._urls[rendition.name] = urls
        return renditions

    def _renew_links(self, give_up: GiveUp | None) -> None:
        """Load the master playlist again, since the tokens in its links may have expired."""
        if self._master_url:
            resource = Resource(self._master_url)
            with suppress(RrvqError):
                download = whole(self._loader.load(resource, LARGEST_PLAYLIST_BYTES, give_up))
                if isinstance(parsed := parse_playlist(download.data, download.url), Master):
                    self._take_master(parsed)
