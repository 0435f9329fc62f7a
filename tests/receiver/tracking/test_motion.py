import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from rrvq_receiver.tracking.motion import (
    carry,
    read_motion,
    spread_within,
    still_motion,
    with_neighbours,
)
from rrvq_receiver.tracking.track import Motion
from support.structures import coded, pictures_of


def test_carry_is_a_weighted_bilinear_mix():
    rng = np.random.default_rng(0)
    maps = rng.random((2, 3, 6, 8), np.float32)
    weights = rng.random((2, 6, 8), np.float32)
    vectors = rng.normal(0, 40, (2, 6, 8, 2)).astype(np.float32)
    expected = np.zeros((3, 6, 8))
    for way, layer in np.ndindex(2, 3):
        places = np.indices((6, 8)) + np.moveaxis(vectors[way, ..., ::-1], 2, 0) / 16
        moved = map_coordinates(maps[way, layer], places, order=1, mode="nearest")
        expected[layer] += weights[way] * moved
    assert np.allclose(carry(Motion(weights, vectors), *maps), expected, atol=1e-5)


def test_carry_refuses_maps_of_another_grid():
    with pytest.raises(ValueError, match="do not fit"):
        carry(still_motion((6, 8)), *np.zeros((2, 1, 6, 9), np.float32))


@pytest.mark.parametrize("structure", ["single", "mpeg2"])
def test_vectors_point_to_the_source_in_pixels(structure):
    between = pictures_of(coded(structure))[1]
    motion = read_motion(between.frame, (12, 20))
    past, future = (np.median(motion.vectors[way][motion.weights[way] > 0], 0) for way in (0, 1))
    assert (past.tolist(), future.tolist()) == ([2, 0], [-4, 0])
    assert set(np.unique(motion.weights.sum(axis=0).round(5))) <= {0, 1}


def test_with_neighbours():
    marks = np.random.default_rng(0).random((5, 7), np.float32)
    edged = np.pad(marks, 1)
    near = np.max([edged[:-2, 1:-1], edged[2:, 1:-1], edged[1:-1, :-2], edged[1:-1, 2:]], axis=0)
    assert np.allclose(with_neighbours(marks, 0.5), np.maximum(marks, 0.5 * near))


def test_intra_blocks_take_marks_from_above_and_the_left():
    carried = np.zeros((3, 3), np.float32)
    carried[1, 1] = 1
    marks = spread_within(carried, np.zeros_like(carried), np.ones((3, 3), bool))
    assert np.allclose(marks, [[0, 0, 0], [0, 1, 0.9], [0, 0.9, 0.81]])
