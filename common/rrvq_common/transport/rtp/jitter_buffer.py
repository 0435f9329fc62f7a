"""The jitter buffer: one RTP sender's packets in order, with a restart told from a loss."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.transport.datagrams import RESTART, Payloads, signed
from rrvq_common.transport.figures import Ledger
from rrvq_common.transport.rtp.arrivals import Jitter

# Another sender is followed once ours has been silent for so long. Its packets wait meanwhile.
PATIENCE_S = 0.5
MAX_WAITING = 8192
# Without a pause, a longer jump is a restart. The limit forwards is that of RFC 3550, A.1.
MAX_DROPOUT, MAX_MISORDER = 3000, 1000
_SMALL_STEP = 100
_CLOCK_SLACK_S = 2.0
_FEWEST_TO_FOLLOW = 8

# How long a missing packet is waited for, from the arrival of the first one after it.
WAIT_S = 0.2
MAX_HELD = 4096
_REMEMBERED = 1 << 13
_NEVER = np.iinfo(np.int64).min


class JitterBuffer:
    """A buffer that puts RTP packets in order, and counts the lost, late and repeated ones.

    Packets that are in order pass at once. Figures go to `ledger`, by arrival time.
    """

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
                # The old sender's missing packets will not come any more.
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
                # A new sender's numbers begin anywhere, so the step to them is no loss.
                released.rows["lost"][0] = RESTART
            self._next, self._fresh = int(numbers[count - 1]) + 1, False
        return released


class SenderFilter:
    """A filter that follows one sender at a time, and unwraps its sequence numbers.

    It gives runs of packets, each with whether its sender is new.
    """

    def __init__(self) -> None:
        self._last: np.void | None = None
        self._waiting = Payloads()

    def push(self, packets: Payloads) -> list[tuple[bool, Payloads]]:
        packets, self._waiting = self._waiting + packets, Payloads()
        return self._follow(packets)

    def idle(self, now_s: float) -> list[tuple[bool, Payloads]]:
        silent = self._last is not None and now_s - self._last["arrival_s"] > PATIENCE_S
        if not silent or len(self._waiting) < _FEWEST_TO_FOLLOW:
            return []
        self._last = None
        return self.push(Payloads())

    def _follow(self, packets: Payloads) -> list[tuple[bool, Payloads]]:
        runs = []
        while len(packets):
            rows, fresh = packets.rows, self._last is None
            last = rows[0] if self._last is None else self._last
            own, numbers = _recognise(rows, last)
            heard_s = np.maximum.accumulate(np.where(own, rows["arrival_s"], last["arrival_s"]))
            overdue = rows["arrival_s"] - heard_s > PATIENCE_S
            end = int(overdue.argmax()) if overdue.any() else len(rows)
            kept = np.flatnonzero(own[:end])
            if len(kept):
                run = packets.take(kept)
                run.rows["sequence"] = numbers[kept]
                runs.append((fresh, run))
                self._last = run.rows[-1].copy()
            rest = np.arange(kept[-1] + 1 if len(kept) else 0, len(rows))
            if end == len(rows):
                self._waiting = packets.take(rest[-MAX_WAITING:])
                break
            begin = int((rows["ssrc"][rest] == rows["ssrc"][end]).argmax())
            packets, self._last = packets.take(rest[begin:]), None
        return runs


def _recognise(rows: np.ndarray, last: np.void) -> tuple[np.ndarray, np.ndarray]:
    """Which packets go on from `last`, and their unwrapped sequence numbers."""
    own, numbers = np.zeros(len(rows), bool), np.zeros(len(rows), np.int64)
    same = np.flatnonzero(rows["ssrc"] == last["ssrc"])
    if not len(same):
        return own, numbers
    steps = signed(np.diff(rows["sequence"][same]), 16)
    breaks = (abs(steps) > _SMALL_STEP) | (np.diff(rows["arrival_s"][same]) > PATIENCE_S)
    number = int(last["sequence"])
    for begin, end in pairwise([0, *(np.flatnonzero(breaks) + 1), len(same)]):
        run = same[begin:end]
        if (step := _step(last, rows[run[0]])) is not None:
            own[run], numbers[run] = True, number + step
            numbers[run[1:]] += np.cumsum(steps[begin : end - 1])
            last, number = rows[run[-1]], int(numbers[run[-1]])
    return own, numbers


def _step(last: np.void, row: np.void) -> int | None:
    """How far the sequence has moved on, or None if it has begun anew."""
    step = int(signed(row["sequence"] - last["sequence"], 16))
    pause_s = row["arrival_s"] - last["arrival_s"]
    if abs(step) <= _SMALL_STEP and (step > 0 or pause_s <= PATIENCE_S):
        return step
    stamped_s = signed(row["timestamp"] - last["timestamp"], 32) / CLOCK_HZ
    if not stamped_s:
        # Some senders of MPEG-TS leave the time stamp empty.
        stamped_s = pause_s * (step > 0)
    if abs(stamped_s - pause_s) > _CLOCK_SLACK_S:
        return None
    if pause_s <= PATIENCE_S:
        return step if -MAX_MISORDER <= step <= MAX_DROPOUT else None
    # The sender's clock ran on through the pause, so this was an outage, however long.
    return step % (1 << 16) if stamped_s > pause_s / 2 else None
