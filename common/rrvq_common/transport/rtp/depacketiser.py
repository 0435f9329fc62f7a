"""H.264 (RFC 6184) and HEVC (RFC 7798) out of RTP payloads, as access units in Annex B."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rrvq_common.transport.datagrams import Payloads, gather, read_numbers, signed

MAX_UNIT_BYTES = 16 << 20
_MOST_GAPS = 1 << 12
_START_CODE = np.array([0, 0, 0, 1], np.uint8)


@dataclass(frozen=True)
class _Format:
    """A codec's RTP packing: its NAL header's size, the type's bits in it, and special types."""

    header_bytes: int
    shift: int
    mask: int
    aggregate: int
    fragment: int
    singles: range
    slices: range
    # The types that begin an access unit if they follow a slice: delimiter, parameter sets, SEI.
    openers: tuple[int, ...]


_FORMATS = {
    "h264": _Format(1, 0, 0x1F, 24, 28, range(1, 24), range(1, 6), (6, 7, 8, 9)),
    "hevc": _Format(2, 1, 0x3F, 48, 49, range(48), range(32), (32, 33, 34, 35, 39)),
}


@dataclass(frozen=True)
class RtpUnit:
    """An access unit out of RTP, in Annex B.

    `pts` wraps at 2³³, as in MPEG-TS. `gaps` are as in CodedPicture; `position` counts bytes.
    """

    data: bytes
    pts: int
    gaps: tuple[tuple[int, int], ...]
    position: int


