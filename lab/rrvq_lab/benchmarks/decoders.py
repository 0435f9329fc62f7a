"""Our belief propagation against the min-sum of the `ldpc` package, on the same binary problems."""

from __future__ import annotations

import time

import numpy as np
from ldpc import BpDecoder
from scipy.special import entr

from rrvq_common.reference import ldpca
from rrvq_lab.benchmarks.markdown import rows
from rrvq_receiver.estimation.paper.bitplanes import MIN_SUM_SCALE, parity_matrix
from rrvq_receiver.estimation.wyner_ziv.tanner_graph import ITERATIONS, solve_binary

# One bitplane of four projections, at 576p and at 1080p.
SIZES_BITS = (1584, 8160)
# Syndrome lengths, against the entropy: from too short to ample.
LENGTHS = (1.3, 1.5, 1.8)
PROBLEMS = 100


def run() -> str:
    # The first call loads or compiles the kernels, and must not be timed.
    _trial(SIZES_BITS[0], LENGTHS[-1], 0)
    sums = {
        (str(bits), str(length)): np.sum([_trial(bits, length, n) for n in range(PROBLEMS)], axis=0)
        for bits in SIZES_BITS
        for length in LENGTHS
    }
    sums["Mean", ""] = np.mean(list(sums.values()), axis=0)
    lines = []
    for names, ((our_s, our_failures), (their_s, their_failures)) in sums.items():
        times = (f"{1000 * each / PROBLEMS:.2f}" for each in (our_s, their_s))
        failures = (f"{each:.3g}" for each in (our_failures, their_failures))
        lines.append([*names, *times, f"{their_s / our_s:.1f}", *failures])
    heads = ["Bits", "Length", "Ours, ms", "ldpc, ms", "Speed", "Our failures", "Its failures"]
    return rows(heads, lines)


def _trial(bits: int, length: float, seed: int) -> list[tuple[float, bool]]:
    """Each decoder's time on one problem, and whether it failed.

    Building the package's decoder is not timed, though all of our own setting up is.
    """
    chance = np.random.default_rng(seed)
    doubt = np.where(chance.random(bits) < 0.3, 0.12, 0.004)
    errors = (chance.random(bits) < doubt).astype(np.uint8)
    words = round(length * (entr(doubt) + entr(1 - doubt)).sum() / np.log(2) / ldpca.WORD_BITS)
    graph = ldpca.graph(seed, bits // ldpca.WORD_BITS, (3,))
    checks = ldpca.checks(graph, ldpca.syndromes(graph, ldpca.to_words(errors), words))
    syndrome = ldpca.to_bits(checks.parities)
    theirs = BpDecoder(
        parity_matrix(graph, checks),
        error_channel=doubt.tolist(),
        max_iter=ITERATIONS,
        bp_method="minimum_sum",
        ms_scaling_factor=MIN_SUM_SCALE,
    )
    results = []
    for decode in (lambda: solve_binary(graph, checks, doubt), lambda: theirs.decode(syndrome)):
        began = time.process_time()
        found = decode()
        results.append((time.process_time() - began, found is None or (found != errors).any()))
    return results
