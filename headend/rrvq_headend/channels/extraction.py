"""From the reference's pictures to what is announced and kept of each."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from rrvq_common.media.motion_energy import motion_energy, to_level
from rrvq_common.media.picture import Picture, SignalLoss, eight_bit_luma
from rrvq_common.media.timestamps import PTS_MODULUS
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.digest import digest
from rrvq_common.reference.scheme import Scheme

# A loss may show in a picture only after the B-pictures that were predicted from it.
_HINDSIGHT_FRAMES = 8
log = logging.getLogger(__name__)

Extract = tuple[Announced, np.ndarray]


def extract(
    events: Iterable[Picture | SignalLoss],
    scheme: Scheme,
    watch: Callable[[Announced, np.ndarray], None] | None = None,
) -> Iterator[Extract]:
    """Frames are doubtful from shortly before a loss in our own input to the next intra picture.

    `watch` is shown each frame with its 8-bit luma, at once.
    """
    waiting: deque[Extract] = deque()
    before = np.zeros((0, 0), np.uint8)
    frame = next_pts = 0
    doubtful, warned, pause_s = False, False, 0.0
    for event in events:
        if isinstance(event, SignalLoss):
            doubtful, pause_s = True, event.until_s - event.since_s
            yield from _doubted(waiting)
            waiting.clear()
            continue
        if event.shows_loss or event.overloaded:
            if not warned:
                warned = True
                log.warning("the reference itself is damaged: no home is blamed there")
            doubtful = True
            waiting = _doubted(waiting)
        elif event.key:
            doubtful = False
        elif frame == 0:
            doubtful = True
        pts = (next_pts if event.pts is None else event.pts) % PTS_MODULUS
        luma = eight_bit_luma(event.luma, event.bit_depth)
        motion = to_level(motion_energy(luma, before)) if before.shape == luma.shape else 0
        form = (event.duration, luma.shape[1], luma.shape[0])
        announced = Announced(frame, digest(event.planes), pts, *form, motion, doubtful, pause_s)
        if watch:
            watch(announced, luma)
        waiting.append((announced, scheme.project(event, frame)))
        frame, next_pts, before, pause_s = frame + 1, pts + event.duration, luma, 0
        if len(waiting) > _HINDSIGHT_FRAMES:
            yield waiting.popleft()
    yield from waiting


def _doubted(extracts: Iterable[Extract]) -> deque[Extract]:
    return deque((replace(announced, doubtful=True), kept) for announced, kept in extracts)
