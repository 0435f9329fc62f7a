import numpy as np
import pytest

from rrvq_common.media.motion_energy import motion_energy
from rrvq_common.media.statistics import StatisticsMeter


def test_each_macroblock_gets_the_statistics_of_its_own_pixels():
    rng = np.random.default_rng(0)
    before = rng.integers(200, size=(40, 64), dtype=np.uint8)[:, :45]
    now = before + rng.integers(56, size=before.shape, dtype=np.uint8)
    meter = StatisticsMeter()
    assert not meter.measure(before).change.any()
    found = meter.measure(now)
    assert found.motion_energy == motion_energy(now, before) > 0
    for row, column in ((1, 1), (2, 2)):
        y, x = slice(16 * row, 16 * row + 16), slice(16 * column, 16 * column + 16)
        a, b = now[y, x].astype(float), before[y, x].astype(float)
        expected = {
            "mean": a.mean(),
            "variance": a.var(),
            "change": ((a - b) ** 2).mean(),
            "correlation": np.corrcoef(a.ravel(), b.ravel())[0, 1],
            "across": np.abs(np.diff(a, axis=1)).mean(),
            "down": np.abs(np.diff(a, axis=0)).mean(),
            "left": np.abs(a[:, 0] - now[y, x.start - 1]).mean(),
            "top": np.abs(a[0] - now[y.start - 1, x]).mean(),
        }
        for name, value in expected.items():
            assert np.isclose(getattr(found, name)[row, column], value, rtol=1e-3), name


@pytest.mark.parametrize("width", [7, 16, 32, 48, 80, 83])
def test_every_macroblock_counts_once_however_many_make_a_row(width):
    before, now = np.random.default_rng(width).integers(256, size=(2, 32, width), dtype=np.uint8)
    meter = StatisticsMeter()
    meter.measure(before)
    found = meter.measure(now)
    blocks = [now[16:, x : x + 16].astype(float) for x in range(0, width, 16)]
    assert np.allclose(found.mean[1], [block.mean() for block in blocks])
    assert np.allclose(found.across[1], [np.abs(np.diff(block)).mean() for block in blocks])
    assert not found.left[:, 0].any()
    assert found.motion_energy == motion_energy(now, before)
    assert found.mean_change == pytest.approx(np.mean((now - before.astype(float)) ** 2))
