"""Whether a copy's picture stands still, which its noise hides from a plain comparison."""

from __future__ import annotations

import numpy as np

from rrvq_common.media.timeline import DARK_S
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_receiver.alignment.screen import RESTART_S
from rrvq_receiver.copies.calibration import Calibration
from rrvq_receiver.copies.noise import FROZEN_STEP
from rrvq_receiver.copies.preview import Run
from rrvq_receiver.copies.stretch import Pairing


def is_frozen(run: Run, calibration: Calibration | None, seed: int) -> bool:
    """Whether most of the run repeats its first picture."""
    if calibration is None or len(run) < 2:
        return False
    values = np.array([each.coarse(calibration, seed) for each in run])
    return bool(np.median(((values[1:] - values[0]) ** 2).mean(axis=1)) <= FROZEN_STEP)


def has_repeat(run: Run, calibration: Calibration | None, seed: int) -> bool:
    """Whether any of these pictures repeats the one before it."""
    return any(is_frozen(run[row : row + 2], calibration, seed) for row in range(len(run)))


def is_near_pause(pairing: Pairing, *, absent: bool) -> bool:
    """Whether the channel has paused just before the first picture's frame, or soon will.

    `absent` says that it has paused after the last of the frames.
    """
    after_s = (pairing.times - pairing.times[pairing.columns[0]]) / CLOCK_HZ
    if absent and after_s[-1] < DARK_S:
        return True
    near = zip(pairing.frames, after_s.tolist(), strict=True)
    return any(f.pause_s >= DARK_S / 2 and -RESTART_S < s < f.pause_s + DARK_S for f, s in near)
