"""Which of the headend's segments a home's segment should be.

Both ends read one origin, so its rendition's name and its number tell. That is what catches stale
or wrong bytes: they are compared with the segment that was asked for. Digests prove the numbering
first, and find the segment where a packager names or numbers it otherwise for this home.
"""

from __future__ import annotations

import logging
import math

from rrvq_common.media.timestamps import ticks_between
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
        self._moved = self._numbered_alike = False
        # The latest segment that was shown as it should be, and the latest that a search found.
        self._shown: Expected | None = None
        self._found: Expected | None = None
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
        # And one segment that was found by its digest may itself have been a stale one.
        if segment.epoch != self._epoch or self._moved or (place is None and self._link.scheme):
            self.verified, self._epoch, self._moved = False, segment.epoch, False
        # A number that nothing has borne out may never come, and the search by digest waits too.
        patient = self.verified or self._numbered_alike
        return (
            self._inquiry.by_number(*place, deadline_s if patient else -math.inf) if place else None
        )

    def reconsider(
        self, segment: Segment, expected: Expected | None, digest: int, deadline_s: float
    ) -> Expected | None:
        """What the segment should be, now that a whole picture of it is not in `expected`."""
        named = self._index(segment.rendition)
        found = self._inquiry.by_digest(digest, named, deadline_s)
        before, self._found = self._found, found if found and found.frames else None
        if (found := self._found) is None:
            self._miss()
            return expected
        if found.number != segment.number or not self._numbered_alike:
            # A CDN that stays behind repeats a few segments once, and then shows all in order.
            goes_on = not self.verified or (before is not None and _follows(before, found))
            if not goes_on or (self._shown and _repeats(self._shown, found)):
                return expected
        self._names[segment.rendition] = self._link.renditions[found.rendition]
        self._offset = found.number - segment.number
        self._moved = self._offset != 0
        return found

    def confirm(self, expected: Expected) -> None:
        """A picture has proved to be of this segment."""
        if self.foreign:
            log.info("found the reference's stream")
        self.verified, self._shown, self._misses = True, expected, 0
        self._numbered_alike |= self._offset == 0

    def _index(self, name: str) -> int | None:
        names = self._link.renditions
        return names.index(name) if name in names else None

    def _miss(self) -> None:
        if self._link.scheme and not self.verified:
            self._misses += 1
            if self._misses == _MISSES_TO_DISOWN:
                log.warning(
                    "the headend does not have these segments (another channel or encoding, this "
                    "home's own adverts, or it is behind): measuring without a reference"
                )


def _follows(earlier: Expected, later: Expected) -> bool:
    last = earlier.frames[-1]
    return 0 < ticks_between(last.pts, later.frames[0].pts) < 2 * last.duration


def _repeats(shown: Expected, found: Expected) -> bool:
    """A live origin's numbers go back when it restarts, but its time does not."""
    middle_s, found_s = shown.frames[len(shown.frames) // 2].time_s, found.frames[0].time_s
    if middle_s is None or found_s is None:
        return found.number <= shown.number
    return found_s <= middle_s
