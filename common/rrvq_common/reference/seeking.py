"""Finds a run of a copy's pictures among the frames of the reference, by their coarse values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

MOST_PICTURES = 32
MOST_OFFSET_FRAMES = 1024
# A copy's gain may be anywhere in this range.
_GAINS = 0.7, 1.4
# What does not move decides between stills. It has little weight, as an offset, a shift or a logo
# changes it too.
_STATIC_WEIGHT = 0.002
# Places whose costs are within this ratio, or below the floor, cannot be told apart.
_TIE_RATIO, _FLOOR = 1.15, 0.004
# So near a place, the receiver can tell the frames apart by itself.
_NEIGHBOURS = 3
# In a still, the cost falls by less than this from one frame to the next.
_PLATEAU = 0.98


class Place(NamedTuple):
    """The frame of a run's first picture. It is `ambiguous` if another would do as well."""

    frame: int
    ambiguous: bool


def seek(frames: np.ndarray, pictures: np.ndarray, offsets: np.ndarray, near: int) -> Place | None:
    """The best place, and of equally good ones the nearest to `near`. None if there is no room.

    `frames` and `pictures` are coarse values, float32 (count, COARSE). `offsets` say how many
    frames after the first each picture is. The steps from one to the next are compared, since they
    survive a wrong calibration, and lasting damage too.
    """
    count = len(frames) - int(offsets[-1])
    if count <= 0:
        return None
    runs = [frames[offset : offset + count] for offset in offsets]
    steps = np.diff(pictures, axis=0)
    moved, agreed = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for step, before, after in zip(steps, runs, runs[1:], strict=False):
        theirs = after - before
        # A cut or a wrecked picture must not outweigh all the others.
        weight = 1 / (1 + step @ step)
        moved += weight * np.einsum("ij,ij->i", theirs, theirs)
        agreed += weight * (theirs @ step)
    gain = np.clip((agreed + 1e-3) / (moved + 1e-3), *_GAINS)[:, None]
    cost = np.zeros(count, np.float32)
    for step, before, after in zip(steps, runs, runs[1:], strict=False):
        cost += np.log(_FLOOR + np.mean((step - gain * (after - before)) ** 2, axis=1))
    static = np.mean((pictures[0] - gain * runs[0]) ** 2, axis=1)
    cost = np.exp(cost / max(1, len(steps))) + _STATIC_WEIGHT * np.sqrt(static)
    ties = np.flatnonzero(cost <= _TIE_RATIO * cost.min())
    nearest = ties[np.abs(ties - near).argmin()]
    # Within one dip of the cost, its lowest point is the better guess.
    while len(lower := [t for t in (nearest - 1, nearest + 1) if _is_lower(cost, t, nearest)]):
        nearest = lower[0]
    return Place(int(nearest), bool(np.abs(ties - nearest).max() > _NEIGHBOURS))


def _is_lower(cost: np.ndarray, index: int, than: int) -> bool:
    return 0 <= index < len(cost) and cost[index] < _PLATEAU * cost[than]
