"""The time of each packet by the stream's own clock, for input without arrival times."""

from __future__ import annotations

import numpy as np

from rrvq_common.transport.mpegts.packets import PACKET_BYTES, Headers
from rrvq_common.transport.mpegts.tables import Layout
from rrvq_common.transport.payloads import read_numbers, signed
from rrvq_common.transport.rtp.headers import CLOCK_HZ

# A longer step is a splice, which takes no time.
_LONGEST_STEP = CLOCK_HZ
_PES_STAMPED_BYTES = 19


class StreamClock:
    """Follows the programme's PCR, or the decoding times of its video until a PCR is seen."""

    def __init__(self) -> None:
        self._ticks: int | None = None
        self._now_s = 0.0
        self._has_pcr = False

    def push(
        self, packets: np.ndarray, pids: np.ndarray, headers: Headers, layout: Layout | None
    ) -> np.ndarray:
        """Seconds from the stream's start, one for each packet."""
        stamped = (packets[:, 3] & 0x20 > 0) & (packets[:, 4] >= 7) & (packets[:, 5] & 0x10 > 0)
        rows = np.flatnonzero(stamped & (pids == layout.clock_pid) if layout else [])
        ticks = read_numbers(packets.ravel(), rows * PACKET_BYTES + 6, 5) >> 7
        if len(rows) and not self._has_pcr:
            self._has_pcr, self._ticks = True, None
        if layout and layout.media_pids and not self._has_pcr:
            rows, ticks = _decoding_times(packets, pids == layout.media_pids[0], headers)
        if not len(rows):
            return np.full(len(packets), self._now_s)
        steps = signed(np.diff(ticks, prepend=ticks[0] if self._ticks is None else self._ticks), 33)
        steps[(steps < 0) | (steps > _LONGEST_STEP)] = 0
        times_s = np.append(self._now_s, self._now_s + np.cumsum(steps) / CLOCK_HZ)
        self._ticks, self._now_s = int(ticks[-1]), times_s[-1]
        return np.interp(np.arange(len(packets)), np.append(-1, rows), times_s)


def _decoding_times(
    packets: np.ndarray, chosen: np.ndarray, headers: Headers
) -> tuple[np.ndarray, np.ndarray]:
    whole = headers.payload_at <= PACKET_BYTES - _PES_STAMPED_BYTES
    rows = np.flatnonzero(chosen & headers.unit_start & whole & ~headers.scrambled)
    data, at = packets.ravel(), rows * PACKET_BYTES + headers.payload_at[rows]
    flags = data[at + 7] >> 6
    bits = read_numbers(data, at + np.where(flags == 3, 14, 9), 5)
    ticks = (bits >> 33 & 0x7) << 30 | (bits >> 17 & 0x7FFF) << 15 | bits >> 1 & 0x7FFF
    return rows[flags >= 2], ticks[flags >= 2]
