"""One cause for each frame and each second. Delivery is blamed only on evidence from delivery."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from rrvq_common.results.origin import Condition, Origin, Reception
from rrvq_common.results.second import Cause, Status
from rrvq_receiver.frames import FrameMatch
from rrvq_receiver.metrics.appearance import Appearance

COARSE_QUANTISER = 38


def frame_cause(match: FrameMatch, appearance: Appearance, *, frozen: bool = False) -> Cause:
    """A copy's noise hides that a picture is repeated, so its signature says if it is `frozen`."""
    if match.home is Reception.DARK:
        return Cause.FREEZE if match.stalled else Cause.NO_SIGNAL
    if match.origin is Origin.UPSTREAM:
        return Cause.SOURCE
    if match.channel is Condition.UNKNOWN and match.home is Reception.DAMAGED:
        return Cause.TRANSMISSION if match.fresh else Cause.FREEZE
    if match.origin is Origin.DELIVERY and match.differs:
        frozen |= not match.fresh or (appearance.repeated and match.source_moved)
        return Cause.FREEZE if frozen else Cause.TRANSMISSION
    # What is on screen is then no evidence of what was sent.
    if match.status is Status.UNMEASURED and (match.differs or not match.fresh):
        return Cause.NONE
    if appearance.black or appearance.still:
        return Cause.SOURCE
    if appearance.quantiser is not None and appearance.quantiser >= COARSE_QUANTISER:
        return Cause.COMPRESSION
    return Cause.NONE


def second_cause(causes: Sequence[Cause]) -> Cause:
    """One frame is enough for a fault of delivery; a fault of the source has to fill half."""
    counts = Counter(causes)
    if counts[Cause.NO_SIGNAL]:
        return Cause.NO_SIGNAL
    if counts[Cause.FREEZE] >= min(max(counts[Cause.TRANSMISSION], 1), 0.3 * len(causes)):
        return Cause.FREEZE
    if counts[Cause.TRANSMISSION]:
        return Cause.TRANSMISSION
    halves = (c for c in (Cause.SOURCE, Cause.COMPRESSION) if 2 * counts[c] >= len(causes))
    return next(halves, Cause.NONE)
