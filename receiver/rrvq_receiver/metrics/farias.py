"""Farias's blockiness: how much more alike pixels are within blocks than across their borders.

Where we had to choose:

- The Hamming window is applied to each sub-image, less its mean; on the correlation surface it
  would suppress the peak. Transforms are padded with zeros, for speed.
- We compare a block's last, first and second lines, in both directions, as the paper does for
  progressive video.
- Above 720×576, each Farias sample takes the next tile of that size, and so varies with it. A whole
  1080p picture would cost more than the other three metrics together.

The blockiness of each test clip in Min's experiment (`rrvq lab spatial-metrics CLIPS`):

    Clip             QP 15  QP 45  Lost slices
    bbb_720p25       1.10   1.48   1.17
    blocks_720p30    1.02   1.57   1.06
    city_720x405p25  1.13   1.24   1.13
    dog_720p30       1.04   1.56   1.14
    highway_540p25   1.14   1.71   1.20
    juggle_720p24    1.03   1.46   1.06

Means, and correlations with the true damage, in the experiment of
docs/method/spatial-metrics.md#loss:

    Value                 No loss  8.1% loss    Pearson   Spearman  Pearson within a clip
    farias_blockiness       1.120      1.147      0.197      0.207                  0.202
"""

from __future__ import annotations

from functools import lru_cache
from itertools import count

import numpy as np

from rrvq_common.media.blocks import flat_rows
from rrvq_common.simd.building import kernel
from rrvq_receiver.metrics.view import Samples, View

BLOCK = 8
# A smaller sub-image has too few frequencies for a peak to mean anything.
SMALLEST_SIDE = 2
# Ours: the transforms of a whole 1080p picture cost more than the other three spatial metrics.
TILE = (576, 720)
_LEAST_LENGTH = np.float32(1e-12)


def border_peaks(plane: np.ndarray, block: int) -> tuple[float, float] | None:
    """Eq. 3 to 5: the intra-block and inter-block peaks at the borders between columns of blocks.

    They compare the first column of each block with the next one and with the one before.
    None if the plane is too small, or flat there.
    """
    borders = (plane.shape[1] - 2) // block
    if min(len(plane), borders) < SMALLEST_SIDE:
        return None
    # Turning the images leaves their peaks as they are, and memory is then read in order.
    turned = plane.strides[0] < plane.strides[1]
    samples, stride = flat_rows(plane.T if turned else plane)
    size = (borders, len(plane)) if turned else (len(plane), borders)
    steps = (block * stride, 1, stride) if turned else (stride, block, 1)
    # Ours: padded with zeros to a length that transforms quickly.
    shape = [_quick_length(side) for side in size]
    images = np.zeros((3, *shape), np.float32)
    if not _window(samples[(block - 1) * steps[2] :], *steps, _hamming(*size), images):
        return None
    # The scale makes no difference, but without one NumPy works in double precision.
    crosses = _phase_differences(np.fft.rfft2(images, norm="ortho"))
    surfaces = np.fft.irfft2(crosses, shape).reshape(2, -1)
    intra, inter = np.maximum(surfaces.max(axis=1), -surfaces.min(axis=1)).tolist()
    return intra, inter


def intra_over_inter(
    vertical: tuple[float, float] | None, horizontal: tuple[float, float] | None
) -> float | None:
    """Eq. 8, over the directions that have peaks."""
    peaks = [each for each in (vertical, horizontal) if each is not None]
    inter = sum(each[1] for each in peaks)
    return sum(each[0] for each in peaks) / inter if inter > 0 else None


def blockiness(luma: np.ndarray) -> float | None:
    """A picture's blockiness: about 1 for none, and more with it. None if flat or tiny."""
    return intra_over_inter(border_peaks(luma, BLOCK), border_peaks(luma.T, BLOCK))


@kernel
def _window(
    samples: np.ndarray, down: int, across: int, onward: int, window: np.ndarray, images: np.ndarray
) -> bool:
    """Fill the images, each from samples `onward` of the last one's. False if one is flat."""
    rows, columns = window.shape
    for index, image in enumerate(images):
        first, total, varied = samples[index * onward], 0, False
        for row in range(rows):
            line, target = samples[index * onward + row * down :], image[row]
            for column in range(columns):
                target[column] = value = line[np.uint64(column * across)]
                total, varied = total + value, varied | (value != first)
        if not varied:
            return False
        # With the mean left in, the window's own spectrum would correlate.
        mean = np.float32(total / window.size)
        for row in range(rows):
            target, weights = image[row], window[row]
            for column in range(columns):
                # On the correlation surface, the window would suppress the peak at no shift.
                target[column] = (target[column] - mean) * weights[column]
    return True


@kernel
def _phase_differences(spectra: np.ndarray) -> np.ndarray:
    """From the second spectrum to the third, and from the first to the second, at length 1."""
    crosses = np.empty((2, *spectra.shape[1:]), np.complex64)
    for index in range(2):
        one, other, cross = (
            spectra[1 - index].ravel(),
            spectra[2 - index].ravel(),
            crosses[index].ravel(),
        )
        for at in range(len(cross)):
            a, b = one[at], other[at]
            real, imaginary = a.real * b.real + a.imag * b.imag, a.real * b.imag - a.imag * b.real
            scale = np.float32(1) / (np.sqrt(real * real + imaginary * imaginary) + _LEAST_LENGTH)
            cross[at] = complex(real * scale, imaginary * scale)
    return crosses


@lru_cache(maxsize=32)
def _quick_length(least: int) -> int:
    """The next number with no prime factor above 5."""
    return next(length for length in count(least) if 30**12 % length == 0)


@lru_cache(maxsize=32)
def _hamming(rows: int, columns: int) -> np.ndarray:
    return np.outer(np.hamming(rows), np.hamming(columns)).astype(np.float32)


class Farias:
    """Farias's blockiness of each second, from sampled frames.

    Of a picture larger than `tile`, in rows and columns, each sample takes the next tile.
    """

    def __init__(self, frames_per_second: int = 1, tile: tuple[int, int] = TILE) -> None:
        self._samples = Samples(self._measure, frames_per_second)
        self._tile, self._turn = tile, 0

    def push(self, view: View) -> None:
        self._samples.push(view)

    def take(self, second: int) -> dict[str, float]:
        values = self._samples.take(second)
        return {"farias_blockiness": float(np.mean(values))} if values else {}

    def _measure(self, luma: np.ndarray) -> float | None:
        rows, columns = map(_cuts, luma.shape, self._tile)
        row, column = divmod(self._turn % (len(rows) * len(columns)), len(columns))
        self._turn += 1
        return blockiness(luma[rows[row], columns[column]])


def _cuts(side: int, most: int) -> list[slice]:
    """Near-equal parts that begin on the grid of blocks."""
    parts = -(-side // max(most, BLOCK))
    step = -(-side // (parts * BLOCK)) * BLOCK
    return [slice(start, start + step) for start in range(0, side, step)]
