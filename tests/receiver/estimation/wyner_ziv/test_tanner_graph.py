import numpy as np
import pytest
from ldpc import BpDecoder

from rrvq_common.reference import ldpca
from rrvq_receiver.estimation.paper.bitplanes import parity_matrix
from rrvq_receiver.estimation.wyner_ziv.tanner_graph import solve_binary

BITS = 2000


def problem(seed, length):
    rng = np.random.default_rng(seed)
    doubt = np.where(rng.random(BITS) < 0.3, 0.12, 0.004)
    errors = (rng.random(BITS) < doubt).astype(np.uint8)
    graph = ldpca.graph(1, BITS // 16, (3,))
    syndromes = ldpca.syndromes(graph, ldpca.to_words(errors), length // 16)
    return graph, ldpca.checks(graph, syndromes), doubt, errors


@pytest.mark.parametrize("length", [480, 560, 700])
def test_on_binary_cases_it_agrees_with_the_ldpc_package(length):
    ours = theirs = 0
    for seed in range(12):
        graph, checks, doubt, errors = problem(seed, length)
        other = BpDecoder(
            parity_matrix(graph, checks),
            error_channel=doubt.tolist(),
            max_iter=50,
            bp_method="product_sum",
        )
        theirs += np.array_equal(other.decode(ldpca.to_bits(checks.parities)), errors)
        ours += np.array_equal(solve_binary(graph, checks, doubt), errors)
    assert ours >= theirs - 1
    assert theirs >= 1


def test_too_few_syndromes_give_no_answer():
    graph, checks, doubt, _ = problem(0, 250)
    assert solve_binary(graph, checks, doubt) is None
