"""The transport's figures: what rides along with each picture, and what a second stores."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

Figures = Mapping[str, float]

# These ride along, but are not stored under their own names.
BYTES, MEDIA_LOST, OVERLOADS, REPAIRED = "bytes", "media_lost", "overloads", "repaired"
# These are peaks, so two stretches have the larger one. All other figures are counts, and add up.
_PEAK_DECIMALS = {"rtp_jitter_ms": 1, "mdi_delay_factor_ms": 0}
_ENTRIES_KEPT = 1 << 14


def merged(earlier: Figures, later: Figures) -> Figures:
    """The figures of two stretches of the stream as one."""
    both = dict(earlier)
    for name, value in later.items():
        known = both.get(name, 0)
        both[name] = max(known, value) if name in _PEAK_DECIMALS else known + value
    return both


def per_second(figures: Figures, duration_s: float) -> dict[str, float]:
    """The values that a second stores, under their names in results/metrics.py.

    They are rounded, since whole numbers upload cheapest.
    """
    values: dict[str, float] = {}
    for name, value in figures.items():
        if name in _PEAK_DECIMALS:
            values[name] = round(value, _PEAK_DECIMALS[name])
        elif name not in (BYTES, MEDIA_LOST, OVERLOADS, REPAIRED):
            values[name] = math.ceil(round(value, 6))
    if REPAIRED in figures:
        values["rtp_lost_before_fec"] = values.get("rtp_lost", 0) + round(figures[REPAIRED])
    if duration_s > 0 and BYTES in figures:
        values["bit_rate_kbps"] = round(figures[BYTES] / 125 / duration_s)
    if duration_s > 0 and MEDIA_LOST in figures:
        lost = figures[MEDIA_LOST]
        # A loss must not be rounded away.
        values["mdi_loss_rate"] = max(round(lost / duration_s), int(lost > 0))
    return values


class Ledger:
    """Figures by their position in the stream, so that each picture takes only its own.

    A position is a count of bytes or a time. The figures in `zeros` are reported even when nil.
    """

    def __init__(self, *zeros: str) -> None:
        self.zeros = zeros
        self._entries: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def add(self, name: str, positions: np.ndarray, values: np.ndarray | float = 1) -> None:
        if not len(positions):
            return
        values = np.broadcast_to(values, positions.shape)
        if name in self._entries:
            old_positions, old = self._entries[name]
            # Input without pictures takes nothing out, so old entries are folded into one.
            if len(old) > _ENTRIES_KEPT:
                old_positions, old = old_positions[-1:], np.array([_total(name, old)])
            positions, values = (
                np.concatenate([old_positions, positions]),
                np.concatenate([old, values]),
            )
        self._entries[name] = np.maximum.accumulate(positions), values

    def take(self, until: float = math.inf) -> dict[str, float]:
        figures = dict.fromkeys(self.zeros, 0.0)
        for name, (positions, values) in list(self._entries.items()):
            if count := int(positions.searchsorted(until, "right")):
                figures[name] = _total(name, values[:count])
                self._entries[name] = positions[count:], values[count:]
                if count == len(positions):
                    del self._entries[name]
        return figures


def _total(name: str, values: np.ndarray) -> float:
    return float(values.max() if name in _PEAK_DECIMALS else values.sum())
