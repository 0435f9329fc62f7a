"""Datagrams of one flow in bulk: as they arrive, and as payloads laid end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

# `lost` counts the datagrams missing just before this one, and is RESTART where a sender begins.
# `head` and `padding` are the bytes of a whole RTP packet before and after its payload.
ROW = np.dtype(
    [
        ("size", np.int64),
        ("arrival_s", np.float64),
        ("sequence", np.int64),
        ("timestamp", np.int64),
        ("ssrc", np.int64),
        ("lost", np.int64),
        ("head", np.int32),
        ("padding", np.uint8),
        ("payload_type", np.uint8),
        ("marker", np.bool_),
        ("overloaded", np.bool_),
        ("repaired", np.bool_),
    ],
    align=True,
)
RESTART = -1


@dataclass(frozen=True)
class RtpVideo:
    """Video carried directly in RTP: `codec` is "h264" or "hevc", `parameter_sets` is Annex B."""

    codec: str
    payload_type: int | None = None
    parameter_sets: bytes = b""


@dataclass(frozen=True, eq=False)
class Datagrams:
    """A batch of datagrams as they arrived.

    Datagram i is `data[starts[i]:ends[i]]`, and arrived at `arrival_s[i]`, in Unix time. `data` is
    uint8, `starts` and `ends` are int64, and `arrival_s` is float64. `overloaded` says that this
    machine itself dropped some datagrams before or among these. `fec` holds the parity packets that
    came meanwhile; an empty batch there says that the flow has FEC.
    """

    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    arrival_s: np.ndarray
    overloaded: bool = False
    fec: Datagrams | None = None

    @classmethod
    def of(cls, payloads: Sequence[bytes], arrival_s: Sequence[float] | np.ndarray) -> Datagrams:
        sizes = np.array([len(payload) for payload in payloads], np.int64)
        data, ends = np.frombuffer(b"".join(payloads), np.uint8), np.cumsum(sizes)
        return cls(data, ends - sizes, ends, np.array(arrival_s, np.float64))

    @classmethod
    def joined(cls, batches: Sequence[Datagrams]) -> Datagrams:
        """Several batches as one, in the order of arrival."""
        sizes = np.concatenate([each.ends - each.starts for each in batches])
        data = [gather(each.data, each.starts, each.ends - each.starts) for each in batches]
        arrival_s, ends = np.concatenate([each.arrival_s for each in batches]), np.cumsum(sizes)
        overloaded = any(each.overloaded for each in batches)
        whole = cls(np.concatenate(data), ends - sizes, ends, arrival_s, overloaded)
        return whole.take(np.argsort(arrival_s, kind="stable"))

    def take(self, rows: np.ndarray | slice) -> Datagrams:
        starts, ends, arrival_s = self.starts[rows], self.ends[rows], self.arrival_s[rows]
        return replace(self, starts=starts, ends=ends, arrival_s=arrival_s)


@dataclass(frozen=True, eq=False)
class Payloads:
    """The payloads of datagrams, end to end in uint8 `data`, with one ROW each in `rows`."""

    data: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint8))
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, ROW))

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, later: Payloads) -> Payloads:
        if not len(self) or not len(later):
            return self if len(self) else later
        rows = np.concatenate([self.rows, later.rows], dtype=ROW)
        return Payloads(np.concatenate([self.data, later.data]), rows)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.rows["size"]) - self.rows["size"]

    def take(self, indices: np.ndarray) -> Payloads:
        if not len(indices):
            return Payloads()
        if len(indices) == len(self) and (np.diff(indices) == 1).all():
            return self
        rows = self.rows[indices]
        return Payloads(gather(self.data, self.starts[indices], rows["size"]), rows)

    def payload(self, index: int) -> bytes:
        return self.data[self.starts[index] :][: self.rows["size"][index]].tobytes()


def gather(data: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """These ranges of uint8 `data`, end to end. All ranges of one size are copied in one step."""
    data = np.ascontiguousarray(data)
    distinct = np.unique(sizes).tolist()
    if len(distinct) == 1:
        return _windows(data, distinct[0])[starts].ravel()
    result = np.empty(sizes.sum(), np.uint8)
    targets = np.cumsum(sizes) - sizes
    for size in distinct:
        chosen = sizes == size
        _windows(result, size)[targets[chosen]] = _windows(data, size)[starts[chosen]]
    return result


def _windows(data: np.ndarray, size: int) -> np.ndarray:
    return np.ndarray((len(data) - size + 1, size), np.uint8, data.data, strides=(1, 1))


def read_numbers(data: np.ndarray, at: np.ndarray, size: int = 1) -> np.ndarray:
    """The big-endian numbers of `size` bytes at these offsets; arbitrary beyond the end."""
    numbers = data.take(at, mode="clip").astype(np.int64)
    for byte in range(1, size):
        numbers = numbers << 8 | data.take(at + byte, mode="clip")
    return numbers


def signed(difference: np.ndarray, bits: int) -> np.ndarray:
    """The difference of two counters that wrap, as the shorter way round."""
    half = 1 << bits - 1
    return (difference + half) % (2 * half) - half
