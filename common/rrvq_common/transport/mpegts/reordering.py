"""Puts the datagrams of a transport stream without RTP in order, by their continuity counters."""

from __future__ import annotations

import math

import numpy as np

from rrvq_common.transport.datagrams import Payloads, read_numbers
from rrvq_common.transport.mpegts.continuity import NULL_PID, PIDS, previous_of_pid
from rrvq_common.transport.mpegts.packets import STRIDES, SYNC_BYTE
from rrvq_common.transport.rtp.jitter_buffer import WAIT_S

# Counters wrap after 16 packets, so they cannot tell where a far-strayed datagram belongs.
WINDOW = 8
_REMEMBERED = 32
# Tables that open a segment are a duplicate only this soon after their like.
_TABLES_REACH = 2
_SCAN = 128
# Only datagrams that agree in these bytes are compared in full: among them each packet's counter.
_PROBES = np.array([*range(3, 1316, 188), 2, 7, 40, 97, 700, 1000, -100, -9, -1])
_SYNC_AT = {188: 0, 192: 4, 204: 0}


def packet_strides(payloads: Payloads) -> np.ndarray:
    """The size of the packets in each payload, or 0 unless it holds whole packets only."""
    sizes, strides = payloads.rows["size"], np.zeros(len(payloads), np.int64)
    for stride in STRIDES if len(payloads.data) else ():
        at = payloads.starts + _SYNC_AT[stride]
        fits = (strides == 0) & (sizes > 0) & (sizes % stride == 0)
        strides[fits & (read_numbers(payloads.data, at) == SYNC_BYTE)] = stride
        if strides.all():
            break
    return strides


