"""Lets a light receiver's channels begin, or come back from an outage, a few at a time.

Each has to decode until it has found its place, and that takes several times its later memory.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator

from rrvq_common.media.picture import Picture, SignalLoss

AT_ONCE = 3
# A channel that still decodes after so many pictures may do so for good, and makes way.
MOST_PICTURES = 100
# The input waits meanwhile, and its queue must not overflow.
LONGEST_WAIT_S = 15

_PLACES = threading.Semaphore(AT_ONCE)


def in_turn(
    events: Iterator[Picture | SignalLoss], places: threading.Semaphore = _PLACES
) -> Iterator[Picture | SignalLoss]:
    """The same events. Those after a start or an outage wait for one of the places."""
    placed, count = False, 0
    try:
        for event in events:
            count = 0 if isinstance(event, SignalLoss) else count + 1
            if count == 1:
                placed = places.acquire(timeout=LONGEST_WAIT_S)
            elif placed and (
                isinstance(event, SignalLoss) or event.undecoded or count > MOST_PICTURES
            ):
                placed = False
                places.release()
            yield event
    finally:
        if placed:
            places.release()
