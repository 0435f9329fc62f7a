"""Borer's jerkiness: how long each picture stays, times how far the next one jumps.

Where we had to choose, in following Ramancha's thesis:

The curve's a is p_y / p_x^b, which alone makes it continuous. Motion intensity is the RMS
difference per pixel, as a sum would saturate and depend on size. The time curve's slope is 1.5 ×
the viewing factor, by default VGA's 1.18, the largest given. A frame within an MSE of 0.01 of the
one before prolongs its display time. A freeze counts once it ends, when its jump is known, with the
part inside the window.

The thesis finds this the best of its three metrics, with Pearson 0.96 and Spearman 0.98 against the
full-reference metric PEVQ. We lack both PEVQ and its clips.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from rrvq_common.errors import RrvqError
from rrvq_receiver.metrics.view import Steps, View, Window

WINDOW_S = 5
# That of VGA, the largest picture for which one is given.
VIEWING_FACTOR = 1.18
# A frame within a tenth of a grey level, RMS, of the one before repeats it.
REPEAT_MSE = 0.01


def s_curve(x: float, knee_x: float, knee_y: float, slope: float) -> float:
    """Borer's S-curve: it rises as a power, passes the knee with `slope`, and levels out at 1."""
    if x <= knee_x:
        # The factor is p_y / p_x^b: only then is the curve continuous at the knee.
        return knee_y * (x / knee_x) ** (slope * knee_x / knee_y)
    span = 2 * (1 - knee_y)
    return span / (1 + math.exp(-4 * slope / span * (x - knee_x))) + 1 - span


def jerkiness(frames: Iterable[tuple[float, float]], factor: float = VIEWING_FACTOR) -> float:
    """A whole clip's jerkiness. Each frame is its duration and its MSE from the one before."""
    display = _Display(factor)
    return _pool(display.show(duration_s, change) for duration_s, change in frames)


class Borer:
    """Borer's jerkiness, over a window that ends with each second.

    A freeze counts from the second in which it ends, as only then is its jump known.
    """

    def __init__(self, viewing_factor: float = VIEWING_FACTOR, window_s: int = WINDOW_S) -> None:
        self._display = _Display(viewing_factor)
        self._steps = Steps()
        self._window: Window[tuple[float, float, float]] = Window(window_s)

    def push(self, view: View) -> None:
        self.add(view.second, view.duration_s, self._steps.change(view))

    def add(self, second: int, duration_s: float, change: float | None) -> None:
        """As `push`, for a frame whose MSE from the one before is known."""
        self._window.add(second, self._display.show(duration_s, change))

    def take(self, second: int) -> dict[str, float]:
        frames = self._window.ending(second)
        return {"borer_jerkiness": _pool(frames)} if frames else {}


class _Display:
    def __init__(self, viewing_factor: float) -> None:
        if not 0 < viewing_factor < math.inf:
            raise RrvqError(f"the viewing factor must be above 0, not {viewing_factor}")
        # The thesis's "1.5.c" is 1.5 times the viewing factor, not the sigmoid's c.
        self._time_curve = 0.12 / viewing_factor, 0.05, 1.5 * viewing_factor
        self._held_s = 0.0

    def show(self, duration_s: float, change: float | None) -> tuple[float, float, float]:
        """The frame's duration, then the display time and weight of the picture that it ends."""
        if change is not None and change <= REPEAT_MSE:
            self._held_s += duration_s
            return duration_s, 0, 0
        held_s, self._held_s = self._held_s, duration_s
        # Motion is the RMS per pixel. A plain sum would saturate the curve, and depend on the size.
        motion = s_curve(math.sqrt(change or 0), 5, 0.5, 0.25)
        return duration_s, held_s, s_curve(held_s, *self._time_curve) * motion


def _pool(frames: Iterable[tuple[float, float, float]]) -> float:
    total = elapsed_s = 0.0
    for duration_s, held_s, weight in frames:
        # Only the part of a display time that lies inside the window counts.
        total += min(held_s, elapsed_s) * weight
        elapsed_s += duration_s
    return total / elapsed_s if elapsed_s else 0.0
