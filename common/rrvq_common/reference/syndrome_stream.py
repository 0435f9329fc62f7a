"""Syndrome streams: the byte strings of which a receiver fetches as much as it needs.

A syndrome stream is a checksum, then the syndromes of one codeword, then the plain values, so
that decoding always ends. A frame has several, told apart by their part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xxhash

from rrvq_common.reference import ldpca
from rrvq_common.reference.scheme import Profile, Scheme

# The paper assumes that a decoder knows when it is right, but short codes converge to wrong words.
CHECKSUM_BYTES = 4

# The paper's quantiser: 9 bitplanes, here of a step of 4 grey levels. Part 0 is the top plane.
PAPER_PLANES = 9
PAPER_SHIFT = 4
_PAPER_DEGREES = (3,)

# The default profile's quantisers have steps of 1 to 128 grey levels, and code their low 5 bits.
JOINT_PLANES = 5
JOINT_SHIFTS = range(2, 10)
_JOINT_DEGREES = (2, 3, 3, 7, 2, 3, 3, 2, 3, 3, 12)


@dataclass(frozen=True)
class Bitplane:
    """A codeword of the paper profile: one bitplane of all of a frame's quantised projections."""

    scheme: Scheme
    blocks: int
    part: int

    @property
    def graph(self) -> ldpca.Graph:
        words = -(-self.blocks * self.scheme.projections // ldpca.WORD_BITS)
        return ldpca.graph(self.scheme.seed, words, _PAPER_DEGREES)

    @property
    def plain_bytes(self) -> int:
        return ldpca.WORD_BYTES * self.graph.words

    @property
    def syndrome_bytes(self) -> int:
        return self.plain_bytes

    def values(self, projections: np.ndarray) -> np.ndarray:
        shift = PAPER_SHIFT + PAPER_PLANES - 1 - self.part
        return (projections.ravel() >> shift & 1).astype(np.uint8)

    def words(self, values: np.ndarray) -> np.ndarray:
        return ldpca.to_words(values)

    def to_plain(self, values: np.ndarray) -> bytes:
        return self.words(values).tobytes()

    def from_plain(self, plain: bytes) -> np.ndarray:
        return ldpca.to_bits(np.frombuffer(plain, "<u2"))[: self.blocks * self.scheme.projections]


@dataclass(frozen=True)
class Joint:
    """A codeword of the default profile: all Gray-coded planes of the first `count` projections.

    Its values are whole, not cut to the coded planes, so the checksum notices a wrap.
    """

    scheme: Scheme
    blocks: int
    count: int
    shift: int

    @property
    def part(self) -> int:
        return (self.count - 1) * len(JOINT_SHIFTS) + self.shift - JOINT_SHIFTS.start

    @property
    def graph(self) -> ldpca.Graph:
        words = -(-self.blocks // ldpca.WORD_BITS) * self.count * JOINT_PLANES
        return ldpca.graph(self.scheme.seed, words, _JOINT_DEGREES)

    @property
    def plain_bytes(self) -> int:
        return 2 * self.blocks * self.count

    @property
    def syndrome_bytes(self) -> int:
        return ldpca.WORD_BYTES * self.graph.words

    def values(self, projections: np.ndarray) -> np.ndarray:
        """The quantised projections that this codeword holds: uint16 (blocks, count)."""
        return np.ascontiguousarray(projections[: self.count].T) >> self.shift

    def words(self, values: np.ndarray) -> np.ndarray:
        """The code's source words. Each holds one plane of one projection of 16 blocks."""
        low = values.T.astype(np.uint8, order="C") & (1 << JOINT_PLANES) - 1
        # In a Gray code, neighbouring values differ in one bit only.
        planes = (low ^ low >> 1)[:, None] >> np.arange(JOINT_PLANES, dtype=np.uint8)[:, None] & 1
        return ldpca.to_words(planes).transpose(2, 0, 1).ravel()

    def to_plain(self, values: np.ndarray) -> bytes:
        return values.astype("<u2").tobytes()

    def from_plain(self, plain: bytes) -> np.ndarray:
        return np.frombuffer(plain, "<u2").reshape(self.blocks, self.count)


Codeword = Bitplane | Joint


def codeword(scheme: Scheme, blocks: int, part: int) -> Codeword:
    """The codeword that a part's number stands for, as docs/reference/protocol.md numbers them."""
    if scheme.profile is Profile.PAPER and part < PAPER_PLANES:
        return Bitplane(scheme, blocks, part)
    more, step = divmod(part, len(JOINT_SHIFTS))
    if scheme.profile is Profile.DEFAULT and more < scheme.projections:
        return Joint(scheme, blocks, more + 1, JOINT_SHIFTS[step])
    raise ValueError(f"the {scheme.profile} profile has no part {part}")


def checksum(plain: bytes, digest: int) -> bytes:
    """The checksum that confirms a decode.

    It is seeded with the frame's digest, so that no other frame's bytes can pass for this one's.
    """
    # The digest is big-endian, so its last bytes are the low 32 bits that the protocol names.
    return xxhash.xxh3_64_digest(plain, seed=digest)[-CHECKSUM_BYTES:]


def build_syndrome_stream(word: Codeword, projections: np.ndarray, digest: int) -> bytes:
    values = word.values(projections)
    plain = word.to_plain(values)
    syndromes = ldpca.syndromes(word.graph, word.words(values), word.graph.words)
    return checksum(plain, digest) + syndromes.astype("<u2").tobytes() + plain
