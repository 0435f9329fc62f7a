import numpy as np
import pytest
from scipy.linalg import hadamard

from rrvq_common.reference.digest import digest
from rrvq_common.reference.generator import Purpose, draw
from rrvq_common.reference.projections import UNIT, project


def plain_projections(luma, bit_depth, seed, frame, block, count):
    height, width = luma.shape
    bank = 1 - 2 * (draw(seed, Purpose.SIGNS, 2**15 + 4096) >> np.uint64(63)).astype(int)
    offsets = (draw(seed, Purpose.OFFSETS, height, frame) >> np.uint64(49)).astype(int)
    signed = luma * bank[offsets[:, None] + np.arange(width)]
    signed = np.pad(signed, ((0, -height % block), (0, -width % block)))
    blocks = signed.reshape(-1, block, signed.shape[1] // block, block).swapaxes(1, 2)
    vectors = np.tile(hadamard(16)[:count], block // 16)
    sums = np.einsum("rcyx,jx->jrc", blocks, vectors).reshape(count, -1)
    dither = draw(seed, Purpose.DITHER, sums.size, frame).view("<u2")[: sums.size]
    return (sums // (block // 4 << bit_depth - 8) + dither.reshape(sums.shape)) % 2**16


@pytest.mark.parametrize("block", [16, 32])
@pytest.mark.parametrize(("bit_depth", "dtype"), [(8, np.uint8), (10, np.uint16)])
def test_the_kernel_computes_the_specified_projections(block, bit_depth, dtype):
    padded = np.random.default_rng(1).integers(2**bit_depth, size=(75, 128)).astype(dtype)
    arguments = (padded[:, :101], bit_depth, 77, 12345, block, 16)
    assert np.array_equal(project(*arguments), plain_projections(*arguments))


@pytest.mark.parametrize("block", [16, 32])
def test_differences_of_projections_have_the_energy_of_the_error(block):
    rng = np.random.default_rng(2)
    picture = rng.integers(60, 190, (576, 704), np.uint8)
    damaged = (picture + rng.choice([-10, 10], picture.shape)).astype(np.uint8)
    a, b = (project(luma, 8, 5, 0, block, 8) for luma in (picture, damaged))
    assert np.mean(((a - b).view(np.int16) * UNIT) ** 2) == pytest.approx(100, rel=0.07)


def test_a_digest_ignores_padding_and_sees_one_sample_of_any_plane():
    padded = np.random.default_rng(3).integers(255, size=(3, 20, 64), dtype=np.uint8)
    planes = [plane[:, :40] for plane in padded]
    before = digest(planes)
    assert before == digest([plane.copy() for plane in planes])
    planes[2][19, 39] += 1
    assert digest(planes) != before
