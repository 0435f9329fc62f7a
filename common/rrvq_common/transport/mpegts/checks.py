"""The first-priority checks of ETSI TR 101 290, and the stream's own clock that times them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrvq_common.media.timestamps import CLOCK_HZ, unpack_pts
from rrvq_common.transport.datagrams import RESTART, read_numbers, signed
from rrvq_common.transport.figures import MEDIA_LOST, Ledger
from rrvq_common.transport.mpegts.continuity import Continuity
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, Framed, Headers, read_headers
from rrvq_common.transport.mpegts.tables import PAT_PID, Layout

# A longer step is a splice, which takes no time.
_LONGEST_STEP = CLOCK_HZ
# A PES header's nine fixed bytes, a PTS and a DTS.
_PES_STAMPED_BYTES = 19

# TR 101 290 sets the first for the PAT and PMT (1.3, 1.5), and leaves the second to the user (1.6).
TABLE_INTERVAL_S, PID_INTERVAL_S = 0.5, 5.0
# The most that fit an Ethernet frame of 1500 bytes.
PACKETS_PER_DATAGRAM = 7
NAMES = (
    "ts_sync_losses",
    "ts_sync_byte_errors",
    "ts_pat_errors",
    "ts_continuity_errors",
    "ts_pmt_errors",
    "ts_pid_errors",
)
# An outage of the whole stream makes each table late once, however long it lasts.
_LONGEST_PAUSE_S = 0.51
_PAT_TABLE, _PMT_TABLE = 0x00, 0x02


@dataclass(frozen=True, eq=False)
class Carriers:
    """The datagrams that brought some bytes: where each begins in the stream, and its ROW.

    `numbered` says that they had sequence numbers, which count losses better than counters do.
    """

    positions: np.ndarray
    rows: np.ndarray
    numbered: bool


class Checks:
    """The first-priority checks of one stream. Their counts go to `ledger`, by position."""

    def __init__(self) -> None:
        self.ledger = Ledger(*NAMES)
        self._continuity = Continuity()
        self._clock = StreamClock()
        self._seen_s: dict[tuple[str, int], float] = {}
        self._carriers: Carriers | None = None
        self._now_s = 0.0
        self._times_s = np.zeros(1)
        self._overloads = self._restarts = np.array([-1])

    def note_carriers(self, carriers: Carriers) -> None:
        rows, positions = carriers.rows, carriers.positions
        arrival_s = np.maximum.accumulate(rows["arrival_s"])
        last_s = self._carriers.rows["arrival_s"].max() if self._carriers else arrival_s[0]
        pauses_s = np.diff(arrival_s, prepend=last_s).clip(0, _LONGEST_PAUSE_S)
        self._carriers, self._times_s = carriers, self._times_s[-1] + np.cumsum(pauses_s)
        self._overloads = np.append(self._overloads[-1], positions[rows["overloaded"]])
        self._restarts = np.append(self._restarts[-1], positions[rows["lost"] == RESTART])

    def check_sync(self, framed: Framed) -> None:
        for name, positions in (
            ("ts_sync_byte_errors", framed.sync_byte_errors),
            ("ts_sync_losses", framed.sync_losses),
        ):
            if len(positions):
                ours = _between(self._overloads, positions - 2 * PACKET_BYTES, positions)
                self.ledger.add(name, positions[~ours])

    def check(
        self, packets: np.ndarray, pids: np.ndarray, positions: np.ndarray, layout: Layout | None
    ) -> None:
        headers = read_headers(packets)
        self._check_counters(packets, pids, headers, positions)
        if carriers := self._carriers:
            owners = np.maximum(carriers.positions.searchsorted(positions, "right") - 1, 0)
            times_s, excused = self._times_s[owners], carriers.rows["overloaded"][owners]
        else:
            times_s = self._clock.push(packets, pids, headers, layout)
            excused = np.zeros(len(packets), bool)
        table_ids = _table_ids(packets, headers)
        watched = {("ts_pat_errors", PAT_PID): table_ids == _PAT_TABLE}
        wrong = (pids == PAT_PID) & (headers.scrambled | (table_ids > _PAT_TABLE))
        self.ledger.add("ts_pat_errors", positions[wrong])
        if layout:
            watched["ts_pmt_errors", layout.pmt_pid] = table_ids == _PMT_TABLE
            self.ledger.add(
                "ts_pmt_errors", positions[(pids == layout.pmt_pid) & headers.scrambled]
            )
            watched |= {("ts_pid_errors", pid): pids == pid for pid in layout.media_pids}
        self._seen_s = {key: self._seen_s.get(key, times_s[0]) for key in watched}
        # A packet from an overload counts as a sighting: we may have dropped the table ourselves.
        for key, fitting in watched.items():
            self._check_interval(
                key, times_s[fitting & (pids == key[1]) | excused], times_s, positions
            )

    def _check_counters(
        self, packets: np.ndarray, pids: np.ndarray, headers: Headers, positions: np.ndarray
    ) -> None:
        breaks = self._continuity.push(packets, pids, headers, positions)
        if not len(breaks.positions):
            return
        # A sender that restarts begins its counters anew, and has lost nothing.
        real = ~_between(self._restarts, breaks.since, breaks.positions)
        ours = real & _between(self._overloads, breaks.since, breaks.positions)
        theirs = real & ~ours
        self.ledger.add("ts_continuity_errors", breaks.positions[theirs])
        if self._carriers and not self._carriers.numbered:
            # Without RTP, the counters are all that tells how much was lost.
            self.ledger.add(MEDIA_LOST, breaks.positions[theirs], breaks.lost[theirs])
            dropped = breaks.lost[ours] / PACKETS_PER_DATAGRAM
            self.ledger.add("own_drops", breaks.positions[ours], dropped)

    def _check_interval(
        self, key: tuple[str, int], seen_s: np.ndarray, times_s: np.ndarray, positions: np.ndarray
    ) -> None:
        """Count one error for each whole interval that passes without the table or PID."""
        interval_s = PID_INTERVAL_S if key[0] == "ts_pid_errors" else TABLE_INTERVAL_S
        marks_s = np.concatenate([[self._seen_s[key]], seen_s, times_s[-1:]])
        missed = np.maximum((marks_s[1:] - marks_s[:-1] - 1e-6) // interval_s, 0)
        self._seen_s[key] = marks_s[-2] + missed[-1] * interval_s
        for index in np.flatnonzero(missed):
            due_s = marks_s[index] + interval_s * np.arange(1, missed[index] + 1)
            self.ledger.add(key[0], positions.take(times_s.searchsorted(due_s), mode="clip"))


class StreamClock:
    """The time within a stream that has no arrival times, such as a file.

    It follows the programme's PCR, or the decoding times of its video until a PCR is seen.
    """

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
        # Only the PCR's base is needed, which counts at 90 kHz.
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
    # A picture has a DTS only where that differs from its PTS.
    flags = data[at + 7] >> 6
    bits = read_numbers(data, at + np.where(flags == 3, 14, 9), 5)
    ticks = unpack_pts(bits)
    return rows[flags >= 2], ticks[flags >= 2]


def _between(marks: np.ndarray, since: np.ndarray, until: np.ndarray) -> np.ndarray:
    """Whether any of the sorted `marks` lies after `since` and not after `until`."""
    return marks.searchsorted(until, "right") > marks.searchsorted(np.maximum(since, 0), "right")


def _table_ids(packets: np.ndarray, headers: Headers) -> np.ndarray:
    """The id of the table that would begin in each packet, or -1."""
    ids = np.full(len(packets), -1)
    rows = np.flatnonzero(headers.unit_start & (headers.payload_at < PACKET_BYTES))
    at = headers.payload_at[rows] + 1 + packets[rows, headers.payload_at[rows]]
    rows, at = rows[at < PACKET_BYTES], at[at < PACKET_BYTES]
    ids[rows] = packets[rows, at]
    return ids