class _Counters:
    """The PID and counter of each packet that counts, and the datagram that holds it."""

    def __init__(self, payloads: Payloads) -> None:
        strides = packet_strides(payloads)
        counts = np.where(strides, payloads.rows["size"] // np.maximum(strides, 1), 0)
        owners = np.repeat(np.arange(len(payloads)), counts)
        within = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        at = (payloads.starts + 4 * (strides == 192))[owners] + within * strides[owners]
        words = read_numbers(payloads.data, at + 1, 3)
        pids = words >> 8 & NULL_PID
        # Counters mean nothing in null packets, flagged ones, and those without a payload.
        counted = (pids != NULL_PID) & (words & 0x800010 == 0x10)
        self.pids, self.values, self.owners = pids[counted], words[counted] & 15, owners[counted]
        self.edges = self.owners.searchsorted(np.arange(len(payloads) + 1))
        self.unaligned = strides == 0
        # Each segment may open with the very same tables, counted from 0.
        opens = (words & 0x40003F == 0x400010) & (read_numbers(payloads.data, at + 4, 3) != 1)
        others = np.bincount(owners[counted & ~opens], minlength=len(payloads))
        self.first_tables = (others == 0) & (np.diff(self.edges) > 0)

    def spans(self, index: int) -> dict[int, tuple[int, int]]:
        """The first counter and the number of packets, for each PID in one datagram."""
        spans: dict[int, tuple[int, int]] = {}
        part = slice(self.edges[index], self.edges[index + 1])
        for pid, value in zip(self.pids[part].tolist(), self.values[part].tolist(), strict=True):
            first, count = spans.get(pid, (value, 0))
            spans[pid] = first, count + 1
        return spans


class BareOrder:
    """The reordering buffer of a flow without RTP. Datagrams in order pass at once."""

    def __init__(self) -> None:
        self._last = np.full(PIDS, -1, np.int8)
        self._recent = Payloads()
        self._held = Payloads()

    def push(self, payloads: Payloads) -> Payloads:
        self._held += payloads
        return self.idle(payloads.rows["arrival_s"][-1]) if len(payloads) else payloads

    def flush(self) -> Payloads:
        return self.idle(math.inf)

    def idle(self, now_s: float) -> Payloads:
        if not len(held := self._held):
            return held
        counters, at = _Counters(held), 0
        repeats = _repeats(
            self._recent, held, np.where(counters.first_tables, _TABLES_REACH, _REMEMBERED)
        )
        order: list[int] = []
        while at < len(held):
            end = min(at + _SCAN, len(held))
            suspect = self._pass(counters, repeats, at, end)
            order += range(at, suspect)
            at = suspect
            if suspect == end:
                continue
            if repeats[at]:
                at += 1
                continue
            deadline_s = held.rows["arrival_s"][at] + WAIT_S
            end = min(at + WINDOW, int(held.rows["arrival_s"].searchsorted(deadline_s, "right")))
            if mended := self._mend(counters, [n for n in range(at, end) if not repeats[n]]):
                order += mended
                at = max(mended) + 1
            elif end == len(held) < at + WINDOW and now_s <= deadline_s:
                break
            else:
                # A true loss, which may have taken packets of any PID.
                self._last[:] = -1
        self._held = held.take(np.arange(at, len(held)))
        recent = self._recent + held.take(np.arange(max(at - _REMEMBERED, 0), at))
        self._recent = recent.take(np.arange(len(recent))[-_REMEMBERED:])
        return held.take(np.array(order, np.int64))

    def _pass(self, counters: _Counters, repeats: np.ndarray, begin: int, end: int) -> int:
        """Move on to the first datagram that does not follow on, and return its index."""
        part = slice(counters.edges[begin], counters.edges[end])
        pids, values, owners = counters.pids[part], counters.values[part], counters.owners[part]
        previous = previous_of_pid(pids)
        before = np.where(previous < 0, self._last[pids], values[previous])
        opens = (previous < 0) | (owners[previous] != owners)
        wrong = opens & (before >= 0) & ((values - before) % 16 != 1)
        # Filler repeats itself exactly, so a repeat is a duplicate only if nothing vouches for it.
        wrong |= repeats[owners] & (before < 0)
        loose = begin + np.flatnonzero((repeats & counters.unaligned)[begin:end])
        suspect = int(min([end, *owners[wrong][:1], *loose[:1]]))
        self._last[pids[owners < suspect]] = values[owners < suspect]
        return suspect

    def _mend(self, counters: _Counters, window: list[int]) -> list[int]:
        """The order in which the first few of `window` follow on without a break, if any."""
        spans = {index: counters.spans(index) for index in window}
        last = {pid: int(self._last[pid]) for each in spans.values() for pid in each}

        def fits(index: int) -> bool:
            firsts = ((last[pid], first) for pid, (first, _) in spans[index].items())
            return all(known < 0 or first == (known + 1) % 16 for known, first in firsts)

        order: list[int] = []
        rest = list(window)
        while not order or (rest and rest[0] < max(order)):
            if (index := next(filter(fits, rest), None)) is None:
                return []
            rest.remove(index)
            order.append(index)
            last |= {pid: (first + n - 1) % 16 for pid, (first, n) in spans[index].items()}
        # Over a full turn of a counter, a loss or a restart can look like a swap, until that
        # counter goes on.
        for pid, end in last.items():
            turned = sum(spans[n].get(pid, (0, 0))[1] for n in order) >= 16
            if turned and not _goes_on(end, [spans[n][pid] for n in rest if pid in spans[n]]):
                return []
        self._last[list(last)] = list(last.values())
        return order


def _goes_on(last: int, spans: list[tuple[int, int]]) -> bool:
    """Whether the first of these spans follows a counter, directly or swapped with the second."""
    due = (last + 1) % 16
    if len(spans) > 1 and spans[1][0] == due:
        due = sum(spans[1]) % 16
    return bool(spans) and spans[0][0] in (due, (last + 1) % 16)


def _repeats(recent: Payloads, payloads: Payloads, reach: np.ndarray) -> np.ndarray:
    """Which payloads are exact copies of one that is at most their `reach` before them."""
    both = recent + payloads
    sizes, repeats = both.rows["size"], np.zeros(len(both), bool)
    probes = both.starts[:, None] + _PROBES % sizes[:, None]
    keys = both.data[probes].view(np.int64).sum(axis=1)
    order = np.argsort(keys, kind="stable")
    alike = (np.diff(keys[order]) == 0) & (np.diff(order) <= _REMEMBERED)
    alike &= order[1:] >= len(recent)
    for earlier, later in zip(order[:-1][alike], order[1:][alike], strict=True):
        near = later - earlier <= reach[later - len(recent)]
        repeats[later] = near and both.payload(earlier) == both.payload(later)
    return repeats[len(recent) :]
