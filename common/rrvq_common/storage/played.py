"""What a player had on screen in each second, as the bytes of `played`.

A row is an hour of a feed that has a player. Its `data` is as in hour_runs.py. The upper half of a
second's code is the rendition's height, and the lower half its stalled time.
"""

from __future__ import annotations

from collections.abc import Mapping

METRICS = ("height", "stalled_share")
SECOND_MS = 1000
NOT_PLAYED = 0


def code_of(metrics: Mapping[str, float]) -> int:
    """A second's height and stalled time in one number, or NOT_PLAYED."""
    height = round(min(metrics.get("height", 0), 0xFFFF))
    if height < 1 or "stalled_share" not in metrics:
        return NOT_PLAYED
    return height << 16 | round(SECOND_MS * min(max(metrics["stalled_share"], 0), 1))
