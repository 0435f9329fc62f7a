"""Holds the side channel under a cap, in bytes for each second of video."""

from __future__ import annotations

import math
import threading

# The cap holds on average over stretches of a few times this length.
DEPTH_S = 3
# HTTP/2 and gRPC headers of one message, with the two window updates that it brings.
FRAMING_BYTES = 40
_OPENING_BYTES = 1100
_MARGIN = 0.88
# Below this, a frame is better left out than measured so coarsely.
_LEAST_DETAIL = 0.5


class Credit:
    """A connection's credit in bytes, as a token bucket. Its channels' threads share it."""

    def __init__(self, max_kbps: float | None = None) -> None:
        self.capped = max_kbps is not None
        self.rate = math.inf if max_kbps is None else _MARGIN * max_kbps * 1000 / 8
        # The credit begins below zero, to pay for opening the connection.
        self.bytes = -float(_OPENING_BYTES)
        # How many channels earn it at present.
        self.channels = 1
        self._lock = threading.Lock()

    def add(self, size: float) -> None:
        if self.capped:
            with self._lock:
                self.bytes = min(self.bytes + size, self.rate * DEPTH_S)


class Budget:
    """A channel's use of the side channel. What one leaves of a shared `credit`, others may spend.

    Without a cap it affords everything. While `shedding`, no map is fetched.
    """

    def __init__(self, credit: Credit | float | None = None) -> None:
        """A number is the cap in kbit/s of a credit of its own."""
        self._credit = credit if isinstance(credit, Credit) else Credit(credit)
        self.shedding = False
        self.capped = self._credit.capped

    @property
    def shared(self) -> bool:
        return self._credit.channels > 1

    def earn(self, duration_s: float) -> None:
        self._credit.add(self._rate * duration_s)

    def spend(self, size: float) -> None:
        self._credit.add(-size)

    def affords(self, size: float) -> bool:
        return not self.capped or self._credit.bytes >= size

    @property
    def loan(self) -> float:
        """The bytes that may be spent before they are earned, on what matters more than a frame."""
        return self._rate / 4

    def detail(self, owed: float) -> float:
        """How finely to measure: 1 while a second's credit is spare, and less as that runs out."""
        spare_s = (self._credit.bytes - owed) / self._credit.rate
        return min(1, max(_LEAST_DETAIL, spare_s)) if self.capped else 1

    @property
    def _rate(self) -> float:
        return self._credit.rate / self._credit.channels
