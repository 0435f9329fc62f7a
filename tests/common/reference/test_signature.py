"""Signatures, sketches and the search, against what they are said to compute."""

import numpy as np
import pytest

from rrvq_common.reference.seeking import Place, seek
from rrvq_common.reference.signature import (
    COARSE,
    MARGIN,
    SIXTEENTHS,
    coarse_errors,
    coarse_values,
    fine_mse,
    macroblock_sums,
    sign,
    sketch_edges,
)
from rrvq_receiver.scoring.similar import pooled

LUMA = np.random.default_rng(0).integers(40, 200, (200, 300), np.uint8)


@pytest.mark.parametrize("interlaced", [False, True])
def test_the_kernel_sums_macroblocks_without_the_margin(interlaced):
    inner = np.zeros((208, 304), int)
    inner[MARGIN : 200 - MARGIN, MARGIN : 300 - MARGIN] = LUMA[MARGIN:-MARGIN, MARGIN:-MARGIN]
    if interlaced:
        inner[1::2] = inner[::2]
    expected = inner.reshape(13, 16, 19, 16).sum(axis=(1, 3))
    assert np.array_equal(macroblock_sums(LUMA, interlaced=interlaced), expected)


def test_a_sketch_has_the_means_of_its_cells():
    down, across = sketch_edges(*LUMA.shape)
    cell = LUMA[down[3] : down[4], across[6] : across[7]]
    assert sign(LUMA, 1, 0).sketch[3, 6] == round(SIXTEENTHS * cell.mean())


def test_the_coarse_values_measure_the_error_of_the_macroblocks_means():
    damaged = LUMA.copy()
    damaged[32:64, 32:96] += 20
    found = []
    for seed in range(60):
        theirs = np.frombuffer(sign(LUMA, seed, 0).signature, np.uint8, COARSE)
        found.append(coarse_errors(coarse_values(damaged, seed), theirs, *LUMA.shape) ** 2)
    assert np.mean(found) == pytest.approx(8 * 20**2 / (13 * 19), rel=0.15)


@pytest.mark.parametrize("spread", [1, 20])
def test_the_fine_values_give_a_seconds_mse_with_an_interval_that_covers(spread):
    rng, small = np.random.default_rng(1), LUMA[:64, :96]
    noisy = [(small + rng.integers(-n, n + 1, small.shape)).astype(np.uint8) for n in (spread, 3)]
    truth = np.mean([(each.astype(int) - small) ** 2 for each in noisy])
    values = [fine_mse(noisy[n % 2], 7, n, sign(small, 7, n).signature) for n in range(4000)]
    assert np.mean(values) == pytest.approx(truth, rel=0.03)
    assert 0.92 <= np.mean([pooled(v).covers(truth) for v in np.reshape(values, (-1, 20))]) <= 0.98


def test_the_search_survives_a_gain_and_lasting_damage_and_owns_up_to_a_repeat():
    rng, offsets = np.random.default_rng(2), np.arange(0, 24, 2)
    frames = rng.normal(0, 1, (400, COARSE)).cumsum(axis=0).astype(np.float32)
    pictures = 1.15 * frames[123 + offsets] + rng.normal(0, 9, COARSE).astype(np.float32)
    assert seek(frames, pictures, offsets, 0) == Place(123, ambiguous=False)
    assert seek(np.tile(frames, (3, 1)), pictures, offsets, 600) == Place(523, ambiguous=True)
    assert seek(frames[:20], pictures, offsets, 0) is None
