from itertools import pairwise

import numpy as np
import pytest

from rrvq_receiver.estimation.fusion.network import Network


def network_of(sizes, rng):
    return Network(tuple(rng.normal(size=(b, a + 1)).astype("f4") for a, b in pairwise(sizes)))


@pytest.mark.parametrize("samples", [1, 16, 37])
@pytest.mark.parametrize("sizes", [(5, 3), (11, 8, 2), (6, 13, 7, 16)])
def test_a_network_is_its_matrices_with_relu_between_them(sizes, samples):
    rng = np.random.default_rng(0)
    network = network_of(sizes, rng)
    expected = features = rng.normal(size=(sizes[0], samples)).astype("f4")
    for index, layer in enumerate(network.layers):
        expected = layer[:, :-1] @ (expected.clip(0) if index else expected) + layer[:, -1:]
    assert np.allclose(network(features), expected, atol=1e-4)
    assert np.array_equal(network(features[:2], features[2:]), network(features))


def test_a_wrong_number_of_inputs_is_refused():
    with pytest.raises(ValueError, match="not 5 inputs"):
        network_of((5, 3), np.random.default_rng(0))(np.zeros((4, 9), "f4"))
