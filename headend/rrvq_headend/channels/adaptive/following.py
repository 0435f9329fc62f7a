"""Fetches all of a live rendition's segments, each as soon as it is listed."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rrvq_common.errors import RrvqError
from rrvq_common.sources.adaptive.model import Fault, Fetched, Listing, Origin, Rendition, Segment

TRIES, RETRY_S = 3, 0.3
# The list is loaded this often in a target duration, so no home learns of a segment sooner.
_LOADS = 4
_LEAST_POLL_S = 0.1
# It begins this many target durations before a player would, for homes that are playing already.
_HEAD_START = 2
log = logging.getLogger(__name__)


class Delivery(NamedTuple):
    """A segment as it reached the headend, and the target duration of its list.

    `aired_s` is when it would have arrived if it had been the list's newest.
    """

    fetched: Fetched
    arrival_s: float
    aired_s: float
    target_s: float


def following(
    origin: Origin, rendition: Rendition, now_s: Callable[[], float], name: str
) -> Iterator[Delivery | float]:
    """Each segment, or a time for which the caller is to wait. It never ends."""
    last: Segment | None = None
    told = None
    while True:
        try:
            listing = origin.listing(rendition)
        except RrvqError as error:
            if told != (told := str(error)):
                log.warning("%s: %s", name, told)
            yield RETRY_S
            continue
        listed_s, told = now_s(), None
        while segment := listing.after(last) if last else _first(listing):
            # A manifest that goes by the clock may name its newest segment too soon.
            patience_s = listing.target_s * (segment == listing.segments[-1])
            got, tries = _fetch(origin, segment), 1
            while got.fault not in (None, Fault.GAP) and (
                tries < TRIES or now_s() < listed_s + patience_s
            ):
                yield RETRY_S
                got, tries = _fetch(origin, segment), tries + 1
            if got.fault:
                log.warning("%s: segment %d: %s", name, segment.number, got.problem)
            aired_s = listed_s - (listing.edge_s - segment.end_s)
            yield Delivery(got, now_s(), aired_s, listing.target_s)
            last = segment
        poll_s = max(_LEAST_POLL_S, min(listing.refresh_s, listing.target_s / _LOADS))
        yield max(0, listed_s + poll_s - now_s())


def _first(listing: Listing) -> Segment | None:
    return listing.at(listing.edge_s - listing.hold_back_s - _HEAD_START * listing.target_s)


def _fetch(origin: Origin, segment: Segment) -> Fetched:
    try:
        return origin.fetch(segment)
    except RrvqError as error:
        return Fetched(segment, fault=Fault.MISSING, problem=str(error))
