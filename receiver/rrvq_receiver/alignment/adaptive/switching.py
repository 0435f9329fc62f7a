"""Aligns a player's events in the way that its headend allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import cast

from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.results.origin import Reception
from rrvq_receiver.alignment.adaptive.aligner import SegmentAligner
from rrvq_receiver.alignment.aligner import Aligner
from rrvq_receiver.client.link import Link
from rrvq_receiver.client.segments import SegmentInquiry
from rrvq_receiver.frames import Slot
from rrvq_receiver.playing.showing import Shown, Stall


def has_renditions(link: Link) -> bool | None:
    """Whether the headend served renditions when it last answered. None if it never has."""
    return bool(link.renditions) if link.epoch else None


class PlayerAligner:
    """Goes by segments for a player whose headend has renditions, and else as the `plain` aligner.

    The two share one screen, as a headend may be of the other kind when it is next reached.
    There is an `inquiry` while it goes by segments.
    """

    def __init__(self, link: Link, now_s: Callable[[], float], plain: Aligner) -> None:
        self._link = link
        self._now_s = now_s
        self._plain = plain
        self.inquiry: SegmentInquiry | None = None

    def run(self, events: Iterable[Picture | SignalLoss]) -> Iterator[Slot]:
        for plain, some in groupby(events, self._is_plain):
            self.inquiry = None if plain else SegmentInquiry(self._link, self._now_s)
            if self.inquiry is None:
                yield from map(_with_stall, self._plain.run(some))
            else:
                aligner = SegmentAligner(self._link, self.inquiry, self._plain.screen)
                yield from aligner.run(cast(Iterable[Shown | Stall], some))

    def _is_plain(self, event: Picture | SignalLoss) -> bool:
        return not isinstance(event, Shown | Stall) or has_renditions(self._link) is False


def _with_stall(slot: Slot) -> Slot:
    if slot.match.home is Reception.DARK and isinstance(slot.picture, Shown):
        return slot._replace(match=slot.match._replace(stalled=True))
    return slot
