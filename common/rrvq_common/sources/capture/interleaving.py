"""The packets that RTSP interleaves in its TCP connection (RFC 2326, section 10.12)."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rrvq_common.sources.capture.dissection import Payloads

# A dollar, the channel, the length, and the first byte of RTP, RTCP or MPEG-TS.
_FRAME = re.compile(rb"\$[\0-\x0f]..[\x47\x80-\xbf]", re.DOTALL)
_HEADER_BYTES = 4
_MOST_WAITING = 512
_MODULUS = 1 << 32


def is_interleaved(segments: Payloads) -> bool:
    return any(_FRAME.match(segments.data, start) for start in segments.starts.tolist())


class Deinterleaver:
    """TCP loses nothing, so a gap is the capture's: a packet that is not `whole` stands for it."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._waiting: dict[int, bytes] = {}
        self._stream = b""
        self._locked = False
        self._time_s = 0.0
        self._channels: set[int] = set()
        self._packets: dict[int, list[tuple[bytes, float]]] = defaultdict(list)

    def push(self, segments: Payloads) -> Iterator[tuple[int, Payloads]]:
        assert segments.tcp_sequence is not None
        columns = segments.starts, segments.ends, segments.time_s, segments.tcp_sequence
        rows = zip(*(each.tolist() for each in columns), strict=True)
        for start, end, self._time_s, sequence in rows:
            if self._next is None:
                self._next = sequence
            at = self._next + (sequence - self._next + _MODULUS // 2) % _MODULUS - _MODULUS // 2
            self._waiting[at] = max(segments.data[start:end], self._waiting.get(at, b""), key=len)
            self._assemble(_MOST_WAITING)
        return self._take()

    def flush(self) -> Iterator[tuple[int, Payloads]]:
        self._assemble(0)
        return self._take()

    def _assemble(self, most_waiting: int) -> None:
        while self._waiting and self._next is not None:
            at = min(self._waiting)
            if at > self._next:
                if len(self._waiting) <= most_waiting:
                    return
                self._next, self._stream, self._locked = at, b"", False
                for channel in self._channels:
                    self._packets[channel].append((b"", self._time_s))
            fresh = self._waiting.pop(at)[self._next - at :]
            self._next += len(fresh)
            self._cut(self._stream + fresh)

    def _cut(self, stream: bytes) -> None:
        at = 0
        while found := _FRAME.search(stream, at):
            self._locked &= found.start() == at
            at = found.start()
            end = at + _HEADER_BYTES + int.from_bytes(stream[at + 2 : at + 4])
            if end + (0 if self._locked else _HEADER_BYTES + 1) > len(stream):
                break
            # Out of step, a header counts only if another one follows it.
            if self._locked or _FRAME.match(stream, end):
                self._channels.add(channel := stream[at + 1])
                self._packets[channel].append((stream[at + _HEADER_BYTES : end], self._time_s))
                at, self._locked = end, True
            else:
                at += 1
        else:
            at = max(at, len(stream) - _HEADER_BYTES)
        self._stream = stream[at:]

    def _take(self) -> Iterator[tuple[int, Payloads]]:
        while self._packets:
            channel, rows = self._packets.popitem()
            packets, times_s = zip(*rows, strict=True)
            sizes = np.array([len(packet) for packet in packets])
            ends = np.cumsum(sizes)
            data = b"".join(packets)
            yield channel, Payloads(data, ends - sizes, ends, np.array(times_s), sizes > 0)
