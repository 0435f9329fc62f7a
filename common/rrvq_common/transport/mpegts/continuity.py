"""Checks the continuity counters of all PIDs at once (ETSI TR 101 290, 1.4)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrvq_common.transport.mpegts.packets import Headers

PIDS, NULL_PID = 0x2000, 0x1FFF


def previous_of_pid(pids: np.ndarray) -> np.ndarray:
    """For each packet, the index of the one before it with the same PID, or -1."""
    order = np.argsort(pids.astype(np.int16), kind="stable")
    previous = np.full(len(pids), -1)
    same = pids[order[1:]] == pids[order[:-1]]
    previous[order[1:][same]] = order[:-1][same]
    return previous


@dataclass(frozen=True, eq=False)
class Breaks:
    """Breaks in continuity counters, one entry for each.

    `since` is the position of the PID's packet before, and `lost` counts packets modulo 16.
    It is 0 where a packager seems to have restarted the counter.
    """

    positions: np.ndarray
    since: np.ndarray
    lost: np.ndarray


class Continuity:
    """The continuity counter of every PID, followed from one batch of packets to the next."""

    def __init__(self) -> None:
        self._counters = np.full(PIDS, -1, np.int8)
        self._repeated = np.zeros(PIDS, bool)
        self._announced = np.zeros(PIDS, bool)
        self._ended = np.zeros(PIDS, bool)
        self._positions = np.zeros(PIDS, np.int64)
        self._tails = np.zeros(PIDS, np.int64)

    def push(
        self, packets: np.ndarray, pids: np.ndarray, headers: Headers, positions: np.ndarray
    ) -> Breaks:
        # A counter advances only in packets with a payload, and means nothing in null packets.
        loaded = packets[:, 3] & 0x10 != 0
        rows = np.flatnonzero((pids >= 0) & (pids != NULL_PID) & (loaded | headers.discontinuity))
        pids, counters, positions = pids[rows], headers.counter[rows], positions[rows]
        tails = packets[rows, -8:].view(np.int64).ravel()
        previous = previous_of_pid(pids)

        def before(values: np.ndarray, state: np.ndarray) -> np.ndarray:
            result = np.where(previous < 0, state[pids], values[previous])
            state[pids] = values
            return result

        last = before(counters, self._counters)
        # A flag in a packet without payload also covers the next packet that has one.
        excused = headers.discontinuity[rows] | before(~loaded[rows], self._announced)
        lost = np.where((last < 0) | excused, 0, (counters - last - 1) % 16)
        # A packet may be sent twice, but not three times. With other bytes, 15 were lost.
        repeated = (lost == 15) & (tails == before(tails, self._tails))
        wrong = np.where(repeated, before(repeated, self._repeated), lost > 0)
        # A segment's counters begin at 0, after a table or PES packet that was padded to its end.
        ended = (headers.payload_at[rows] > 4) | (packets[rows, -1] == 0xFF)
        restarted = before(ended, self._ended) & (counters == 0) & headers.unit_start[rows]
        lost[repeated | restarted] = 0
        return Breaks(positions[wrong], before(positions, self._positions)[wrong], lost[wrong])
