"""What the tracker knows of one frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Motion:
    """Where each macroblock was predicted from; index 0 is the past, 1 the future.

    `weights` is float32 (2, rows, columns), and sums to 0 over an intra macroblock and to 1 over a
    predicted one. `vectors` is float32 (2, rows, columns, 2): x and y to the source, in pixels.
    """

    weights: np.ndarray
    vectors: np.ndarray


@dataclass(frozen=True, eq=False)
class Track:
    """Which macroblocks of one frame a loss has reached, and what the frame was predicted from.

    The maps are float32 (macroblock rows, macroblock columns), from 0 to 1. `lost` is the chance
    that a macroblock's own data was lost, `marks` the chance that any loss has reached it. `past`
    and `future` are the frames that it was predicted from. `kind` is "I", "P", "B", or "M" for a
    missing frame, which counts as a still copy of the frame shown before it. `motion` is None where
    nothing can be carried in: an intact frame or an intra picture.
    """

    frame: int
    kind: str
    lost: np.ndarray
    marks: np.ndarray
    motion: Motion | None
    past: int | None
    future: int | None
