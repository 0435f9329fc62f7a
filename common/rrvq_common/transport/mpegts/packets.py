"""Finds the 188-byte packets in a run of bytes, and reads their headers in bulk."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

PACKET_BYTES = 188
SYNC_BYTE = 0x47
# Plain, with the time code of Blu-ray and AVCHD, and with Reed-Solomon parity.
STRIDES = (188, 192, 204)
# TR 101 290 (1.1) takes five right sync bytes in a row for sync.
LOCK_PACKETS = 5
_LOCK_BYTES = (LOCK_PACKETS - 1) * max(STRIDES)
_SEARCH_BYTES = 4096
_TIME_CODE_BYTES = 4
# A PAT, a PMT and a picture.
_FEWEST_PACKETS = 3


def find_rhythm(data: np.ndarray, packets: int = LOCK_PACKETS) -> tuple[int, int] | None:
    """The offset and stride of the first run of so many sync bytes in uint8 `data`."""
    sync = data == SYNC_BYTE
    found = []
    for stride in STRIDES:
        count = len(data) - (packets - 1) * stride
        if count > 0:
            runs = np.logical_and.reduce([sync[n * stride :][:count] for n in range(packets)])
            if runs.any():
                found.append((int(runs.argmax()), stride))
    return min(found, default=None)


def whole_rhythm(data: np.ndarray) -> tuple[int, int] | None:
    """The offset and stride of uint8 `data` that is nothing but packets, however few."""
    for stride in STRIDES:
        at = _TIME_CODE_BYTES if stride == PACKET_BYTES + _TIME_CODE_BYTES else 0
        count, rest = divmod(len(data), stride)
        if count >= _FEWEST_PACKETS and not rest and (data[at::stride] == SYNC_BYTE).all():
            return at, stride
    return None


@dataclass(frozen=True, eq=False)
class Framed:
    """Whole packets, and where sync went wrong among them.

    `packets` is uint8 (packets, 188). The others count bytes from the stream's start.
    """

    packets: np.ndarray
    positions: np.ndarray
    sync_byte_errors: np.ndarray
    sync_losses: np.ndarray


class PacketFramer:
    """A cutter of bytes into packets, which regains sync after stray bytes."""

    def __init__(self) -> None:
        self.sync_losses = 0
        self._stride: int | None = None
        self._rest = np.empty(0, np.uint8)
        self._position = self._skip = 0

    def push(self, data: bytes) -> np.ndarray:
        """The packets that `data` completes, uint8 (packets, 188)."""
        return self.frame(data).packets

    def flush(self) -> Framed:
        """At the end of the input: the packets of a stream that was too short to lock on to."""
        if not self._position and self._stride is None and (rhythm := whole_rhythm(self._rest)):
            self._skip, self._stride = rhythm
        return self.frame(b"")

    def frame(self, data: bytes | memoryview) -> Framed:
        buffer = np.frombuffer(data, np.uint8)
        if len(self._rest):
            buffer = np.concatenate([self._rest, buffer])
        runs, positions = [np.empty((0, PACKET_BYTES), np.uint8)], [np.empty(0, np.int64)]
        errors, losses = [], []
        at = self._skip
        while len(buffer) - at >= PACKET_BYTES:
            if (stride := self._stride) is None:
                window = buffer[at : at + _SEARCH_BYTES]
                if rhythm := find_rhythm(window):
                    at, self._stride = at + rhythm[0], rhythm[1]
                elif len(window) > _LOCK_BYTES:
                    at += len(window) - _LOCK_BYTES
                else:
                    break
            elif buffer[at] == SYNC_BYTE:
                shape = (len(buffer) - at - PACKET_BYTES) // stride + 1, PACKET_BYTES
                rows = np.ndarray(shape, np.uint8, buffer.data, at, (stride, 1))
                count = int((rows[:, 0] != SYNC_BYTE).argmax()) or len(rows)
                runs.append(rows[:count])
                positions.append(at + stride * np.arange(count))
                at += count * stride
            elif at + stride >= len(buffer):
                break
            elif buffer[at + stride] == SYNC_BYTE:
                # As in TR 101 290, it takes two wrong sync bytes in a row to lose sync.
                errors.append(at)
                at += stride
            else:
                errors += [at, at]
                losses.append(at)
                self._stride = None
        self.sync_losses += len(losses)
        base, self._position = self._position, self._position + min(at, len(buffer))
        self._rest, self._skip = buffer[at:].copy(), max(at - len(buffer), 0)
        return Framed(
            np.concatenate(runs),
            base + np.concatenate(positions),
            base + np.array(errors, np.int64),
            base + np.array(losses, np.int64),
        )


@dataclass(frozen=True, eq=False)
class Headers:
    """The header fields of many packets, one entry for each.

    `payload_at` is 188 for a packet without payload.
    """

    unit_start: np.ndarray
    scrambled: np.ndarray
    counter: np.ndarray
    discontinuity: np.ndarray
    payload_at: np.ndarray


def read_pids(packets: np.ndarray) -> np.ndarray:
    """Each packet's PID, or -1 where the demodulator has flagged it as wrong."""
    pids = (packets[:, 1] & 0x1F).astype(np.int32) << 8 | packets[:, 2]
    return np.where(packets[:, 1] & 0x80, -1, pids)


def read_headers(packets: np.ndarray) -> Headers:
    control = packets[:, 3]
    adapted = (control & 0x20) != 0
    payload_at = np.where(adapted, packets[:, 4].astype(np.int32) + 5, 4)
    return Headers(
        unit_start=(packets[:, 1] & 0x40) != 0,
        scrambled=(control & 0x80) != 0,
        counter=(control & 0x0F).astype(np.int32),
        discontinuity=adapted & (packets[:, 4] > 0) & (packets[:, 5] >= 0x80),
        payload_at=np.where(control & 0x10, np.minimum(payload_at, PACKET_BYTES), PACKET_BYTES),
    )
