import numpy as np
import pytest
from pytest import approx
from scipy.ndimage import gaussian_filter

from rrvq_receiver.tracking.block_matching import match_blocks


def scene(height, width):
    waves = gaussian_filter(np.random.default_rng(0).normal(size=(height, width)), 4)
    return (128 + 40 * waves / waves.std()).clip(0, 255).astype(np.uint8)


def test_a_pan_is_found_and_leaves_a_residual_only_where_the_picture_is_wrong():
    wide = scene(160, 200)
    before, now = wide[20:116, 20:148], wide[17:113, 26:154].copy()
    now[32:48, 64:80] ^= 64
    vectors, residual = match_blocks(now, before)
    right = np.ones(residual.shape, bool)
    # New content comes in at the top and on the right.
    right[0] = right[:, -1] = right[2, 4] = False
    assert (vectors[right] == (6, -3)).all() and not residual[right].any()
    assert residual[2, 4] > 500


@pytest.mark.parametrize("shape", [(40, 50), (16, 17), (7, 30), (2, 2)])
def test_the_residual_is_the_mse_against_a_spot_inside_the_picture(shape):
    now, before = np.random.default_rng(1).integers(0, 256, (2, *shape), np.uint8)
    far = np.full((-(-shape[0] // 16), -(-shape[1] // 16), 2), 999, np.float32)
    vectors, residual = match_blocks(now, before, far)
    room = [(0, max(0, 16 - side)) for side in shape]
    now, before = (np.pad(each, room, "edge").astype(float) for each in (now, before))
    for row, column in np.ndindex(residual.shape):
        y, x = min(16 * row, len(now) - 16), min(16 * column, now.shape[1] - 16)
        from_x, from_y = vectors[row, column].astype(int) + np.array([x, y])
        assert min(from_x, from_y) >= 0
        difference = now[y : y + 16, x : x + 16] - before[from_y:, from_x:][:16, :16]
        assert residual[row, column] == approx(np.mean(difference**2))
