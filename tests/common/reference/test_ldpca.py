import numpy as np
import pytest

from rrvq_common.reference import ldpca


@pytest.mark.parametrize("length", [1, 2, 7, 64, 100, 513])
@pytest.mark.parametrize("degrees", [(3,), (2, 3, 7)])
def test_any_prefix_of_the_syndromes_gives_true_checks(length, degrees):
    graph = ldpca.graph(9, 1000, degrees)
    bits = np.random.default_rng(length).integers(2, size=(1000, 16), dtype=np.uint8)
    checks = ldpca.checks(
        graph, ldpca.syndromes(graph, ldpca.to_words(bits.ravel()), 1000)[:length]
    )
    sums = np.zeros((length, 16), int)
    words = np.repeat(bits, np.diff(graph.starts), axis=0)
    for check, word, rotation in zip(checks.of_edge, words, graph.rotations, strict=True):
        sums[check] += np.roll(word, rotation)
    assert np.array_equal(sums.ravel() % 2, ldpca.to_bits(checks.parities))
    sizes = np.bincount(checks.of_edge)
    assert sizes.max() <= 2 * sizes.min() + 2


@pytest.mark.parametrize("seed", range(3))
def test_no_two_bits_are_in_just_the_same_checks(seed):
    graph = ldpca.graph(seed, 2000, (2, 3, 3, 7))
    of_edge = ldpca.checks(graph, np.zeros(128, np.uint16)).of_edge
    firsts = graph.starts[:-1][np.diff(graph.starts) == 2]
    turns = (graph.rotations[firsts] - graph.rotations[firsts + 1]) % 16
    assert len({*zip(of_edge[firsts], of_edge[firsts + 1], turns, strict=True)}) == len(firsts)
