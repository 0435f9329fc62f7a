"""Decodes one frame's projections, asking for more syndromes until the checksum agrees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rrvq_common.reference import ldpca
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.syndrome_stream import JOINT_SHIFTS, Joint
from rrvq_receiver.client.syndromes import Range, SyndromeStream
from rrvq_receiver.estimation.wyner_ziv import levels
from rrvq_receiver.estimation.wyner_ziv.measurement import Measurement, measurement
from rrvq_receiver.estimation.wyner_ziv.plan import Pacing
from rrvq_receiver.estimation.wyner_ziv.propagation import solve
from rrvq_receiver.estimation.wyner_ziv.robust_prior import hedged

GROWTH = (0.14, 0.16, 0.22, 0.35, 0.5, 0.8)
LEAST_GROWTH_BYTES = 6
# Candidates less likely than this are left out; each failure lets rarer ones in.
FIRST_FLOOR = 3e-4


class Decoding:
    """The decoding of one frame, which goes on over rounds of requests.

    `values` and `result` stay None unless a checksum has confirmed them.
    """

    def __init__(
        self,
        announced: Announced,
        own: np.ndarray,
        word: Joint,
        pacing: Pacing,
        choose: Callable[[np.ndarray], Joint] | None = None,
    ) -> None:
        self._pacing = pacing
        self._choose = choose
        self.values: np.ndarray | None = None
        self.result: Measurement | None = None
        self.ended = False
        self._announced = announced
        self._own = own
        self._start(word)

    @property
    def fetched_bytes(self) -> int:
        return self._stream.fetched_bytes

    def advance(self, prior: np.ndarray) -> list[Range]:
        """What to fetch next; nothing once it has ended. `prior` is float32 (levels, blocks)."""
        ranges = self._next_ranges(prior)
        self.ended = not ranges
        return ranges

    def _next_ranges(self, prior: np.ndarray) -> list[Range]:
        stream, word = self._stream, self.word
        if stream.gone:
            return []
        wanted = self._pacing.first_bytes(word, prior)
        if not stream.fetched_bytes:
            return stream.up_to(wanted)
        have = stream.syndrome_bytes
        # Bytes beyond the expected are put down to blocks that the prior knows nothing of.
        stray_blocks = 8 * max(0, have - wanted, self._carried) / (2 * word.count + 10)
        stray_share = min(0.5, (0.5 * stray_blocks + 0.02) / word.blocks)
        values = stream.plain_values() if stream.has_plain else self._attempt(prior, stray_share)
        if values is not None:
            self._pacing.learn(wanted + 1, have)
            self.values = values
            self.result = measurement(word, self._own, values)
        if values is not None or stream.has_plain:
            return []
        self._failures += 1
        misjudged = self._wraps >= 2 or have > 3 * wanted + 100 or have > word.syndrome_bytes * 0.7
        if misjudged and word.shift < JOINT_SHIFTS[-1]:
            # The damage is far worse than expected, and a coarser step is cheaper than going on.
            shift = min(word.shift + 2, JOINT_SHIFTS[-1])
            self._start(replace(word, count=min(word.count, 8), shift=shift), have // 2)
            return self._stream.up_to(have // 2)
        if wanted > 3 * have + 20 and self._choose and (better := self._choose(prior)) != word:
            # A reference's map has arrived, and tells of far more damage.
            self._start(better)
            return self._next_ranges(prior)
        growth = GROWTH[min(self._failures, len(GROWTH)) - 1]
        return stream.up_to(max(wanted, have + max(LEAST_GROWTH_BYTES, round(growth * have))))

    def _start(self, word: Joint, carried: int = 0) -> None:
        self._carried = carried
        self.word = word
        self._stream = SyndromeStream(self._announced, word)
        self._failures = self._wraps = 0

    def _attempt(self, prior: np.ndarray, stray_share: float) -> np.ndarray | None:
        word, stream = self.word, self._stream
        own = word.values(self._own)
        received = stream.syndromes
        # The code is linear, so these are the syndromes of the bits in which we differ.
        differing = received ^ ldpca.syndromes(word.graph, word.words(own), len(received))
        offsets = solve(
            word.graph,
            ldpca.checks(word.graph, differing),
            own,
            levels.phases(word, self._own),
            hedged(prior, stray_share),
            levels.transitions(word.shift),
            FIRST_FLOOR / 3**self._failures,
        )
        if offsets is None:
            return None
        values = (own + offsets.astype(np.uint16)) & 0xFFFF >> word.shift
        # Met checks prove nothing by themselves: only the checksum does.
        if stream.confirms(values):
            return values
        # Checks that are met under a wrong checksum suggest a symbol 16 steps or more from ours.
        self._wraps += len(received) > 8
        return None
