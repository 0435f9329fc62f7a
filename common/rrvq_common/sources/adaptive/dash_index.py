"""The segments of a DASH representation that is one file, from the index in that file."""

from __future__ import annotations

from fractions import Fraction

from rrvq_common.sources.adaptive import boxes
from rrvq_common.sources.adaptive.links import resolve
from rrvq_common.sources.adaptive.loader import whole
from rrvq_common.sources.adaptive.model import (
    LARGEST_INITIALISATION_BYTES,
    MOST_SEGMENTS,
    Fault,
    GiveUp,
    Loader,
    Resource,
    Unplayable,
)
from rrvq_common.sources.adaptive.mpd import Period, Representation, integer
from rrvq_common.sources.adaptive.mpd_segments import Entry, initialisation_of, ranged

_HEAD_BYTES = 1 << 16
_MOST_INDEXES, _FILES_KEPT = 1000, 256


class Indexes:
    """The indexes of a presentation's files, each loaded once."""

    def __init__(self, loader: Loader) -> None:
        self._loader = loader
        self._known: dict[Resource, tuple[int, list[boxes.Reference]]] = {}

    def read(
        self, representation: Representation, period: Period, give_up: GiveUp | None
    ) -> tuple[Resource | None, list[Entry]]:
        """The initialisation segment and the others. A file without an index is one segment."""
        given, url = representation.addressing.attributes, representation.base
        place = ranged(url, given.get("indexRange", f"0-{_HEAD_BYTES - 1}"))
        for element in representation.addressing.children.get("RepresentationIndex", ()):
            if resolve(url, element.get("sourceURL", "")) == url and "range" in element.attrib:
                place = ranged(url, element.get("range"))
        if (found := self._known.get(place)) is None:
            if len(self._known) >= _FILES_KEPT:
                self._known.clear()
            found = self._known[place] = self._load(place, give_up)
        index_at, references = found
        initialisation = initialisation_of(representation)
        if not references:
            length_s = (period.end_s or period.start_s + 1) - period.start_s
            apart = initialisation if initialisation and initialisation.url != url else None
            return apart, [Entry(Resource(url), Fraction(), length_s)]
        scale = integer(given, "timescale", 1, least=1)
        offset_s = Fraction(integer(given, "presentationTimeOffset"), scale)
        return initialisation or Resource(url, 0, index_at), [
            Entry(Resource(url, each.start, each.end), each.start_s - offset_s, each.duration_s)
            for each in references
        ]

    def _load(self, place: Resource, give_up: GiveUp | None) -> tuple[int, list[boxes.Reference]]:
        """Where the first index is, and the subsegments of it and of all that it refers to."""
        index_at, pending = self._index(place, give_up)
        references: list[boxes.Reference] = []
        pending.reverse()
        count = 0
        while pending:
            if not (each := pending.pop()).is_index:
                references.append(each)
                continue
            if (count := count + 1) > _MOST_INDEXES or len(references) > MOST_SEGMENTS:
                raise Unplayable("the segment index of a representation is larger than the limit")
            end = min(each.end, each.start + _HEAD_BYTES)
            pending += reversed(self._index(Resource(place.url, each.start, end), give_up)[1])
        # Some files have an index before each fragment, so that the first tells only of one.
        if len(references) == 1 and place.start == 0:
            return index_at, []
        return index_at, references

    def _index(self, place: Resource, give_up: GiveUp | None) -> tuple[int, list[boxes.Reference]]:
        data = self._bytes(place, give_up)
        if box := next((box for box in boxes.boxes(data) if box.kind == b"sidx"), None):
            if box.end > len(data):
                data = self._bytes(Resource(place.url, place.start, place.start + box.end), give_up)
            try:
                return place.start + box.start, boxes.read_index(data, box, place.start)
            except ValueError as error:
                raise Unplayable(f"a representation cannot be read: {error}") from None
        return 0, []

    def _bytes(self, place: Resource, give_up: GiveUp | None) -> bytes:
        download = self._loader.load(place, LARGEST_INITIALISATION_BYTES, give_up)
        # A small file may end before the head that we ask for.
        if download.fault is Fault.SHORT and place.end == _HEAD_BYTES and download.data:
            return download.data
        return whole(download, "its segment index").data
