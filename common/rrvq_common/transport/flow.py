"""Finds out what a flow of datagrams carries, and gives its payloads in order."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rrvq_common.transport.datagrams import Datagrams, Payloads, RtpVideo, read_numbers
from rrvq_common.transport.figures import MEDIA_LOST, OVERLOADS, REPAIRED, Ledger
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, SYNC_BYTE, find_rhythm
from rrvq_common.transport.mpegts.reordering import BareOrder, packet_strides
from rrvq_common.transport.rtp.arrivals import DelayFactor
from rrvq_common.transport.rtp.headers import (
    MPEG_TS_TYPE,
    payload_rows,
    payloads_of,
    read_bare,
    read_packets,
)
from rrvq_common.transport.rtp.jitter_buffer import JitterBuffer

_ZEROS = (MEDIA_LOST, "own_drops")
_RTP_ZEROS = ("rtp_lost", "rtp_reordered", "rtp_duplicates")
_CLOCK_STEP_S = 1.0
_BARE = -1
# A stray datagram, or one that looks like another format by chance, must change nothing.
_STRANGERS_TO_SWITCH = 8


class Flow:
    """One flow of datagrams, bare or in RTP, made into payloads in their sender's order.

    Times go in as Unix time, and come out on a clock that never steps back. `clock_offset_s` is how
    far that clock is ahead. The figures in `ledger` are by that clock. `numbered` says that the
    flow is RTP, and so has sequence numbers.
    """

    def __init__(self, rtp_video: RtpVideo | None = None) -> None:
        self.ledger = Ledger(*_ZEROS)
        self.clock_offset_s = 0.0
        self.now_s = -np.inf
        self.numbered = False
        self._video = rtp_video
        self._order: JitterBuffer | BareOrder | None = None
        self._payload_type: int | None = None
        self._delay_factor = DelayFactor(self.ledger)
        self._overloaded = False
        self._problem: str | None = None
        self._packets_each, self._strangers = 1, 0
        if rtp_video:
            self._switch(numbered=True)
            self._payload_type = rtp_video.payload_type

    @property
    def held_since_s(self) -> float:
        """The Unix time since which payloads have been waiting for FEC; infinite if none is."""
        if isinstance(self._order, JitterBuffer):
            return self._order.held_since_s - self.clock_offset_s
        return math.inf

    def diagnosis(self) -> str | None:
        """What was wrong with the latest datagrams, if none of them was of use."""
        return self._problem

    def push(self, datagrams: Datagrams) -> Payloads:
        # The mark is kept until a payload carries it, or our own drop would pass for the network's.
        self._overloaded |= datagrams.overloaded
        if not len(datagrams.starts):
            return self._push_fec_alone(datagrams.fec)
        arrival_s = self._steady(datagrams.arrival_s)
        datagrams = replace(datagrams, arrival_s=arrival_s, overloaded=self._overloaded)
        if self._overloaded:
            self.ledger.add(OVERLOADS, arrival_s[[0, -1]])
        released, payloads = self._read(datagrams)
        self._add_parities(datagrams.fec)
        if self._order is None or not len(payloads):
            return released
        self._overloaded, self._problem = False, None
        self._delay_factor.push(payload_rows(payloads.rows))
        return released + self._counted(self._order.push(payloads))

    def idle(self, now_s: float) -> Payloads:
        if self._order is None:
            return Payloads()
        return self._counted(self._order.idle(now_s + self.clock_offset_s))

    def flush(self) -> Payloads:
        return self._counted(self._order.flush()) if self._order else Payloads()

    def _push_fec_alone(self, fec: Datagrams | None) -> Payloads:
        self._add_parities(fec)
        return self.idle(float(fec.arrival_s[-1])) if fec and len(fec.starts) else Payloads()

    def _add_parities(self, fec: Datagrams | None) -> None:
        if fec and isinstance(self._order, JitterBuffer):
            self._order.add_parities(replace(fec, arrival_s=fec.arrival_s + self.clock_offset_s))

    def _steady(self, arrival_s: np.ndarray) -> np.ndarray:
        arrival_s = np.append(self.now_s, arrival_s + self.clock_offset_s)
        # The local clock may be set back, and the jitter buffer's waits need one that runs on.
        back_s = arrival_s[:-1] - arrival_s[1:]
        offsets_s = np.cumsum(np.where(back_s > _CLOCK_STEP_S, back_s, 0))
        arrival_s[1:] += offsets_s
        arrival_s = np.maximum.accumulate(arrival_s)[1:]
        self.clock_offset_s += float(offsets_s[-1])
        self.now_s = float(arrival_s[-1])
        return arrival_s

    def _read(self, datagrams: Datagrams) -> tuple[Payloads, Payloads]:
        """The payloads that a change of format releases, and these datagrams in the new format."""
        released, count = Payloads(), len(datagrams.starts)
        if not len(datagrams.data):
            return released, released
        is_bare = self._order is not None and not self.numbered
        if is_bare and (read_numbers(datagrams.data, datagrams.starts) == SYNC_BYTE).any():
            self._strangers = 0
            return released, read_bare(datagrams)
        packets = read_packets(datagrams)
        types = packets.rows["payload_type"]
        if self._video and self._payload_type is None and len(packets):
            self._payload_type = int(types[0])
        settled = self._video or (self.numbered and (types == self._payload_type).any())
        found = None if settled else _format_of(datagrams, payloads_of(packets))
        other = found is not None and found != self._payload_type
        self._strangers = self._strangers + count if other else 0
        if other and (self._order is None or self._strangers >= _STRANGERS_TO_SWITCH):
            released = self._switch(numbered=found != _BARE)
            self._payload_type, self._strangers = found, 0
        if self._payload_type == _BARE:
            return released, read_bare(datagrams)
        if not len(ours := np.flatnonzero(types == self._payload_type)):
            self._problem = self._name_problem(types, count)
        return released, packets.take(ours)

    def _name_problem(self, types: np.ndarray, datagrams: int) -> str:
        if 2 * len(types) <= datagrams:
            return self._problem or ("it is not RTP" if self._video else "it is not MPEG-TS")
        found = f"it is RTP with payload type {np.bincount(types).argmax()}"
        if self._video:
            return f"{found}, but the SDP file says {self._payload_type}"
        return f"{found}, which needs an SDP file"

    def _switch(self, *, numbered: bool) -> Payloads:
        if self._order and numbered == self.numbered:
            return Payloads()
        released = self.flush()
        self.numbered = numbered
        self._order = JitterBuffer(self.ledger) if numbered else BareOrder()
        self.ledger.zeros = _ZEROS + _RTP_ZEROS if numbered else _ZEROS
        return released

    def _counted(self, payloads: Payloads) -> Payloads:
        if isinstance(self._order, JitterBuffer) and len(payloads):
            payloads = payloads_of(payloads)
            rows = payloads.rows
            self.ledger.zeros = _ZEROS + _RTP_ZEROS + (REPAIRED,) * self._order.has_fec
            if not self._video:
                most = int(rows["size"].max()) // PACKET_BYTES
                self._packets_each = max(self._packets_each, most)
            if len(gaps := rows[rows["lost"] > 0]):
                # What this machine dropped itself must never count as the network's loss.
                ours, theirs = gaps[gaps["overloaded"]], gaps[~gaps["overloaded"]]
                self.ledger.add("own_drops", ours["arrival_s"], ours["lost"])
                self.ledger.add("rtp_lost", theirs["arrival_s"], theirs["lost"])
                # RFC 4445's loss rate counts TS packets, not datagrams.
                media = theirs["lost"] * self._packets_each
                self.ledger.add(MEDIA_LOST, theirs["arrival_s"], media)
        return payloads


def _format_of(datagrams: Datagrams, packets: Payloads) -> int | None:
    """The payload type in which RTP carries MPEG-TS, or _BARE, or None if it is neither."""
    count, types = len(datagrams.starts), packets.rows["payload_type"]
    # By chance, one bare datagram in 500 begins like RTP of MPEG-TS's payload type.
    carrying = types[(packet_strides(packets) > 0) | ((types == MPEG_TS_TYPE) & (count > 2))]
    if 2 * len(carrying) >= count:
        return int(np.bincount(carrying).argmax())
    bare = read_bare(datagrams)
    # FFmpeg by default cuts the stream anywhere, not between packets.
    if 2 * np.count_nonzero(packet_strides(bare)) > count or find_rhythm(bare.data[: 1 << 14]):
        return _BARE
    return None
