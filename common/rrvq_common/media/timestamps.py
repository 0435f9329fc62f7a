"""The one home of timestamp arithmetic modulo 2^33."""

from typing import TypeVar

import numpy as np

PTS_MODULUS = 1 << 33
Ticks = TypeVar("Ticks", int, np.ndarray)


def ticks_between(earlier: Ticks, later: int) -> Ticks:
    """The signed distance from one timestamp to another, the short way round."""
    return (later - earlier + PTS_MODULUS // 2) % PTS_MODULUS - PTS_MODULUS // 2
