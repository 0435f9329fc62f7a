"""Chooses how many projections to ask for, and how finely, from the damage that is expected.

A projection costs next to nothing in a block whose error is well below the step. So many
projections with a step above the worst blocks' error spend the bits where the map is decided.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.reference.scheme import DEFAULT_BLOCK, Scheme
from rrvq_common.reference.syndrome_stream import JOINT_SHIFTS, Joint
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS, entropies, information

COUNTS = np.array([1, 2, 3, 4, 6, 8, 12, 16])
# What the prior and the neighbours tell of a block's log error, as Fisher information.
KNOWN_ANYWAY = 2.0
# How much more a block matters for having more error.
EMPHASIS = 1.4
# The variance of log error that one bit has to remove to be worth sending, at standard definition.
BIT_PRICE = 2e-4
# A map of four times the blocks gets up to twice the bits.
MACROBLOCK_PRICE = 0.5
# Each projection also costs decoding time, which counts as this many bits.
EFFORT_BITS = 0.04
# A frame's stake grows with its MSE, as the worst frames decide a second's figures. It falls
# faster below the usual MSE, where damage is hard to see.
STAKE_POWER, FAINT_STAKE_POWER = 0.1, 0.3
# Larger pictures get more bits, though not quite in proportion.
AREA_POWER = 0.8
_FIRST_REQUEST, _LEVEL_SHARE, _GAIN, _LARGE_BYTES = 1.22, 1.0, 0.1, 300
# 396 blocks of 32×32 make a picture of 704×576.
_USUAL_MSE, _USUAL_BLOCKS = 10, 396
# Above 720p, time is scarcer than bits: a decode with bits to spare is several times as quick.
_LARGE_BLOCKS, _LARGE_REQUEST, _LARGE_EFFORT = 1000, 1.9, 1.7


def expected_bytes(word: Joint, prior: np.ndarray) -> float:
    """A codeword's entropy if the levels were known. `prior` is float32 (levels, blocks)."""
    return word.count * float(entropies(word.shift) @ prior.sum(axis=1)) / 8


class Pacing:
    """The size of first requests, which learns from each frame how far the entropy falls short."""

    def __init__(self) -> None:
        self._trend = 1.0

    def first_bytes(self, word: Joint, prior: np.ndarray) -> int:
        # Not knowing the levels costs bits too, and the more so the fewer symbols share them.
        entropy = expected_bytes(word, prior)
        spare = _LARGE_REQUEST if _area(word.scheme, word.blocks) > _LARGE_BLOCKS else 1
        return (
            round(spare * self._trend * _FIRST_REQUEST * (1 + _LEVEL_SHARE / word.count) * entropy)
            + 2
        )

    def learn(self, first_bytes: int, needed_bytes: int) -> None:
        """Move the trend towards what a frame needed.

        A failure costs more time in a large frame, so there the trend settles higher.
        """
        if needed_bytes > first_bytes:
            self._trend *= min(needed_bytes / first_bytes, 1.5) ** _GAIN
        else:
            self._trend *= (0.75 if first_bytes < _LARGE_BYTES else 0.94) ** _GAIN
        self._trend = min(max(self._trend, 0.8), 2.5)


def plan(scheme: Scheme, prior: np.ndarray, detail: float) -> Joint:
    """The codeword whose count and step tell most about this frame for their bits.

    `detail` scales the bits, and is 1 unless they are scarce.
    """
    blocks = prior.shape[1]
    population = prior.sum(axis=1)
    # A level that is unlikely to occur at all should not decide, however large its error.
    weight = population * LEVELS**EMPHASIS * np.minimum(population, 1)
    size = (population @ LEVELS / blocks + 0.1) / _USUAL_MSE
    stake = size ** (STAKE_POWER if size > 1 else FAINT_STAKE_POWER)
    doubt, bits = _tables()
    area = _area(scheme, blocks)
    price = BIT_PRICE * (_USUAL_BLOCKS / area) ** AREA_POWER / detail**2
    price *= MACROBLOCK_PRICE if scheme.block == MACROBLOCK else 1
    effort = EFFORT_BITS * (_LARGE_EFFORT if area > _LARGE_BLOCKS else 1)
    cost = (
        stake * doubt @ (weight / weight.sum())
        + price * (bits + effort * COUNTS[:, None, None]) @ population
    )
    count, shift = np.unravel_index(cost.argmin(), cost.shape)
    return Joint(scheme, blocks, int(COUNTS[count]), JOINT_SHIFTS[shift])


def _area(scheme: Scheme, blocks: int) -> float:
    """A picture's size, in blocks of 32×32."""
    return blocks * (scheme.block / DEFAULT_BLOCK) ** 2


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The variance left in a block's log error, and its bits: each (counts, shifts, levels)."""
    counts = COUNTS[:, None, None]
    told = counts * np.array([information(shift) for shift in JOINT_SHIFTS])
    return 1 / (KNOWN_ANYWAY + told), counts * np.array([entropies(s) for s in JOINT_SHIFTS])
