"""What a player had on screen in each second, as the bytes of `played`.

A row is an hour of a feed that has a player. Its `data` is runs of equal seconds, as `RUN`: the
first one's offset in the hour, their number, the rendition's height, and the stalled time of each.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rrvq_common.storage.ledger import HOUR_S, WORD

# The metrics that a report needs, which trimming therefore keeps.
METRICS = ("height", "stalled_share")
RUN = np.dtype([(name, WORD) for name in ("offset", "seconds", "height", "stalled_ms")])
SECOND_MS = 1000
NOT_PLAYED = 0


def code_of(metrics: Mapping[str, float]) -> int:
    """A second's height and stalled time in one number, or NOT_PLAYED."""
    height = round(min(metrics.get("height", 0), 0xFFFF))
    if height < 1 or "stalled_share" not in metrics:
        return NOT_PLAYED
    return height << 16 | round(SECOND_MS * min(max(metrics["stalled_share"], 0), 1))


def updated(data: bytes, codes: Mapping[int, int]) -> bytes:
    """An hour's data with these seconds, by Unix time, set to their codes."""
    hour = np.zeros(HOUR_S + 1, np.int64)
    old = np.frombuffer(data, RUN)
    offsets = old["offset"].astype(np.int64)
    values = old["height"].astype(np.int64) << 16 | old["stalled_ms"]
    hour[offsets] += values
    hour[offsets + old["seconds"]] -= values
    hour = hour.cumsum()
    hour[[start % HOUR_S for start in codes]] = list(codes.values())
    edges = np.flatnonzero(np.diff(hour, prepend=NOT_PLAYED))
    starts, values = edges[:-1], hour[edges[:-1]]
    columns = np.column_stack([starts, np.diff(edges), values >> 16, values & 0xFFFF])
    return columns[values != NOT_PLAYED].astype(WORD).tobytes()
