"""The turns of a receiver that goes through a list of channels, as the bytes of `turns`.

Each second of a turn says how long the receiver will be away once the turn ends. That number is
its code in hour_runs.py. So a receiver that dies is excused one absence, and no more.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.metrics import BETWEEN_TURNS
from rrvq_common.storage import bulk, hour_runs, schema
from rrvq_common.storage.ledger import DAY_S, HOUR_S

LONGEST_AWAY_S = 7 * DAY_S


def away_s(metrics: Mapping[str, float]) -> int:
    """The time between turns that a second declares, or 0."""
    seconds = metrics.get(BETWEEN_TURNS, 0)
    return math.ceil(min(seconds, LONGEST_AWAY_S)) if 0 < seconds < math.inf else 0


def read(connection: sa.Connection, feed_id: int, start: int, end: int) -> tuple[np.ndarray, ...]:
    """The start, end and `away_s` of each turn that can bear on a period, in order."""
    span = feed_id, start - LONGEST_AWAY_S - HOUR_S, end
    return hour_runs.unpack(*bulk.select_columns(connection, schema.turns, ("start", "data"), span))


def away_after(connection: sa.Connection, ends: Mapping[int, int]) -> dict[int, int]:
    """`away_s` by feed, of those whose results end with a turn. `ends` has each feed's end."""
    hours = [(feed_id, end - HOUR_S, end) for feed_id, end in ends.items()]
    found = {}
    for row in bulk.select(connection, schema.turns, hours):
        _, turn_ends, codes = hour_runs.unpack([row.start], [row.data])
        if len(codes) and turn_ends[-1] == ends[row.feed_id]:
            found[row.feed_id] = int(codes[-1])
    return found
