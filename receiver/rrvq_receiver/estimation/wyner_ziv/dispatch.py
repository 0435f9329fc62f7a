"""Starts the decoding of as many frames, in as much detail, as the budget allows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import Joint
from rrvq_receiver.client.budget import Budget
from rrvq_receiver.estimation.wyner_ziv.decoding import Decoding
from rrvq_receiver.estimation.wyner_ziv.plan import Pacing, expected_bytes, plan

# What a frame costs in the end, against its entropy, and in checksum and requests.
_COST_PER_ENTROPY = 1.6
_FIXED_BYTES = 24
# Even without a cap, a picture that stays wrecked is not worth the finest maps for long. These
# are bytes of entropy: for each frame in the long run, and in reserve for a burst.
_SUSTAINED_BYTES = 200
_RESERVE_BYTES = 50_000
_LEAST_DETAIL = 0.4


class Dispatcher:
    """The planner of decodings, which keeps account of the bytes that they will still need."""

    def __init__(
        self,
        scheme: Scheme,
        budget: Budget,
        choose: Callable[[Scheme, np.ndarray, float], Joint] = plan,
    ) -> None:
        self._choose = choose
        self._scheme = scheme
        self._budget = budget
        self._pacing = Pacing()
        self._promised: list[tuple[Decoding, float]] = []
        self._reserve: float = _RESERVE_BYTES
        self._latest = 0

    def begin(self, announced: Announced, own: np.ndarray, prior: np.ndarray) -> Decoding | None:
        if self._budget.shedding:
            return None
        earned = _SUSTAINED_BYTES * max(0, announced.frame - self._latest)
        # Frames begin out of order, but by no more than those in flight.
        if abs(announced.frame - self._latest) > 1000 or earned:
            self._latest = announced.frame
        word = self._word_for(prior)
        entropy = expected_bytes(word, prior)
        self._reserve = max(0, min(self._reserve + earned, _RESERVE_BYTES) - entropy)
        decoding = Decoding(announced, own, word, self._pacing, self._word_for)
        if self._budget.capped:
            cost = _COST_PER_ENTROPY * entropy + _FIXED_BYTES
            # Frames in flight will still fetch more, so their bytes are not free to spend.
            if not self._budget.affords(self._owed() + cost):
                return None
            self._promised.append((decoding, cost))
        return decoding

    def _word_for(self, prior: np.ndarray) -> Joint:
        sustainable = max(_LEAST_DETAIL, 2 * self._reserve / _RESERVE_BYTES)
        return self._choose(
            self._scheme, prior, min(self._budget.detail(self._owed()), sustainable)
        )

    def _owed(self) -> float:
        self._promised = [entry for entry in self._promised if not entry[0].ended]
        return sum(max(0, promise - other.fetched_bytes) for other, promise in self._promised)
