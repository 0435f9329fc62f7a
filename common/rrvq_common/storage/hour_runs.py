"""An hour of a feed as runs of seconds that have the same code, of 32 bits. 0 is no code.

A run is four words: its first second's offset in the hour, its number of seconds, and the code's
upper and lower half.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rrvq_common.storage.ledger import HOUR_S, WORD

_WORDS = 4


def updated(data: bytes, codes: Mapping[int, int]) -> bytes:
    """An hour's data with these seconds, by Unix time, set to their codes."""
    hour = np.zeros(HOUR_S + 1, np.int64)
    starts, ends, values = unpack([0], [data])
    hour[starts] += values
    hour[ends] -= values
    hour = hour.cumsum()
    hour[[start % HOUR_S for start in codes]] = list(codes.values())
    edges = np.flatnonzero(np.diff(hour, prepend=0))
    starts, values = edges[:-1], hour[edges[:-1]]
    columns = np.column_stack([starts, np.diff(edges), values >> 16, values & 0xFFFF])
    return columns[values != 0].astype(WORD).tobytes()


def unpack(hours: Sequence[int], blobs: Sequence[bytes]) -> tuple[np.ndarray, ...]:
    """The starts, ends and codes of some hours' runs: int64 (runs,) each."""
    words = np.frombuffer(b"".join(blobs), WORD).reshape(-1, _WORDS).astype(np.int64)
    offsets, seconds, upper, lower = words.T
    counts = [len(blob) // (_WORDS * WORD.itemsize) for blob in blobs]
    starts = np.repeat(np.array(hours, np.int64), counts) + offsets
    return starts, starts + seconds, upper << 16 | lower
