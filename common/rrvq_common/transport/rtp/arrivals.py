"""How evenly datagrams arrive: RFC 3550's jitter and RFC 4445's delay factor."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.transport.datagrams import signed
from rrvq_common.transport.figures import Ledger

# RFC 3550, 6.4.1.
_GAIN = 1 / 16
# The filter's memory, as far as it is above a millionth.
_DECAY = (1 - _GAIN) ** np.arange(216)
# A larger difference is a jump of the time stamps, not a delay.
_LONGEST_DELAY_S = 2.0
_MOST_DATAGRAMS = 1 << 17


class Jitter:
    """RFC 3550's interarrival jitter of one sender."""

    def __init__(self) -> None:
        self._last: tuple[float, int] | None = None
        self._jitter_s = 0.0

    def push(self, rows: np.ndarray) -> np.ndarray:
        """The interarrival jitter after each packet, in milliseconds."""
        arrival_s, stamps = rows["arrival_s"], rows["timestamp"]
        last_s, last_stamp = self._last or (arrival_s[0], stamps[0])
        self._last = arrival_s[-1], stamps[-1]
        stamped_s = signed(np.diff(stamps, prepend=last_stamp), 32) / CLOCK_HZ
        delay_s = abs(np.diff(arrival_s, prepend=last_s) - stamped_s)
        delay_s[(delay_s > _LONGEST_DELAY_S) | rows["overloaded"]] = 0
        inputs = np.append(self._jitter_s, _GAIN * delay_s)
        jitter_s = np.convolve(inputs, _DECAY)[1 : len(inputs)]
        self._jitter_s = jitter_s[-1]
        return 1000 * jitter_s


class DelayFactor:
    """RFC 4445's delay factor: the swing of a buffer that drains at each interval's mean rate.

    Intervals end on the half second, so that one of them ends well inside each stored second.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._arrival_s, self._sizes = np.empty(0), np.empty(0, np.int64)
        self._overloaded = False

    def push(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        self._overloaded |= (overloaded := bool(rows["overloaded"].any()))
        arrival_s = np.concatenate([self._arrival_s, rows["arrival_s"]])
        sizes = np.concatenate([self._sizes, rows["size"]])
        # The first datagram of an interval also closes the one before.
        edges = [0, *(np.flatnonzero(np.diff(np.floor(arrival_s + 0.5))) + 1)]
        for begin, end in pairwise(edges):
            # Our own drops would show as a swing that the network did not cause.
            if not self._overloaded:
                self._close(arrival_s[begin : end + 1], sizes[begin:end])
            self._overloaded = overloaded
        begin = max(edges[-1], len(sizes) - _MOST_DATAGRAMS)
        self._arrival_s, self._sizes = arrival_s[begin:], sizes[begin:]

    def _close(self, arrival_s: np.ndarray, sizes: np.ndarray) -> None:
        elapsed_s = arrival_s - arrival_s[0]
        if elapsed_s[-1] < 0.5 or not sizes.any():
            return
        # The RFC drains at the nominal rate, which we do not know.
        sizes_s = sizes * (elapsed_s[-1] / sizes.sum())
        after_s = np.cumsum(sizes_s) - elapsed_s[:-1]
        swing_s = after_s.max() - (after_s - sizes_s).min()
        self._ledger.add("mdi_delay_factor_ms", arrival_s[-1:], 1000 * swing_s)
