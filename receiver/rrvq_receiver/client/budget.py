"""Holds the side channel under a cap, in bytes for each second of video."""

from __future__ import annotations

import math

# The cap holds on average over stretches of a few times this length.
DEPTH_S = 3
# HTTP/2 and gRPC headers of one message, with the two window updates that it brings.
FRAMING_BYTES = 40
_OPENING_BYTES = 1100
_MARGIN = 0.88
# Below this, a frame is better left out than measured so coarsely.
_LEAST_DETAIL = 0.5


class Budget:
    """The side channel's credit in bytes, as a token bucket.

    Without a cap it affords everything. While `shedding`, no map is fetched.
    """

    def __init__(self, max_kbps: float | None = None) -> None:
        self._rate = math.inf if max_kbps is None else _MARGIN * max_kbps * 1000 / 8
        # The credit begins below zero, to pay for opening the connection.
        self._credit = -float(_OPENING_BYTES)
        self.shedding = False
        self.capped = max_kbps is not None

    def earn(self, duration_s: float) -> None:
        if self.capped:
            self._credit = min(self._credit + self._rate * duration_s, self._rate * DEPTH_S)

    def spend(self, size: float) -> None:
        self._credit -= size

    def affords(self, size: float) -> bool:
        return not self.capped or self._credit >= size

    @property
    def loan(self) -> float:
        """The bytes that may be spent before they are earned, on what matters more than a frame."""
        return self._rate / 4

    def detail(self, owed: float) -> float:
        """How finely to measure: 1 while a second's credit is spare, and less as that runs out."""
        return min(1, max(_LEAST_DETAIL, (self._credit - owed) / self._rate)) if self.capped else 1
