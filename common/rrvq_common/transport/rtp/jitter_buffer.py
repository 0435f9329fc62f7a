"""Puts one flow's RTP packets in order, drops duplicates, and notes what never came."""

from __future__ import annotations

import math

import numpy as np

from rrvq_common.transport.figures import Ledger
from rrvq_common.transport.payloads import RESTART, Payloads
from rrvq_common.transport.rtp.arrivals import Jitter
from rrvq_common.transport.rtp.senders import SenderFilter

# How long a missing packet is waited for, from the arrival of the first one after it.
WAIT_S = 0.2
MAX_HELD = 4096
_REMEMBERED = 1 << 13
_NEVER = np.iinfo(np.int64).min


class JitterBuffer:
    """Packets that are in order pass at once. Figures go to `ledger`, by arrival time."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._senders = SenderFilter()
        self._held = Payloads()
        self._restart(0)

    def push(self, packets: Payloads) -> Payloads:
        return self._accept(self._senders.push(packets))

    def idle(self, now_s: float) -> Payloads:
        return self._accept(self._senders.idle(now_s)) + self._release(now_s)

    def flush(self) -> Payloads:
        return self.idle(math.inf)

    def _restart(self, number: int) -> None:
        self._next, self._highest, self._fresh = number, number - 1, True
        self._seen = np.full(_REMEMBERED, _NEVER)
        self._jitter = Jitter()

    def _accept(self, runs: list[tuple[bool, Payloads]]) -> Payloads:
        released = Payloads()
        for fresh, packets in runs:
            if fresh:
                released += self._release(math.inf)
                self._restart(int(packets.rows["sequence"][0]))
            self._held += packets.take(self._count(packets.rows))
            released += self._release(float(packets.rows["arrival_s"][-1]))
        return released

    def _count(self, rows: np.ndarray) -> np.ndarray:
        """Note the figures of arrival; return the indices of the packets that are of use."""
        numbers, arrival_s = rows["sequence"], rows["arrival_s"]
        new = np.zeros(len(rows), bool)
        new[np.unique(numbers, return_index=True)[1]] = True
        new &= self._seen[numbers % _REMEMBERED] != numbers
        self._seen[numbers % _REMEMBERED] = numbers
        highest = np.maximum.accumulate(np.maximum(numbers, self._highest))
        self._highest = int(highest[-1])
        self._ledger.add("rtp_duplicates", arrival_s[~new])
        self._ledger.add("rtp_reordered", arrival_s[new & (numbers < highest)])
        self._ledger.add("rtp_jitter_ms", arrival_s, self._jitter.push(rows))
        return np.flatnonzero(new & (numbers >= self._next))

    def _release(self, now_s: float) -> Payloads:
        held = self._held
        if not len(held):
            return held
        order = np.argsort(held.rows["sequence"], kind="stable")
        numbers, arrival_s = held.rows["sequence"][order], held.rows["arrival_s"][order]
        deadline_s = np.minimum.accumulate(arrival_s[::-1])[::-1] + WAIT_S
        # What is too late must not depend on how the datagrams were cut into batches.
        timely = (arrival_s <= deadline_s) & (np.diff(numbers, prepend=self._next - 1) > 0)
        order, numbers, deadline_s = order[timely], numbers[timely], deadline_s[timely]
        lost = np.diff(numbers, prepend=self._next - 1) - 1
        awaited = (lost > 0) & (deadline_s >= now_s)
        awaited[:-MAX_HELD] = False
        count = int(awaited.argmax()) if awaited.any() else len(order)
        released, self._held = held.take(order[:count]), held.take(order[count:])
        if count:
            released.rows["lost"] = lost[:count]
            if self._fresh:
                released.rows["lost"][0] = RESTART
            self._next, self._fresh = int(numbers[count - 1]) + 1, False
        return released
