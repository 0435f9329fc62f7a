"""A rate-adaptive, quasi-cyclic LDPC-accumulate code over words of 16 bits.

Every edge of a source word has a place on a line, and a rotation. A syndrome word is the XOR of
the rotated words of all edges before a cut of that line, and the cuts come in bit-reversed order,
so that each new one halves a longest stretch. Any number of leading syndrome words thus makes a
code whose checks are the stretches, and a decoder can work on 16 bits at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.reference.generator import Purpose, draw

WORD_BITS = 16
WORD_BYTES = 2
PLACE_BITS = 32


@dataclass(frozen=True, eq=False)
class Graph:
    """The code's edges, each with its place on the line and its rotation.

    Word i has the edges `starts[i]` to `starts[i + 1]`. All three arrays are uint32.
    """

    starts: np.ndarray
    places: np.ndarray
    rotations: np.ndarray

    @property
    def words(self) -> int:
        return len(self.starts) - 1


@dataclass(frozen=True, eq=False)
class ParityChecks:
    """Parity checks: the one that each edge is in (uint32), and each one's parities (uint16)."""

    of_edge: np.ndarray
    parities: np.ndarray


@lru_cache(maxsize=64)
def graph(seed: int, words: int, degrees: tuple[int, ...]) -> Graph:
    """The code for so many source words, which both ends build alike from the seed.

    Word i has `degrees[i % len(degrees)]` edges, one in each of as many parts of the line.
    """
    degree = np.resize(np.array(degrees, np.int64), words)
    starts = np.concatenate([[0], np.cumsum(degree)])
    edges = int(starts[-1])
    within = np.arange(edges) - np.repeat(starts[:-1], degree)
    noise = draw(seed, Purpose.GRAPH, edges)
    keys = ((within << 32) + (noise >> np.uint64(32)).astype(np.int64)) // np.repeat(degree, degree)
    places = np.empty(edges, np.uint32)
    # The protocol breaks ties by the edge's number, so the sort must be stable.
    places[np.argsort(keys, kind="stable")] = (np.arange(edges) << PLACE_BITS) // edges
    # Two words of degree 2 that met in both checks, turned alike, would be a codeword of weight 2.
    rotations = noise.astype(np.uint32)
    firsts = starts[:-1][degree == 2]
    firsts = firsts[np.argsort(places[firsts])]
    rotations[firsts] = rotations[firsts + 1] + np.arange(len(firsts))
    return Graph(starts.astype(np.uint32), places, rotations % WORD_BITS)


def to_words(bits: np.ndarray) -> np.ndarray:
    """Packs the last axis of an array of 0 and 1 into uint16, lowest bit first, padded with 0."""
    padded = np.zeros((*bits.shape[:-1], -(-bits.shape[-1] // WORD_BITS) * WORD_BITS), np.uint8)
    padded[..., : bits.shape[-1]] = bits
    return np.packbits(padded, axis=-1, bitorder="little").view("<u2")


def to_bits(words: np.ndarray) -> np.ndarray:
    return np.unpackbits(words.astype("<u2").view(np.uint8), bitorder="little")


def syndromes(code: Graph, words: np.ndarray, count: int) -> np.ndarray:
    """The first `count` syndrome words of `words`; both are uint16."""
    depth = _depth(count)
    cells = _cell_parities(code.starts, code.places, code.rotations, words, depth)
    return np.bitwise_xor.accumulate(cells)[_cuts(depth)[:count] - 1]


def checks(code: Graph, received: np.ndarray) -> ParityChecks:
    """The parity checks that these leading syndrome words amount to."""
    depth = _depth(len(received))
    at_cut = np.full(1 << depth, -1, np.int32)
    at_cut[_cuts(depth)[: len(received)] - 1] = received
    is_cut = at_cut >= 0
    parities = at_cut[is_cut].astype(np.uint16)
    # Syndromes accumulate along the line, so a stretch's parity is the XOR of its two ends.
    parities[1:] ^= parities[:-1].copy()
    of_cell: np.ndarray = (np.cumsum(is_cut) - is_cut).astype(np.uint32)
    return ParityChecks(of_cell.take(code.places >> (PLACE_BITS - depth)), parities)


def _depth(count: int) -> int:
    return max(1, (count - 1).bit_length())


@lru_cache(maxsize=32)
def _cuts(depth: int) -> np.ndarray:
    """How many of the line's 2^depth cells lie before each cut. The first cut is its end."""
    cuts = np.zeros(1, np.int64)
    for _ in range(depth):
        cuts = np.concatenate([2 * cuts, 2 * cuts + 1])
    cuts[0] = 1 << depth
    return cuts


@compiled()
def _cell_parities(
    starts: np.ndarray, places: np.ndarray, rotations: np.ndarray, words: np.ndarray, depth: int
) -> np.ndarray:
    cells = np.zeros(1 << depth, np.uint16)
    for index, word in enumerate(words):
        for edge in range(starts[index], starts[index + 1]):
            turned = np.uint32(word) << rotations[edge]
            cells[places[edge] >> (PLACE_BITS - depth)] ^= turned | turned >> WORD_BITS
    return cells