class Depacketiser:
    """An assembler of access units from single NAL units, aggregates and fragments.

    A unit ends where the next begins: at a new time stamp, or at a new picture or field. Senders
    set the marker on every slice, on every packet or never, so it cannot say that.
    """

    def __init__(self, codec: str) -> None:
        self.packets = self.unsupported_packets = 0
        self._format = _FORMATS[codec]
        self._in_fragment = self._has_slice = self._marked = False
        self._markers_end_units = True
        self._data = bytearray()
        self._gaps: dict[int, int] = {}
        self._pts: int | None = None
        self._position = self._packet_bytes = 0

    @property
    def at_unit_end(self) -> bool:
        """Whether the latest packet had the marker, from a sender that has not misused it."""
        return self._marked and self._markers_end_units and self._has_slice

    def push(self, packets: Payloads, positions: np.ndarray) -> list[RtpUnit]:
        """Take packets in order, and where each begins. Their data is overwritten."""
        rows = packets.rows
        if not len(rows):
            return []
        self._packet_bytes = max(self._packet_bytes, int(rows["size"].max()))
        stream, offsets, slices, useless = self._unpack(packets)
        opens = self._openings(stream, offsets)
        # A lost packet's size is unknown, so it is taken as the largest so far.
        lost = np.maximum(rows["lost"], 0) * self._packet_bytes + useless
        # Between these edges packets differ in nothing that matters, and are taken as one.
        edges = (lost[1:] > 0) | (np.diff(rows["timestamp"]) != 0) | rows["marker"][:-1] | opens[1:]
        units = []
        for begin, end in pairwise([0, *(np.flatnonzero(edges) + 1), len(rows)]):
            stamp = rows["timestamp"][begin]
            step = 0 if self._pts is None else int(signed(stamp - self._pts, 32))
            if (step or opens[begin]) and self._has_slice:
                # A loss between two pictures may have hit either, unless the first was complete.
                self._note_gap(0 if self.at_unit_end else int(lost[begin]))
                units += self.flush()
            elif self.at_unit_end and not lost[begin] and offsets[end] > offsets[begin]:
                self._markers_end_units = False
            self._note_gap(int(lost[begin]))
            # RTP's time stamps wrap at 2³² and MPEG's at 2³³, so the steps are added up.
            self._pts = int(stamp) if self._pts is None else (self._pts + step) % (1 << 33)
            self._data += stream[offsets[begin] : offsets[end]].data
            self._has_slice |= bool(slices[begin:end].any())
            self._position = int(positions[end - 1] + rows["size"][end - 1]) - 1
            # Padding may come in packets of its own.
            if offsets[end] > offsets[begin] or lost[begin]:
                self._marked = bool(rows["marker"][end - 1])
            if len(self._data) > MAX_UNIT_BYTES:
                units += self.flush()
        return units

    def flush(self) -> list[RtpUnit]:
        unit = RtpUnit(bytes(self._data), self._pts or 0, tuple(self._gaps.items()), self._position)
        self._data, self._gaps, self._has_slice = bytearray(), {}, False
        return [unit] if unit.data else []

    def _note_gap(self, size: int) -> None:
        if size and len(self._gaps) < _MOST_GAPS:
            self._gaps[len(self._data)] = self._gaps.get(len(self._data), 0) + size

    def _openings(self, stream: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Which packets begin with a NAL unit that no slice of the same picture can precede."""
        form, at = self._format, offsets[:-1] + len(_START_CODE)
        opens = np.diff(offsets) > len(_START_CODE) + form.header_bytes
        if not opens.any():
            return opens
        opens &= read_numbers(stream, offsets[:-1], len(_START_CODE)) == 1
        kinds = read_numbers(stream, at) >> form.shift & form.mask
        # In both codecs, a picture's first slice is the one whose first bit is set.
        first = _within(kinds, form.slices) & (read_numbers(stream, at + form.header_bytes) >= 0x80)
        return opens & (first | np.isin(kinds, form.openers))

    def _unpack(self, packets: Payloads) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The packets as Annex B, and three arrays with an entry for each packet.

        They tell its offset in that stream, whether it begins a slice, and its unusable bytes.
        """
        form, starts, sizes = self._format, packets.starts, packets.rows["size"]
        data, head = np.concatenate([packets.data, _START_CODE]), self._format.header_bytes
        kinds = np.where(sizes >= head, data[starts] >> form.shift & form.mask, -1)
        flags = data[starts + head]
        fragment = (kinds == form.fragment) & (sizes > head)
        opens = fragment & (flags >= 0x80)
        goes_on = self._continuations(
            packets, fragment & ~opens, opens, fragment & (flags & 0x40 > 0)
        )
        # The unit's own header is rebuilt just before its first fragment.
        at = starts[opens]
        first = (
            data[at] & (0xFF ^ form.mask << form.shift) | (flags[opens] & form.mask) << form.shift
        )
        data[at + head] = data[at + head - 1]
        data[at + 1] = first
        single = _within(kinds, form.singles)
        skipped = opens + goes_on * (head + 1)
        plain = np.flatnonzero(single | opens | goes_on)
        pieces = [np.stack([plain, (starts + skipped)[plain], (sizes - skipped)[plain]])]
        pieces += _aggregated(data, packets, np.flatnonzero(kinds == form.aggregate), head)
        table = np.concatenate(pieces, axis=1)
        owners, begins, lengths = table[:, np.argsort(table[1], kind="stable")]
        code_bytes = np.where(goes_on[owners], 0, len(_START_CODE))
        stream = gather(
            data,
            np.stack([np.full_like(begins, len(packets.data)), begins], axis=1).ravel(),
            np.stack([code_bytes, lengths], axis=1).ravel(),
        )
        given = np.bincount(owners, code_bytes + lengths, len(sizes)).astype(np.int64)
        slices = np.zeros(len(sizes), bool)
        is_slice = _within(data[begins] >> form.shift & form.mask, form.slices)
        slices[owners[is_slice & (code_bytes > 0)]] = True
        self.packets += len(sizes)
        self.unsupported_packets += int(((given == 0) & ~fragment & (sizes > 0)).sum())
        useless = np.where(fragment & ~opens & ~goes_on, sizes, 0)
        return stream, np.append(0, np.cumsum(given)), slices, useless

    def _continuations(
        self, packets: Payloads, later: np.ndarray, opens: np.ndarray, closes: np.ndarray
    ) -> np.ndarray:
        """Which `later` fragments follow their first without a loss. The others are of no use."""
        index = np.arange(len(packets))
        empty = packets.rows["size"] == 0
        broken = (packets.rows["lost"] != 0) | ~(later | empty) | np.append(False, closes[:-1])
        opened = np.maximum.accumulate(np.where(opens, index, -1 if self._in_fragment else -2))
        whole = opened >= np.maximum.accumulate(np.where(broken, index, -1))
        self._in_fragment = bool(whole[-1] and not closes[-1])
        return later & whole


def _within(kinds: np.ndarray, span: range) -> np.ndarray:
    return (kinds >= span.start) & (kinds < span.stop)


def _aggregated(
    data: np.ndarray, packets: Payloads, owners: np.ndarray, head: int
) -> list[np.ndarray]:
    """The NAL units in aggregation packets, as arrays of (packets, starts, sizes).

    The first array has each packet's first unit, the next its second, and so on.
    """
    pieces = []
    at, ends = packets.starts[owners] + head + 2, (packets.starts + packets.rows["size"])[owners]
    while len(owners):
        sizes = read_numbers(data, at - 2, 2)
        valid = (sizes >= head) & (at + sizes <= ends)
        owners, at, sizes, ends = owners[valid], at[valid], sizes[valid], ends[valid]
        pieces.append(np.stack([owners, at, sizes]))
        at = at + sizes + 2
    return pieces
