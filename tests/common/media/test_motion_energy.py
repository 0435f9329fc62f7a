import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.media.motion_energy import from_level, motion_energy, to_level


def test_energy_is_the_mean_square_of_the_large_differences():
    now, before = np.random.default_rng(0).integers(0, 256, (2, 37, 200), np.uint8)[..., :171]
    step = now.astype(int) - before
    assert motion_energy(now, before.copy()) == np.mean(np.where(abs(step) > 30, step, 0) ** 2)
    with pytest.raises(RrvqError, match="one size"):
        motion_energy(now, before[1:])


def test_levels_span_one_moved_pixel_to_all():
    assert from_level(to_level(0)) == 0
    for energy in np.geomspace(31**2 / (3840 * 2160), 255**2, 500):
        assert from_level(to_level(energy)) == pytest.approx(energy, rel=0.045)
