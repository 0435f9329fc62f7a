"""The binary half of the decoder: words of 16 bits, and the checks that they are in.

Messages are probabilities and their ratios: sum-product without a logarithm or an exponential.
Words are updated in turn, each seeing the news of those before it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rrvq_common.reference.ldpca import Graph, ParityChecks, to_bits
from rrvq_common.simd.building import WIDTH, inlined, kernel
from rrvq_common.simd.lanes import above, clear_of_zero, clip, floats, load, ones_in, spread, store

ITERATIONS = 60
# Give up after this many iterations without fewer unmet checks.
PATIENCE = 5
ZERO, ONE = np.float32(0), np.float32(1)
# An edge's own message is divided out of its check's product, so neither may reach zero.
_SURE, _LEAST_SENT, _LEAST_PRODUCT = np.float32(1 - 3e-5), np.float32(3e-3), np.float32(1e-30)
MOST_ODDS = np.float32(1e6)
# A check's lanes are stored twice over, so that a load at an offset is a rotation.
_ROW = 2 * WIDTH


Wiring = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class TannerGraph(NamedTuple):
    """The code's words and checks, with the messages on the edges between them.

    Odds are P(1) / P(0). An edge sends its check P(0) - P(1), and a check keeps the product.
    It keeps it `turned` as for the edge that spoke last, so that stores are aligned.
    """

    starts: np.ndarray
    rotations: np.ndarray
    check_of: np.ndarray
    sent: np.ndarray
    product: np.ndarray
    turned: np.ndarray
    decided: np.ndarray
    unmet: np.ndarray


def wiring(graph: Graph, checks: ParityChecks) -> Wiring:
    """The graph's fixed arrays as a plain tuple, which Numba takes far quicker than a named one."""
    return graph.starts, graph.rotations, checks.of_edge, checks.parities


@kernel
def new_tanner_graph(wired: Wiring) -> TannerGraph:
    """A graph in which all bits begin as certain zeros."""
    starts, rotations, check_of, parities = wired
    sent, product = floats(len(check_of) * WIDTH), floats(len(parities) * _ROW)
    unmet = np.empty(len(parities), np.uint16)
    for edge in range(len(check_of)):
        store(sent, edge * WIDTH, spread(ONE))
    for check in range(len(parities)):
        unmet[check] = parities[check]
        for lane in range(_ROW):
            product[check * _ROW + lane] = -ONE if parities[check] >> (lane % WIDTH) & 1 else ONE
    turned, decided = np.zeros(len(parities), np.uint32), np.zeros(len(starts) - 1, np.uint16)
    return TannerGraph(starts, rotations, check_of, sent, product, turned, decided, unmet)


@kernel
def scratch(tanner: TannerGraph, words: int) -> np.ndarray:
    """Room for what so many words hear, kept from `hear` to `tell`."""
    degree = np.int64(0)
    for word in range(len(tanner.decided)):
        degree = np.maximum(degree, np.int64(tanner.starts[word + 1] - tanner.starts[word]))
    return floats(words * degree * 2 * WIDTH)


@inlined
def _edges(tanner: TannerGraph, word: int) -> range:
    # Numba tests each signed index for being negative.
    at = np.uint64(word)
    return range(np.uint64(tanner.starts[at]), np.uint64(tanner.starts[at + np.uint64(1)]))


@inlined
def _product(tanner: TannerGraph, edge: int) -> Any:
    """The product of an edge's check, in the order of the edge's lanes."""
    check = tanner.check_of[edge]
    turn = (tanner.rotations[edge] - tanner.turned[check]) & np.uint32(WIDTH - 1)
    return load(tanner.product, check * np.uint32(_ROW) + turn)


@inlined
def hear(tanner: TannerGraph, word: int, heard: np.ndarray, first: int, listen: bool) -> Any:  # noqa: FBT001
    """A word's odds as its checks see them. `heard` is filled for the edges from `first` on."""
    one = zero = spread(ONE)
    for edge in _edges(tanner, word):
        inverse = spread(ONE) / load(tanner.sent, edge * WIDTH)
        others = clip(_product(tanner, edge) * inverse, -_SURE, _SURE) if listen else spread(ZERO)
        store(heard, (np.int64(edge) - first) * 2 * WIDTH, others)
        store(heard, (np.int64(edge) - first) * 2 * WIDTH + WIDTH, inverse)
        one, zero = one * (spread(ONE) - others), zero * (spread(ONE) + others)
    return clip(one / (zero + spread(_LEAST_PRODUCT)), ONE / MOST_ODDS, MOST_ODDS)


@inlined
def tell(
    tanner: TannerGraph, word: int, heard: np.ndarray, first: int, one: Any, zero: Any
) -> None:
    """Send each check the word's chances, leaving out what that check said itself."""
    decided = above(one, zero)
    changed, tanner.decided[word] = np.uint32(decided ^ tanner.decided[word]), decided
    for edge in _edges(tanner, word):
        others = load(heard, (np.int64(edge) - first) * 2 * WIDTH)
        for_zero, for_one = zero * (spread(ONE) - others), one * (spread(ONE) + others)
        news = clear_of_zero((for_zero - for_one) / (for_zero + for_one), _LEAST_SENT)
        store(tanner.sent, edge * WIDTH, news)
        product = _product(tanner, edge) * load(heard, (np.int64(edge) - first) * 2 * WIDTH + WIDTH)
        product = clear_of_zero(product * news, _LEAST_PRODUCT)
        check, rotation = tanner.check_of[edge], tanner.rotations[edge]
        store(tanner.product, check * _ROW, product)
        store(tanner.product, check * _ROW + WIDTH, product)
        tanner.turned[check], moved = rotation, changed << rotation
        tanner.unmet[check] ^= moved | moved >> WIDTH


@inlined
def count_unmet(tanner: TannerGraph) -> int:
    count = 0
    for word in tanner.unmet:
        count += ones_in(word)
    return count


def solve_binary(graph: Graph, checks: ParityChecks, doubt: np.ndarray) -> np.ndarray | None:
    """Bits that meet all the checks, or None. Each is 1 with its chance in `doubt`."""
    met, decided = _iterate(wiring(graph, checks), doubt.astype(np.float32))
    return to_bits(decided) if met else None


@kernel
def _iterate(wired: Wiring, doubt: np.ndarray) -> tuple[bool, np.ndarray]:
    tanner = new_tanner_graph(wired)
    heard = scratch(tanner, 1)
    fewest, fewest_at = WIDTH * len(tanner.unmet) + 1, 0
    for iteration in range(ITERATIONS):
        for word in range(len(tanner.decided)):
            by_checks = hear(tanner, word, heard, tanner.starts[word], iteration > 0)
            chance = load(doubt, word * WIDTH)
            tell(tanner, word, heard, tanner.starts[word], by_checks * chance, spread(ONE) - chance)
        unmet = count_unmet(tanner)
        if unmet < fewest:
            fewest, fewest_at = unmet, iteration
        if unmet == 0 or iteration - fewest_at >= 3 * PATIENCE:
            break
    return fewest == 0, tanner.decided
