"""The trail of a coded picture: a digest of it and of those just before it, with their headers.

A picture is predicted from pictures that were shown before it, or that came shortly before it and
are shown later. So if all that were shown are the headend's, an equal trail means an equal picture.
"""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Mapping

import xxhash

from rrvq_common.bitstream.outline import Outline
from rrvq_common.decode.healing import REORDERED_UNITS

_TERM = struct.Struct("<QQ")
_MASK = 2**64 - 1


class Trails:
    """The trails of one stream's access units, which it takes in decoding order.

    `sets` holds the digest of the latest parameter sets of each type. They count as in force,
    so that it does not matter where a multiplexer repeats them.
    """

    def __init__(self, sets: Mapping[int, int] | None = None) -> None:
        self.sets = dict(sets or {})
        self._terms: deque[bytes] = deque(maxlen=REORDERED_UNITS)

    def push(self, unit: Outline) -> int | None:
        """32 bits, or None for a codec whose syntax we do not read."""
        if unit.digest is None:
            return None
        self.sets.update(unit.sets)
        self._terms.append(_TERM.pack(unit.digest, (unit.setup + sum(self.sets.values())) & _MASK))
        return xxhash.xxh3_64_intdigest(b"".join(self._terms)) & 0xFFFFFFFF
