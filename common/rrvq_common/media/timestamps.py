"""MPEG timestamps: their clock, their packing, and their arithmetic modulo 2^33."""

from typing import TypeVar

import numpy as np

CLOCK_HZ = 90_000
PTS_MODULUS = 1 << 33
Ticks = TypeVar("Ticks", int, np.ndarray)


def ticks_between(earlier: Ticks, later: int) -> Ticks:
    """The signed distance from one timestamp to another, the short way round."""
    return (later - earlier + PTS_MODULUS // 2) % PTS_MODULUS - PTS_MODULUS // 2


def unpack_pts(bits: Ticks) -> Ticks:
    """The PTS or DTS in five bytes of a PES header, given as one big-endian number."""
    return (bits >> 33 & 0x7) << 30 | (bits >> 17 & 0x7FFF) << 15 | bits >> 1 & 0x7FFF
