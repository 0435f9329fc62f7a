"""One cause for each frame and each second. Delivery is blamed only on evidence from delivery."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from rrvq_common.results.second import Cause
from rrvq_receiver.frames import FrameMatch
from rrvq_receiver.metrics.appearance import Appearance

COARSE_QUANTISER = 38
# Without a reference, the tracker has to be at least this sure of some macroblock.
SURE_MARK = 0.5


def frame_cause(match: FrameMatch, appearance: Appearance, top_mark: float) -> Cause:
    if match.silent:
        return Cause.NO_SIGNAL
    if match.doubtful:
        return Cause.NONE
    if match.announced is None:
        if not match.fresh:
            return Cause.FREEZE
        if top_mark >= SURE_MARK:
            return Cause.TRANSMISSION
    elif match.differs:
        frozen = not match.fresh or (appearance.repeated and match.source_moved)
        return Cause.FREEZE if frozen else Cause.TRANSMISSION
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
