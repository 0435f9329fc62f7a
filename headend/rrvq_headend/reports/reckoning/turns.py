"""The time in which a receiver that takes turns was on its other channels."""

from __future__ import annotations

import numpy as np
import sqlalchemy as sa

from rrvq_common.storage import ledger, turns
from rrvq_headend.reports import spans
from rrvq_headend.reports.reckoning.reading import read_states


def between_turns(
    connection: sa.Connection, feed_id: int, due: np.ndarray, stored_s: int
) -> np.ndarray:
    """The spans of `due` that lie between turns. `stored_s` of its seconds have a result."""
    if stored_s == spans.length_s(due):
        return due[:0]
    starts, ends, away_s = turns.read(connection, feed_id, int(due[0]), int(due[-1]))
    if not len(starts):
        return due[:0]
    # What a later turn declares replaces what is left of an earlier one's absence.
    back = np.minimum(ends + away_s, np.append(starts[1:], due[-1]))
    between = spans.both(due, spans.joined(ends[ends < back], back[ends < back]))
    if stored_s > spans.length_s(spans.both(due, spans.joined(starts, ends))):
        # It has also watched without turns, and may have begun to during an absence.
        for seconds, states in read_states(connection, feed_id, between):
            stored = np.sort(seconds[ledger.kind_of(states) != ledger.ABSENT])
            between = spans.without(between, spans.of_seconds(stored))
    return between
