"""Places in hindsight the pictures that a box showed before its first exact one. No I/O, no clock.

A damaged picture without a bitstream has nothing that the headend could search for. But once a
later one is found, counting back names its frame, and samples of blocks show whether that is right.
"""

from __future__ import annotations

from collections.abc import Sequence

from rrvq_common.reference.announcement import Announced
from rrvq_receiver.alignment.questions import Asking, Likeness, Sample, Sighting
from rrvq_receiver.alignment.reference_window import ReferenceWindow

# A sample costs half a kilobyte, and vouches for the pictures from it to the next.
SAMPLE_EVERY_FRAMES = 30


def frames_before(sightings: Sequence[Sighting], found: int) -> Asking[list[Announced]]:
    """The frames of as many of the last `sightings` as prove to lead up to the frame `found`."""
    count = min(len(sightings), found)
    window = ReferenceWindow(found - count)
    if not count or (yield from window.get(found - 1)) is None:
        return []
    frames, sightings = list(window.at_hand(count)), sightings[-count:]
    proven = count
    while proven:
        index = max(0, proven - SAMPLE_EVERY_FRAMES)
        if (yield Sample(sightings[index], frames[index])) is not Likeness.PARTLY_EQUAL:
            break
        proven = index
    return frames[proven:]
