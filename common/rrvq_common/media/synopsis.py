"""What decoding a picture would tell, for a receiver that does not, and the bytes it travels as."""

from __future__ import annotations

import math
import struct
from typing import NamedTuple

_FORM = struct.Struct("<IHeB")
SYNOPSIS_BYTES = _FORM.size
_KINDS = "IPBP"
# Quantisers count 1/512 from here, and 0 stands for none.
_LEAST_QP, _QP_STEPS = -64, 512


class Synopsis(NamedTuple):
    """One reference picture without its pixels.

    `trail` is that of its `Picture`, as are `kind` and `key`. `change` is its luma MSE from the
    picture before, if that has its size. media/looks.py defines the rest.
    """

    trail: int
    kind: str = "P"
    key: bool = False
    interlaced: bool = False
    textured: bool = True
    black: bool = False
    frozen: bool = False
    change: float | None = None
    quantiser: float | None = None

    def to_bytes(self) -> bytes:
        marks = self.key, self.interlaced, self.textured, self.black, self.frozen
        flags = _KINDS.index(self.kind) | sum(mark << bit for bit, mark in enumerate(marks, 2))
        qp = 0 if self.quantiser is None else round((self.quantiser - _LEAST_QP) * _QP_STEPS)
        change = math.nan if self.change is None else self.change
        return _FORM.pack(self.trail, qp if 0 <= qp <= 0xFFFF else 0, change, flags)

    @classmethod
    def from_bytes(cls, data: bytes) -> Synopsis:
        """Any SYNOPSIS_BYTES are one."""
        trail, qp, change, flags = _FORM.unpack(data)
        key, interlaced, textured, black, frozen = (bool(flags >> bit & 1) for bit in range(2, 7))
        return cls(
            *(trail, _KINDS[flags & 3], key, interlaced, textured, black, frozen),
            change if 0 <= change < math.inf else None,
            qp / _QP_STEPS + _LEAST_QP if qp else None,
        )
