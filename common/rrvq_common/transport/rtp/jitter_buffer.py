"""The jitter buffer: one RTP sender's packets in order, with a restart told from a loss."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.transport.datagrams import RESTART, Datagrams, Payloads, signed
from rrvq_common.transport.figures import REPAIRED, Ledger
from rrvq_common.transport.rtp.arrivals import Jitter
from rrvq_common.transport.rtp.fec import Repairer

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
# With FEC the wait is counted in packets. It ends early if they stop, or come as slowly as this.
FEC_SILENCE_S, LONGEST_FEC_WAIT_S = 0.65, 8.0
_REMEMBERED = 1 << 13
_NEVER = np.iinfo(np.int64).min


class JitterBuffer:
    """A buffer that puts whole RTP packets in order, and counts the lost, late and repeated ones.

    Packets that are in order pass at once, and FEC fills what holes it can. Figures go to `ledger`,
    by arrival time.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._senders = SenderFilter()
        self._repairer = Repairer()
        self._held = Payloads()
        self._latest: np.void | None = None
        self._heard_s = -math.inf
        # A packet that FEC restored was not lost if it still comes by this time.
        self._repaired_until_s: dict[int, float] = {}
        self._restart(0)

    @property
    def has_fec(self) -> bool:
        return self._repairer.reach > 0

    @property
    def held_since_s(self) -> float:
        """Since when packets have been waiting for FEC; infinite if none is."""
        waiting = self.has_fec and len(self._held)
        return float(self._held.rows["arrival_s"].min()) if waiting else math.inf

    def add_parities(self, datagrams: Datagrams) -> None:
        self._repairer.add_parities(datagrams)

    def push(self, packets: Payloads) -> Payloads:
        return self._accept(self._senders.push(packets))

    def idle(self, now_s: float) -> Payloads:
        released = self._accept(self._senders.idle(now_s))
        return released + self._release(now_s, self._senders.waiting_since_s)

    def flush(self) -> Payloads:
        return self.idle(math.inf)

    def _restart(self, number: int) -> None:
        self._next, self._highest, self._fresh = number, number - 1, True
        self._seen = np.full(_REMEMBERED, _NEVER)
        self._overloaded_at = _NEVER
        self._jitter = Jitter()

    def _accept(self, runs: list[tuple[bool, Payloads]]) -> Payloads:
        released = Payloads()
        for fresh, packets in runs:
            rows = packets.rows
            if fresh:
                # The old sender's missing packets will not come any more.
                released += self._release(math.inf, rows["arrival_s"][0])
                self._restart(int(rows["sequence"][0]))
                self._repairer.restart(float(rows["arrival_s"][0]))
            self._repairer.add_packets(packets)
            self._held += packets.take(self._count(rows))
            released += self._release(self._heard_s, self._senders.waiting_since_s)
        return released

    def _count(self, rows: np.ndarray) -> np.ndarray:
        """Note the figures of arrival; return the indices of the packets that are of use."""
        numbers, arrival_s = rows["sequence"], rows["arrival_s"]
        new = np.zeros(len(rows), bool)
        new[np.unique(numbers, return_index=True)[1]] = True
        new &= self._seen[numbers % _REMEMBERED] != numbers
        self._seen[numbers % _REMEMBERED] = numbers
        highest = np.maximum.accumulate(np.maximum(numbers, self._highest))
        self._highest, self._heard_s = int(highest[-1]), float(arrival_s[-1])
        self._latest = rows[-1].copy()
        self._overloaded_at = numbers[rows["overloaded"]].max(initial=self._overloaded_at)
        self._ledger.add("rtp_duplicates", arrival_s[~new])
        self._ledger.add("rtp_reordered", arrival_s[new & (numbers < highest)])
        self._ledger.add("rtp_jitter_ms", arrival_s, self._jitter.push(rows))
        for row in rows[np.isin(numbers, list(self._repaired_until_s))]:
            if row["arrival_s"] <= self._repaired_until_s.get(row["sequence"], -math.inf):
                del self._repaired_until_s[row["sequence"]]
        return np.flatnonzero(new & (numbers >= self._next))

    def _release(self, now_s: float, stranger_s: float) -> Payloads:
        """Repair and pass on. Only another sender has been heard since `stranger_s`."""
        if self._latest is not None:
            # A packet is missing once a later one has come, or the sender has paused.
            up_to = math.inf if now_s - self._heard_s > WAIT_S else self._highest
            restored = self._repairer.repair(self._latest, up_to, stranger_s)
            self._held += restored.take(np.flatnonzero(restored.rows["sequence"] >= self._next))
        released = self._pass(now_s) if len(self._held) else Payloads()
        over = [number for number, until_s in self._repaired_until_s.items() if until_s < now_s]
        until_s = np.array([self._repaired_until_s.pop(number) for number in over])
        self._ledger.add(REPAIRED, until_s - WAIT_S)
        return released

    def _pass(self, now_s: float) -> Payloads:
        """Let the held packets go, up to the first hole that is still worth waiting for."""
        held = self._held
        order = np.lexsort((held.rows["repaired"], held.rows["sequence"]))
        numbers, arrival_s = held.rows["sequence"][order], held.rows["arrival_s"][order]
        due_s = np.minimum.accumulate(arrival_s[::-1])[::-1]
        deadline_s = self._deadlines_s(numbers, due_s)
        # What is too late must not depend on how the datagrams were cut into batches.
        timely = np.flatnonzero(arrival_s <= deadline_s)
        timely = timely[np.diff(numbers[timely], prepend=self._next - 1) > 0]
        order, numbers, deadline_s = order[timely], numbers[timely], deadline_s[timely]
        lost = np.diff(numbers, prepend=self._next - 1) - 1
        awaited = (lost > 0) & (deadline_s >= now_s)
        awaited[:-MAX_HELD] = False
        count = int(awaited.argmax()) if awaited.any() else len(order)
        released, self._held = held.take(order[:count]), held.take(order[count:])
        if count:
            released.rows["lost"] = lost[:count]
            if self.has_fec:
                self._account_for_fec(released.rows, due_s[timely][:count])
            if self._fresh:
                # A new sender's numbers begin anywhere, so the step to them is no loss.
                released.rows["lost"][0] = RESTART
            self._next, self._fresh = int(numbers[count - 1]) + 1, False
        return released

    def _deadlines_s(self, numbers: np.ndarray, due_s: np.ndarray) -> np.ndarray:
        """Until when each packet is awaited. `due_s` is when it, or any after it, first came."""
        if not (reach := self._repairer.reach):
            return due_s + WAIT_S
        # The last parity that can help travels with the packet `reach` further on.
        sent_s = np.append(due_s + WAIT_S, self._heard_s + FEC_SILENCE_S)
        sent_s = sent_s[numbers.searchsorted(numbers + reach - 1)]
        return np.clip(sent_s, due_s + WAIT_S, due_s + LONGEST_FEC_WAIT_S)

    def _account_for_fec(self, rows: np.ndarray, due_s: np.ndarray) -> None:
        """Count the repairs in rows that are about to leave, and take the wait out of their times.

        A box that uses FEC delays all packets alike, so no picture is late for it.
        """
        repaired = rows["repaired"]
        rows["arrival_s"] = np.minimum(rows["arrival_s"], due_s + WAIT_S * ~repaired)
        # A drop of our own in the same matrix may be why a packet was lost, or not restored.
        near = rows["sequence"] - self._repairer.reach <= self._overloaded_at
        rows["overloaded"] |= near & (repaired | (rows["lost"] > 0))
        self._ledger.add("own_drops", rows["arrival_s"][repaired & near])
        for row in rows[repaired & ~near]:
            self._repaired_until_s[int(row["sequence"])] = row["arrival_s"] + WAIT_S


class SenderFilter:
    """A filter that follows one sender at a time, and unwraps its sequence numbers.

    It gives runs of packets, each with whether its sender is new.
    """

    def __init__(self) -> None:
        self._last: np.void | None = None
        self._waiting = Payloads()

    @property
    def waiting_since_s(self) -> float:
        return float(self._waiting.rows["arrival_s"][0]) if len(self._waiting) else math.inf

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
