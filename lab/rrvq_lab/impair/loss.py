"""Models of packet loss. IP networks lose whole datagrams, of seven transport packets each."""

from __future__ import annotations

import codecs
import os
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, cycle
from pathlib import Path

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_number
from rrvq_common.transport.mpegts.packets import PACKET_BYTES

DATAGRAM_BYTES = 7 * PACKET_BYTES
MAX_PATTERN_BYTES = 1 << 26


@dataclass(frozen=True)
class RandomLoss:
    """Loss that strikes each datagram independently."""

    percent: float

    def __post_init__(self) -> None:
        if not 0 <= self.percent <= 100:
            raise RrvqError(f"the loss must be from 0 to 100 percent, not {self.percent:g}")

    def marks(self, seed: int) -> Iterator[bool]:
        """Whether each datagram is lost, without end."""
        # Unlike NumPy's generators, `random()` is promised to stay the same across versions.
        draw = random.Random(seed).random
        return (draw() < self.percent / 100 for _ in count())


@dataclass(frozen=True)
class BurstyLoss:
    """Loss by Gilbert's two states: all is lost in one, for `burst` datagrams on average."""

    percent: float
    burst: float

    def __post_init__(self) -> None:
        if not 1 <= self.burst < float("inf"):
            raise RrvqError(f"the mean burst must be 1 datagram or more, not {self.burst:g}")
        # At least one datagram arrives between two bursts.
        most = 100 * self.burst / (self.burst + 1)
        if not 0 <= self.percent <= most or self.percent == 100:
            raise RrvqError(
                f"bursts of {self.burst:g} can lose from 0 to {most:.4g} percent, "
                f"not {self.percent:g}"
            )

    def marks(self, seed: int) -> Iterator[bool]:
        draw = random.Random(seed).random
        leave = 1 / self.burst
        # So that the lossy state's share of the time, enter / (enter + leave), is the percentage.
        enter = leave * self.percent / (100 - self.percent)
        lost = draw() < self.percent / 100
        while True:
            yield lost
            lost = draw() >= leave if lost else draw() < enter


@dataclass(frozen=True)
class PatternLoss:
    """A recorded pattern of "0" and "1" (lost), repeated from an offset that the seed picks."""

    pattern: str = field(repr=False)

    def marks(self, seed: int) -> Iterator[bool]:
        start = int(random.Random(seed).random() * len(self.pattern))
        return (mark == "1" for mark in cycle(self.pattern[start:] + self.pattern[:start]))


Loss = RandomLoss | BurstyLoss | PatternLoss


def parse_loss(text: str, burst: float | None = None) -> Loss:
    """A percentage such as "0.5", "0,5" or "3%", or else the path of a pattern file.

    Of a number and a file with the same name, 0.5 is the number, and 0,5 the file.
    """
    number, is_file = text.removesuffix("%"), os.path.exists(text)
    try:
        percent = parse_number(number) if "," in number and not is_file else float(number)
    except ValueError:
        if not is_file:
            raise RrvqError(f"the loss {text!r} is neither a percentage nor a file") from None
        if burst is not None:
            raise RrvqError("--burst needs a percentage: a pattern has its own bursts") from None
        return read_pattern(Path(text))
    return RandomLoss(percent) if burst is None else BurstyLoss(percent, burst)


def read_pattern(path: Path) -> PatternLoss:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_PATTERN_BYTES + 1)
    except OSError as error:
        raise RrvqError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_PATTERN_BYTES:
        raise RrvqError(f"{path} is too large for a loss pattern: over {MAX_PATTERN_BYTES} bytes")
    for mark in (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        data = data.removeprefix(mark)
    # Digits in UTF-16 of either byte order are ASCII with zeros in between.
    digits = data.translate(None, b"\0 \t\r\n")
    if not digits or digits.translate(None, b"01"):
        raise RrvqError(f"{path} is not a loss pattern: one 0 or 1 (lost) for each datagram")
    return PatternLoss(digits.decode())


def loss_mask(loss: Loss, datagrams: int, seed: int, spare_ends: float = 0.0) -> np.ndarray:
    """Which datagrams are lost: bool (datagrams,). A share `spare_ends` at each end arrives."""
    lost = np.fromiter(loss.marks(seed), bool, datagrams)
    if spare_ends > 0:
        margin = int(datagrams * spare_ends) + 1
        lost[:margin] = lost[-margin:] = False
    return lost


def lose(data: bytes, loss: Loss, seed: int, spare_ends: float = 0.0) -> bytes:
    lost = loss_mask(loss, -(-len(data) // DATAGRAM_BYTES), seed, spare_ends)
    return b"".join(data[at : at + DATAGRAM_BYTES] for at in np.flatnonzero(~lost) * DATAGRAM_BYTES)
