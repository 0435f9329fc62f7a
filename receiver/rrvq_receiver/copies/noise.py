"""A copy's own noise, learnt as it runs, and the errors that are beyond it.

All of it goes by the coarse MSE, that of the macroblocks' means. The pixels' MSE is called fine.
"""

from __future__ import annotations

from collections import deque
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

# An encoder's worst frames have about 10 times its usual error, and 8 values may triple that.
ALARM_RATIO = 30
# An error that lasts need be no more than this, if a sketch then shows it to be local.
LASTING_RATIO = 5
# Where the home knows that a loss may have reached a picture, this is enough.
LOSS_RATIO = 2
# No smaller error is an alarm: in standard definition, one macroblock that is off by 20 levels.
LEAST_ALARM = 0.25
# Noise alone moves a frozen picture's coarse values by no more than this mean square.
FROZEN_STEP = 0.06
_FLOOR, _MOST_NOISE = 0.004, 15
_MEMORY_FRAMES, _STEADY_FRAMES = 120, 60
# A cell is blemished if its squared error is this far above the median one, and above a floor.
_BLEMISH_RATIO, _LEAST_BLEMISH = 50, 0.3
# Compression does move a cell's mean by 2 grey levels, but hardly by 4.
_SPOTLESS, _SURE_BLEMISH = 2**2, 4**2
# Certain damage has raised the mean squared error of all the cells by this much.
_DOMINANT_RATIO = 3
# The median square of normal errors is this share of their mean square. By the median, an encoder's
# errors mostly seem over the second share of what they are, and damage less.
_MEDIAN_SHARE, _LOCAL_SHARE, _MIDDLE_RATIO = 0.455, 0.25, 1.5
# About these shares of the fine MSE show in the coarse one.
_DAMAGE_SHARE, _NOISE_SHARE = 0.3, 0.04


class Spread(NamedTuple):
    """How a picture's error is spread over the cells of a sketch.

    `even` is the coarse MSE of the cells that no local damage has hit. A `blemished` picture has
    such damage for certain, an `uneven` one may have, and a `spotless`
    one has no cell that is far off.
    """

    even: float
    blemished: bool
    uneven: bool
    spotless: bool

    @classmethod
    def of(cls, errors: np.ndarray, macroblocks_per_cell: float, *, guarded: bool) -> Spread:
        """A `guarded` picture has a bitstream to show its losses, so more passes for noise."""
        squares = errors**2
        sound = trimmed = squares[
            squares <= _BLEMISH_RATIO * np.median(squares) + _LEAST_BLEMISH
        ].mean()
        worst, uneven = squares.max(), False
        if not guarded:
            # Damage seldom reaches half of the cells, however slight it is in each.
            middle = np.median(squares) / _MEDIAN_SHARE
            uneven = middle < _LOCAL_SHARE * squares.mean()
            sound = min(sound, _MIDDLE_RATIO * middle)
        blemished = worst > _SURE_BLEMISH and squares.mean() > _DOMINANT_RATIO * trimmed
        return cls(
            even=float(sound) * macroblocks_per_cell,
            blemished=bool(blemished),
            uneven=bool(uneven),
            spotless=bool(worst < _SPOTLESS),
        )


def may_be_noise(coarse_mse: float, fine_mse: float) -> bool:
    """Whether compression can do that to one frame. It spares the means more than damage does."""
    return coarse_mse <= min(fine_mse, 2.5 * fine_mse**0.5, _MOST_NOISE)


class Noise:
    """What is usual for a copy under one calibration.

    Lasting damage would be usual too. So nothing is learnt beyond a ceiling, which comes from the
    undamaged cells of the latest sketch.
    """

    def __init__(self) -> None:
        self._coarse: deque[float] = deque(maxlen=_MEMORY_FRAMES)
        self._fine: deque[float] = deque(maxlen=_STEADY_FRAMES)
        self._ceiling = 0.0
        self._guessed_mse = 0.0

    @property
    def steady_mse(self) -> float:
        return fmean(self._fine) if self._fine else self._guessed_mse

    def bound(self, even: float, coarse_mse: float, fine_mse: float) -> None:
        """Take a sketch's even noise, and the errors of its frame."""
        undamaged_mse = max(fine_mse - coarse_mse / _DAMAGE_SHARE, 0.1 * fine_mse)
        self._guessed_mse = min(undamaged_mse, even / _NOISE_SHARE + 1)
        # Damage that is everywhere leaves no cell to compare with. No encoder gets beyond this.
        self._ceiling = min(even, 0.4 * max(undamaged_mse, self.steady_mse) ** 0.5)

    def learn(self, coarse_mse: float, fine_mse: float) -> None:
        """Take a frame that is without damage."""
        self._coarse.append(coarse_mse)
        self._fine.append(fine_mse)

    def settle_at(self, coarse_mse: float, fine_mse: float) -> None:
        """Take the noise for known. What has been learnt so far may have been damage."""
        self._coarse.clear()
        self._fine.clear()
        self._ceiling, self._guessed_mse = 2 * coarse_mse, fine_mse

    def level(self, ahead: np.ndarray) -> float:
        """The usual coarse MSE. `ahead` has those of the next pictures, which may be harder."""
        usual = median(self._coarse) if self._coarse else 0
        ahead = np.sort(ahead[np.isfinite(ahead)])
        coming = float(ahead[len(ahead) * 2 // 5]) if len(ahead) else 0
        return min(max(usual, coming), self._ceiling) + _FLOOR


def alarm_level(level: float) -> float:
    return max(LEAST_ALARM, ALARM_RATIO * level)
