"""Stays with one RTP sender, and tells a restart from a loss."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from rrvq_common.transport.payloads import Payloads, signed
from rrvq_common.transport.rtp.headers import CLOCK_HZ

# Another sender is followed once ours has been silent for so long. Its packets wait meanwhile.
PATIENCE_S = 0.5
MAX_WAITING = 8192
MAX_DROPOUT, MAX_MISORDER = 3000, 1000
_SMALL_STEP = 100
_CLOCK_SLACK_S = 2.0
_FEWEST_TO_FOLLOW = 8


class SenderFilter:
    """Gives (whether the sender is new, its packets), with sequence numbers that never wrap."""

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
