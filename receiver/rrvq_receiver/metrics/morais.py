"""Morais et al.: Farias's measure at three block sizes, joined by an SVR into a score for loss.

Where we had to choose, beyond the choices in farias.py:

- Morais's sub-images take one pixel a block, from its first row or column; their figure is missing.
- Eq. 14 is intra over inter, like eq. 8, since the printed form ignores loss.
- The regression is a Gaussian SVR with the defaults of R's `svm`, on the measures' logarithms, as
  they are ratios. Lacking the viewers' scores, it predicts true damage.

`rrvq lab train-morais CLIPS --output FILE` fits `rrvq_receiver/metrics/morais.npz`, on four
encodings of each clip, each with no, light and heavy loss.

Means, and correlations with the true damage, in the experiment of
docs/method/spatial-metrics.md#loss (* with eq. 14 as printed):

    Value                 No loss  8.1% loss    Pearson   Spearman  Pearson within a clip
    morais_score            4.567      6.799      0.268      0.129                  0.221
    morais_8                1.013      1.015      0.177      0.103                  0.101
    morais_16               1.006      1.008      0.191      0.149                  0.135
    morais_32               0.993      0.990     -0.055     -0.018                  0.017
    morais_8*               0.969      0.970     -0.034     -0.062                 -0.044
    morais_16*              0.982      0.982     -0.022     -0.062                 -0.042
    morais_32*              0.988      0.988     -0.088     -0.107                 -0.028
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rrvq_receiver.metrics.farias import border_peaks, intra_over_inter
from rrvq_receiver.metrics.view import Samples, View

BLOCKS = (8, 16, 32)
FRAMES_PER_SECOND = 1
WORST_SCORE = 100
# Trained on true damage, since the viewers' scores of the paper are not to be had.
MODEL = Path(__file__).with_name("morais.npz")

Peaks = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Svr:
    """A regression with a Gaussian kernel on the logarithms of the measures, each over its `scale`.

    `vectors` is (count, 3), already scaled, and `weights` is (count,).
    """

    scale: np.ndarray
    vectors: np.ndarray
    weights: np.ndarray
    intercept: np.ndarray

    @classmethod
    def load(cls, file: Path = MODEL) -> Svr:
        with np.load(file) as arrays:
            return cls(**arrays)

    def score(self, measures: np.ndarray) -> float:
        """The score of three measures, from 0 for no damage to 100."""
        # Logarithms, because the measures are ratios.
        distances = np.square(self.vectors - np.log(measures) / self.scale).sum(axis=1)
        return float(np.clip(self.weights @ np.exp(-distances) + self.intercept, 0, WORST_SCORE))


def peaks(luma: np.ndarray, block: int) -> tuple[Peaks, Peaks]:
    """Eq. 10 to 13: the vertical and the horizontal pair, from one line of each block."""
    # The figure of the sub-images is missing from our copy: we take each block's first line.
    return border_peaks(luma[::block], block), border_peaks(luma.T[::block], block)


def measures(luma: np.ndarray) -> np.ndarray | None:
    """S8, S16 and S32 of one frame; None for a flat or tiny picture.

    Intra over inter as in eq. 8, since the printed eq. 14 hardly responds to loss.
    """
    values = [intra_over_inter(*peaks(luma, block)) for block in BLOCKS]
    return np.array(values) if all(values) else None


class Morais:
    """Morais's three measures and their score for each second, from sampled frames."""

    def __init__(self, frames_per_second: int = FRAMES_PER_SECOND) -> None:
        self._samples = Samples(measures, frames_per_second)
        self._svr = Svr.load()

    def push(self, view: View) -> None:
        self._samples.push(view)

    def take(self, second: int) -> dict[str, float]:
        frames = self._samples.take(second)
        if not frames:
            return {}
        means = np.mean(frames, axis=0)
        named = {f"morais_{block}": float(mean) for block, mean in zip(BLOCKS, means, strict=True)}
        return {"morais_score": self._svr.score(means), **named}
