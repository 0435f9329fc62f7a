"""A DASH presentation: its renditions through its periods, its live edge, and its updates."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial

from rrvq_common.sources.adaptive.dash_index import Indexes
from rrvq_common.sources.adaptive.loader import whole
from rrvq_common.sources.adaptive.model import (
    LARGEST_PLAYLIST_BYTES,
    LONGEST_SEGMENT_S,
    MOST_SEGMENTS,
    Download,
    GiveUp,
    Listing,
    Loader,
    Malformed,
    Rendition,
    Resource,
    Segment,
    Unplayable,
)
from rrvq_common.sources.adaptive.mpd import (
    Manifest,
    Period,
    Representation,
    parse_manifest,
)
from rrvq_common.sources.adaptive.mpd_segments import Entry, Schedule, View, initialisation_of
from rrvq_common.sources.adaptive.renditions import named
from rrvq_common.sources.web_client import WebError

# Of a live window, which may last for days, only this much is listed.
LISTED_S = 600
# A packager needs a moment to publish a segment whose time has come.
_PUBLISHING_S = 1
# A server's date is cut to the second, and is a little old when it arrives.
_CLOCK_TOLERANCE_S = 1.5
# The renditions of one manifest are often asked for together.
_FRESH_S = 0.2
_HOLD_BACK_TARGETS = 3


class Dash:
    """The Index of a DASH presentation, from the `first` download of its `url`.

    Its renditions are those of its longest period. Any other period gives the nearest that it has.
    """

    def __init__(
        self, url: str, first: Download, loader: Loader, now_s: Callable[[], float]
    ) -> None:
        self._url, self._loader, self._now_s = url, loader, now_s
        self._indexes = Indexes(loader)
        self._manifest = manifest = parse_manifest(first.data, first.url)
        self._loaded_s, self._lead_s = now_s(), 0.0
        self._set_clock(first)
        self.live = manifest.dynamic
        self._began_s = manifest.began_s or 0.0
        self._sliding: bool | None = None
        elapsed_s = self._elapsed_s() if self.live else math.inf
        longest = max(manifest.periods, key=lambda each: (each.end_s or elapsed_s) - each.start_s)
        self.renditions = named([each.rendition for each in longest.representations])
        self._ids = {
            rendition.name: each.id
            for rendition, each in zip(self.renditions, longest.representations, strict=True)
        }

    def listing(self, rendition: Rendition, give_up: GiveUp | None) -> Listing:
        if self._manifest.dynamic and self._now_s() - self._loaded_s > _FRESH_S:
            self._reload(give_up)
        manifest = self._manifest
        segments: list[Segment] = []
        for period in manifest.periods:
            representation = self._nearest(period, rendition)
            for segment in self._segments(manifest, period, representation, rendition, give_up):
                # A timeline may step back, but a listing never does.
                if not segments or segment.middle_s > segments[-1].end_s:
                    segments.append(segment)
            if len(segments) > MOST_SEGMENTS:
                raise Unplayable(f"it has more than the limit of {MOST_SEGMENTS} segments")
        longest_s = float(manifest.longest_segment_s or 2)
        target_s = max(max((each.duration_s for each in segments), default=longest_s), 0.1)
        hold_back_s = max(float(manifest.delay_s or 0), _HOLD_BACK_TARGETS * target_s)
        return Listing(tuple(segments), not manifest.dynamic, target_s, target_s / 2, hold_back_s)

    def _reload(self, give_up: GiveUp | None) -> None:
        resource = Resource(self._manifest.location or self._url)
        download = self._loader.load(resource, LARGEST_PLAYLIST_BYTES, give_up)
        if download.fault:
            # The place that we were sent to may have expired.
            self._manifest = replace(self._manifest, location=None)
        try:
            manifest = parse_manifest(whole(download, "its manifest").data, download.url)
        except Malformed as error:
            raise WebError(str(error)) from None
        self._set_clock(download)
        self._began_s = manifest.began_s or self._began_s
        self._manifest, self._loaded_s = manifest, self._now_s()

    def _set_clock(self, download: Download) -> None:
        """Take the server's time where ours is plainly another: a home's clock may be far off."""
        if download.server_s is not None:
            answered_s = self._now_s() - download.elapsed_s + (download.first_byte_s or 0)
            lead_s = download.server_s + 0.5 - answered_s
            if abs(lead_s - self._lead_s) > _CLOCK_TOLERANCE_S:
                self._lead_s = lead_s if abs(lead_s) > _CLOCK_TOLERANCE_S else 0

    def _elapsed_s(self) -> float:
        return self._now_s() + self._lead_s - self._began_s

    def _nearest(self, period: Period, rendition: Rendition) -> Representation:
        def distance(each: Representation) -> tuple[int, bool, bool, int]:
            other = each.rendition
            return (
                abs((other.height or 0) - (rendition.height or 0)),
                other.codec != rendition.codec,
                each.id != self._ids[rendition.name],
                abs((other.bandwidth_bps or 0) - (rendition.bandwidth_bps or 0)),
            )

        return min(period.representations, key=distance)

    def _segments(
        self,
        manifest: Manifest,
        period: Period,
        representation: Representation,
        rendition: Rendition,
        give_up: GiveUp | None,
    ) -> Iterator[Segment]:
        initialisation = initialisation_of(representation)
        entries: Iterable[Entry]
        # The last period's length is often rounded down, which must not cost a listed segment.
        limit_s = None if period is manifest.periods[-1] else period.end_s
        if representation.addressing.kind in (None, "SegmentBase"):
            initialisation, entries = self._indexes.read(representation, period, give_up)
        else:
            schedule = self._schedule(manifest, period, representation)
            view = self._view(manifest, period, schedule) if manifest.dynamic else None
            entries = schedule.entries(view)
            limit_s = period.end_s if schedule.by_clock and not view else limit_s
        epoch = self._epoch(period)
        for resource, offset_s, duration_s in entries:
            start_s, end_s = (
                period.start_s + max(offset_s, Fraction()),
                period.start_s + offset_s + duration_s,
            )
            if limit_s is not None and start_s >= limit_s:
                return
            end_s = min(end_s, limit_s or end_s)
            if end_s - start_s > LONGEST_SEGMENT_S:
                raise Unplayable("a segment in the manifest lasts more than a day")
            if end_s > start_s:
                time_s = self._began_s + float(start_s)
                yield Segment(
                    *(rendition.name, round(start_s * 1000), time_s, float(end_s - start_s)),
                    *(resource, initialisation, epoch),
                    date_s=time_s if self.live else None,
                )

    def _epoch(self, period: Period) -> int:
        """A period's own number. FFmpeg moves a period's start along, and the zero at a restart."""
        name = period.start_s if period.id is None else period.id
        return zlib.crc32(f"{self._began_s:.0f} {name}".encode(errors="replace"))

    def _schedule(
        self, manifest: Manifest, period: Period, representation: Representation
    ) -> Schedule:
        """A list that drops segments should move its period's start. The clock tells if not."""
        made = partial(Schedule, representation, period, usual_s=manifest.longest_segment_s)
        if self.live and self._sliding is None and representation.addressing.kind == "SegmentList":
            now_s = Fraction(self._elapsed_s()) - period.start_s
            view = View(now_s, now_s, now_s)
            fixed_s, slid_s = (made(sliding=each).edge_s(view) for each in (False, True))
            if fixed_s != slid_s:
                self._sliding = abs(slid_s - now_s) < abs(fixed_s - now_s)
        return made(sliding=bool(self._sliding))

    def _view(self, manifest: Manifest, period: Period, schedule: Schedule) -> View:
        if schedule.by_clock and manifest.began_s is None:
            raise Unplayable("the manifest is dynamic, but has no availabilityStartTime")
        now_s = Fraction(self._elapsed_s()) - period.start_s
        view = View(now_s, now_s, now_s - _PUBLISHING_S)
        edge_s = schedule.edge_s(view)
        if schedule.by_clock:
            return replace(
                view, since_s=now_s - min(manifest.window_s or LISTED_S, LISTED_S), until_s=edge_s
            )
        # What is listed exists, unless it lies ahead of a clock that the rest agrees with.
        until_s = now_s + _PUBLISHING_S if 0 < edge_s - now_s < LISTED_S else edge_s
        return replace(view, since_s=min(edge_s, until_s) - LISTED_S, until_s=until_s)
