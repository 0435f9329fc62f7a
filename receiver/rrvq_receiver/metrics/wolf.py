"""Wolf's fraction of dropped frames (FDF), without and with the source's motion energy.

Where Ramancha's thesis misprints or omits something:

The count is divided by N − 3 and clamped to 1, and the logarithm is natural. A dip is at least
dfact × A_dip deep, the floor covers all of (1 − F_cut)(N − 1), and dfact is c where nothing moves.
The reduced form is max(0, (FDF − FDF_source) / (1 − FDF_source)), over frames with a reference. The
source's motion energy travels in one byte, in steps of 9%, so ours is rounded alike and an intact
stream gives 0.

The thesis finds, as we do, that the FDF does not predict quality.

It flags 5.4% of the unrepeated frames of Big Buck Bunny in `rrvq lab temporal-metrics`, and 59% of
the first 90 frames of the undamaged, slow clip `cars`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rrvq_common.media.motion_energy import from_level, to_level
from rrvq_receiver.metrics.view import View, Window

WINDOW_S = 10
CUT_PERCENT = 2
FACTOR_BASE, FACTOR_SLOPE, FACTOR_FLOOR = 2.5, 1.25, 0.1
DROP_ENERGY, DIP_ENERGY, DIP_DEPTH = 0.015, 1.0, 3.0
# Above this, NTIA's method leaves the reduced form undefined.
MAX_SOURCE_FDF = 0.9


def dropped_frames(energies: Sequence[float]) -> np.ndarray:
    """Whether each frame is a drop or a dip, from the TI2 of a clip's frames but the first."""
    energy = np.asarray(energies, np.float64)
    lowest = math.ceil(CUT_PERCENT * energy.size / 100)
    # The floor covers all of (1 − F_cut)(N − 1), which the thesis misprints.
    kept = np.sort(energy)[lowest - 1 : (100 - CUT_PERCENT) * energy.size // 100]
    factor = FACTOR_FLOOR
    # Where nothing moves the logarithm is undefined, and the floor stands.
    if kept.any():
        factor = max(factor, FACTOR_BASE + FACTOR_SLOPE * math.log(kept.mean()))
    depth = np.zeros_like(energy)
    depth[1:-1] = np.minimum(energy[:-2], energy[2:]) - energy[1:-1]
    # The depth is as in NTIA's paper and program; the thesis misprints it.
    dips = (energy <= factor * DIP_ENERGY) & (depth >= factor * DIP_DEPTH)
    return (energy <= factor * DROP_ENERGY) | dips


def fraction_dropped(energies: Sequence[float]) -> float | None:
    """The FDF of a clip; None if it has fewer than four frames."""
    if len(energies) < 3:
        return None
    # NTIA divides by N − 3, and N frames have N − 1 energies.
    return min(1.0, int(dropped_frames(energies).sum()) / (len(energies) - 2))


def reduced_fraction(received: Sequence[float], source: Sequence[float]) -> float | None:
    """The FDF less the source's own; None where the source itself hardly moves."""
    here, there = fraction_dropped(received), fraction_dropped(source)
    if here is None or there is None or there > MAX_SOURCE_FDF:
        return None
    return max(0.0, (here - there) / (1 - there))


class Wolf:
    """Wolf's FDF and its reduced form, over a window that ends with each second."""

    def __init__(self, window_s: int = WINDOW_S) -> None:
        self._shape: tuple[int, ...] | None = None
        self._window: Window[tuple[float, tuple[float, float] | None]] = Window(window_s)

    def push(self, view: View) -> None:
        shape, self._shape = self._shape, view.luma.shape
        if shape != self._shape:
            return
        pair = None
        if (source := view.source_motion_energy) is not None:
            # Both are rounded alike, or an intact frame could fall either side of a threshold.
            pair = from_level(to_level(view.statistics.motion_energy)), from_level(to_level(source))
        self._window.add(view.second, (view.statistics.motion_energy, pair))

    def take(self, second: int) -> dict[str, float]:
        frames = self._window.ending(second)
        values = {"wolf_fdf": fraction_dropped([energy for energy, _ in frames])}
        if frames and frames[-1][1]:
            received, source = zip(*(pair for _, pair in frames if pair), strict=True)
            values["wolf_fdf_reduced"] = reduced_fraction(received, source)
        return {name: value for name, value in values.items() if value is not None}
