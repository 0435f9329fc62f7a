"""The digest that proves a picture intact."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import xxhash


def digest(planes: Iterable[np.ndarray]) -> int:
    """The low 32 bits of XXH3-64 over the planes, row by row without padding."""
    state = xxhash.xxh3_64()
    for plane in planes:
        state.update(np.ascontiguousarray(plane).data)
    return state.intdigest() & 0xFFFFFFFF
