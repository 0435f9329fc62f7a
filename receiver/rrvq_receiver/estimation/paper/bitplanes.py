"""Decodes a frame's bitplanes, most significant first, with the `ldpc` package."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from math import ceil

import numpy as np
from ldpc import BpDecoder
from scipy.sparse import csr_matrix
from scipy.special import entr

from rrvq_common.reference import ldpca
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.projections import UNIT
from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import PAPER_PLANES, PAPER_SHIFT, Bitplane
from rrvq_receiver.client.syndromes import Range, SyndromeStream
from rrvq_receiver.estimation.paper.prior import Prior

_CIRCLE = 1 << (PAPER_SHIFT + PAPER_PLANES)
_ITERATIONS = 30
MIN_SUM_SCALE = 0.8
# Above this share of a plane's length, a code of degree 3 saves too little to be worth trying.
_PLAIN_SHARE = 0.9


@dataclass(frozen=True)
class Pace:
    """The sizes of requests: the first as a multiple of the entropy, and later ones' growth."""

    first: float = 1.25
    growth: float = 0.15
    least_bytes: int = 4


Decoding = Generator[list[Range], None, np.ndarray | None]


def decode_frame(
    scheme: Scheme, announced: Announced, own: np.ndarray, prior: Prior, pace: Pace
) -> Decoding:
    """Decode one frame: yield the ranges needed next, and return the quantised projections.

    `own` is uint16 (projections, blocks), and so is the result, which is the reference's. It is
    None if the headend did not send the bytes.
    """
    values = own.ravel().astype(np.int64)
    known = np.zeros_like(values)
    for part in range(PAPER_PLANES):
        width = _CIRCLE >> (part + 1)
        zero, one = (_mass(prior, known + bit * width - values, width) for bit in (0, 1))
        stream = SyndromeStream(announced, Bitplane(scheme, own.shape[1], part))
        bits = yield from _decode_plane(stream, one / (zero + one), pace)
        if bits is None:
            return None
        known += bits.astype(np.int64) * width
        if part:
            low = _nearest(known + width // 2 - values) - width // 2 - 0.5
            prior.learn(low, low + width)
    return (known >> PAPER_SHIFT).astype(np.uint16).reshape(own.shape)


def squared_errors(own: np.ndarray, quantised: np.ndarray) -> np.ndarray:
    """Equation 2's sum for each block, divided by the number of projections: float (blocks,)."""
    step = 1 << PAPER_SHIFT
    distance = _nearest(quantised.astype(np.int64) * step - own) + (step - 1) / 2
    # Our own value is the best guess within its own bin, and leaves an untouched block at zero.
    distance[np.abs(distance) < step / 2] = 0
    return np.mean((distance * UNIT) ** 2, axis=0)


def _nearest(distance: np.ndarray) -> np.ndarray:
    return (distance + _CIRCLE // 2) % _CIRCLE - _CIRCLE // 2


def _mass(prior: Prior, start: np.ndarray, width: int) -> np.ndarray:
    """The prior's chance of a bin. Values count round a circle, so it is reached either way."""
    above = start % _CIRCLE - 0.5
    both = np.stack([above - _CIRCLE, above])
    return (prior.below(both + width) - prior.below(both)).sum(axis=0) + 1e-12


def _decode_plane(stream: SyndromeStream, chance_of_one: np.ndarray, pace: Pace) -> Decoding:
    guess = (chance_of_one > 0.5).astype(np.uint8)
    doubt = np.clip(np.minimum(chance_of_one, 1 - chance_of_one), 1e-7, 0.4999)
    entropy_bytes = (entr(doubt) + entr(1 - doubt)).sum() / np.log(2) / 8
    length = round(pace.first * entropy_bytes)
    while length < _PLAIN_SHARE * stream.word.syndrome_bytes:
        yield stream.up_to(length)
        if stream.gone:
            return None
        bits = guess if stream.confirms(guess) else _propagate(stream, guess, doubt)
        if stream.confirms(bits):
            return bits
        length = stream.syndrome_bytes
        length += max(pace.least_bytes, ceil(pace.growth * length))
    yield stream.up_to(stream.word.syndrome_bytes + 1)
    return None if stream.gone else stream.plain_values()


def _propagate(stream: SyndromeStream, guess: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    if not stream.syndrome_bytes:
        return guess
    checks = ldpca.checks(stream.word.graph, stream.syndromes)
    matrix = parity_matrix(stream.word.graph, checks)[:, : len(guess)]
    decoder = BpDecoder(
        matrix,
        error_channel=doubt.tolist(),
        max_iter=_ITERATIONS,
        bp_method="minimum_sum",
        ms_scaling_factor=MIN_SUM_SCALE,
        input_vector_type="syndrome",
    )
    # The package answers a zero syndrome with zeros, so it is asked where the guess is wrong.
    return guess ^ decoder.decode((matrix @ guess ^ ldpca.to_bits(checks.parities)) & 1)


def parity_matrix(graph: ldpca.Graph, checks: ldpca.ParityChecks) -> csr_matrix:
    lanes, size = np.arange(ldpca.WORD_BITS), ldpca.WORD_BITS
    words = np.repeat(np.arange(graph.words), np.diff(graph.starts))
    columns = (size * words[:, None] + lanes).ravel()
    rows = (size * checks.of_edge[:, None] + (lanes + graph.rotations[:, None]) % size).ravel()
    shape = (size * len(checks.parities), size * graph.words)
    matrix = csr_matrix((np.ones(len(rows), np.uint8), (rows, columns)), shape)
    # Two edges between the same bit and check cancel each other.
    matrix.data &= 1
    matrix.eliminate_zeros()
    return matrix
