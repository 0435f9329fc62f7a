"""Which of the headend's segments a home's segment should be.

Both ends read one origin, so its rendition's name and its number tell. That is what catches stale
or wrong bytes: they are compared with the segment that was asked for. Digests prove the numbering
first, and find the segment where a packager names or numbers it otherwise for this home.
"""

from __future__ import annotations

import logging
import math

from rrvq_common.sources.adaptive.model import Segment
from rrvq_receiver.client.link import Link
from rrvq_receiver.client.segments import Expected, SegmentInquiry

_MISSES_TO_DISOWN = 3
log = logging.getLogger(__name__)


class Anchor:
    """The tie between the two ends' segments. It is `verified` once a picture has borne it out."""

    def __init__(self, link: Link, inquiry: SegmentInquiry) -> None:
        self.verified = False
        self._link = link
        self._inquiry = inquiry
        self._names: dict[str, str] = {}
        self._offset = 0
        self._epoch: int | None = None
        self._latest = -math.inf
        self._wrong_before = self._wrong = False
        self._misses = 0

    @property
    def foreign(self) -> bool:
        """Whether the headend has had none of the last few segments."""
        return self._misses >= _MISSES_TO_DISOWN

    def place(self, segment: Segment) -> tuple[int, int] | None:
        """The headend's rendition and number for a segment, as far as is known."""
        rendition = self._index(self._names.get(segment.rendition, segment.rendition))
        return None if rendition is None else (rendition, segment.number + self._offset)

    def open(self, segment: Segment, deadline_s: float) -> Expected | None:
        """What the next segment should be."""
        place = self.place(segment)
        # Beyond a discontinuity a home may have adverts of its own.
        if segment.epoch != self._epoch or (place is None and self._link.scheme):
            self.verified, self._epoch = False, segment.epoch
        self._wrong_before, self._wrong = self._wrong, False
        return self._inquiry.by_number(*place, deadline_s) if place else None

    def reconsider(
        self, segment: Segment, expected: Expected | None, digest: int, deadline_s: float
    ) -> Expected | None:
        """What the segment should be, now that a whole picture of it is not in `expected`."""
        named = self._index(segment.rendition)
        patient = not self.verified and expected is None
        found = self._inquiry.by_digest(digest, named, deadline_s if patient else -math.inf)
        self._wrong = True
        if found is None:
            self._miss()
            return expected
        # A CDN that stays behind by some segments repeats those once, and then shows all in order.
        goes_on = found.number > self._latest and (self._wrong_before or expected is None)
        if self.verified and not goes_on and found.number != segment.number:
            return expected
        self._names[segment.rendition] = self._link.renditions[found.rendition]
        self._offset, self._wrong = found.number - segment.number, False
        return found

    def confirm(self, expected: Expected) -> None:
        """A picture has proved to be of this segment."""
        if self.foreign:
            log.info("found the reference's stream")
        self.verified, self._latest, self._misses = True, expected.number, 0

    def _index(self, name: str) -> int | None:
        names = self._link.renditions
        return names.index(name) if name in names else None

    def _miss(self) -> None:
        if self._link.scheme and not self.verified:
            self._misses += 1
            if self._misses == _MISSES_TO_DISOWN:
                log.warning(
                    "these are not the reference's segments (another channel or encoding, or "
                    "adverts of this home's own): measuring without a reference"
                )
