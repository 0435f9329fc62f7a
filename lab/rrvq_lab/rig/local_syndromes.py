"""Feeds a decoder its syndrome streams without a network, to count the bytes that it needs."""

from __future__ import annotations

import numpy as np

from rrvq_common.reference.syndrome_stream import build_syndrome_stream
from rrvq_receiver.client.syndromes import SyndromeStream
from rrvq_receiver.estimation.paper.bitplanes import Decoding


def feed(decoding: Decoding, reference: np.ndarray) -> tuple[np.ndarray | None, int]:
    """The decoder's result and the bytes that it fetched. `reference` holds the projections."""
    built: dict[SyndromeStream, bytes] = {}
    while True:
        try:
            ranges = next(decoding)
        except StopIteration as end:
            return end.value, sum(stream.fetched_bytes for stream in built)
        for wanted in ranges:
            stream = wanted.stream
            if stream not in built:
                built[stream] = build_syndrome_stream(
                    stream.word, reference, stream.announced.digest
                )
            stream.receive(wanted.start, built[stream][wanted.start :][: wanted.length])
