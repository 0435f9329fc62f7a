"""Seeded faults in bytes and in runs of packets, for the fuzzer."""

from __future__ import annotations

from collections.abc import Sequence
from random import Random

# Ends of ranges, the bytes of start codes and escapes, the sync byte, and adaptation fields that
# just fit a packet and just do not.
_EDGE_VALUES = (0, 1, 3, 0x47, 0x7F, 0x80, 0xB7, 0xB8, 0xFF)


def mutated(data: bytes, rng: Random, *, head: int | None = None) -> bytes:
    """A copy of `data` with a few faults, all in its first `head` bytes if that is given."""
    result = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 4, 16))):
        at = rng.randrange(min(len(result), head or len(result)) or 1)
        size = rng.choice((1, 2, 4, 8, 200))
        match rng.randrange(8):
            case 0 | 1 if result:
                result[at] ^= 1 << rng.randrange(8)
            case 2:
                result[at : at + 1] = [rng.choice(_EDGE_VALUES)]
            case 3:
                result[at : at + size] = rng.randbytes(size)
            case 4:
                result[at : at + size] = [rng.choice((0, 0xFF))] * size
            case 5:
                del result[at : at + size]
            case 6:
                result[at:at] = result[rng.randrange(len(result) + 1) :][:size]
            case 7 if rng.random() < 0.3:
                del result[at:]
    return bytes(result)


def mistreated(
    packets: Sequence[bytes], rng: Random, *, head: int = 24, keep_size: bool = False
) -> list[bytes]:
    """A stretch of `packets`, some of them lost, repeated, moved or mutated."""
    begin = rng.choice((0, rng.randrange(len(packets))))
    result = list(packets[begin : begin + rng.choice((3, 30, 300))])
    for _ in range(rng.choice((0, 1, 4, 40))):
        at = rng.randrange(len(result))
        match rng.randrange(6):
            case 0 if at:
                del result[at : at + rng.choice((1, 2, 16))]
            case 1:
                result.insert(at + rng.randrange(4), rng.choice((result[at], rng.choice(packets))))
            case 2:
                result.insert(at + rng.randrange(12), result.pop(at))
            case _:
                size = len(result[at])
                packet = mutated(result[at], rng, head=rng.choice((head, head, None)))
                result[at] = packet[:size].ljust(size, b"\xff") if keep_size else packet
    return result
