"""Feeds a decoder its ladders without a network, to count the bytes that it needs."""

from __future__ import annotations

import numpy as np

from rrvq_common.reference.syndrome_stream import build_ladder
from rrvq_receiver.client.syndromes import Ladder
from rrvq_receiver.estimation.paper.bitplanes import Decoding


def feed(decoding: Decoding, reference: np.ndarray) -> tuple[np.ndarray | None, int]:
    """The decoder's result and the bytes that it fetched. `reference` holds the projections."""
    built: dict[Ladder, bytes] = {}
    while True:
        try:
            ranges = next(decoding)
        except StopIteration as end:
            return end.value, sum(ladder.fetched_bytes for ladder in built)
        for wanted in ranges:
            ladder = wanted.ladder
            if ladder not in built:
                built[ladder] = build_ladder(ladder.word, reference, ladder.announced.digest)
            ladder.receive(wanted.start, built[ladder][wanted.start :][: wanted.length])
