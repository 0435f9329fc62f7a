import numpy as np
import pytest

from rrvq_common.results.second import Estimate
from rrvq_receiver.estimation.fusion.grids import beside, pooled
from rrvq_receiver.estimation.fusion.intervals import combined


@pytest.mark.parametrize("shape", [(4, 6), (5, 7), (1, 1)])
def test_the_kernels(shape):
    maps = np.random.default_rng(0).random((2, *shape), np.float32)
    even = np.pad(maps, ((0, 0), (0, shape[0] % 2), (0, shape[1] % 2)), "edge")
    assert np.allclose(pooled(maps), even.reshape(2, -1, 2, even.shape[2] // 2, 2).mean((2, 4)))
    p = np.pad(maps, ((0, 0), (1, 1), (1, 1)), "edge")
    sides = [p[:, 1:-1, :-2] + p[:, 1:-1, 2:], p[:, :-2, 1:-1] + p[:, 2:, 1:-1]]
    assert np.allclose(beside(maps), np.concatenate(sides) / 2)


def test_only_independent_errors_average_out():
    frames = [Estimate(10, 6, 18)] * 4
    assert combined(frames, shared_width=1) == Estimate(10, 6, 18)
    assert combined(frames, shared_width=np.inf) == Estimate(10, 8, 14)
    assert 14 < combined(frames, shared_width=3).high < 18
    assert combined([*frames, Estimate(10)], shared_width=1) == Estimate(10)
