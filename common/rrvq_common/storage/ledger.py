"""What reports need of each second, as arrays and as the bytes of `states`, `faults` and `hours`.

No threshold is applied here, so any policy can be applied later.

- `states` has a row for each quarter hour: 900 states of 16 bits, deflated, all low bytes first. A
  state is kind × 4096 + cause × 512 + the score in hundredths. Kinds: 0 absent, 1 no reference, 2
  clean, 3 errored, 4 upstream.
- `faults` has a row for each quarter hour with damage, loss or upstream seconds: 36 bytes for each
  such second, as `FAULT`. An absent MSE is NaN, and lost packets stop at 65,535.
- `hours` has a row for each hour. `histogram` has 16-bit pairs of a state and its seconds, and
  `measured` of the start and end of each measured run. `first` and `last` are the offsets of its
  first and last stored second.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence

import numpy as np

from rrvq_common.results.codec import CAUSE_OF, RAW_DEFLATE
from rrvq_common.results.second import Outcome, Second
from rrvq_common.v1.results_pb2 import SecondResult

MINUTE_S, QUARTER_S, HOUR_S, DAY_S = 60, 900, 3600, 86_400

# A second's kind. Those from CLEAN on are measured.
KINDS = 5
ABSENT, NO_REFERENCE, CLEAN, ERRORED, UPSTREAM = range(KINDS)
_KIND_OF = {
    Outcome.NO_REFERENCE: NO_REFERENCE,
    Outcome.CLEAN: CLEAN,
    Outcome.ERRORED: ERRORED,
    Outcome.UPSTREAM: UPSTREAM,
}
_KIND_SHIFT, _CAUSE_SHIFT = 12, 9
STATES = KINDS << _KIND_SHIFT
CAUSES = tuple(CAUSE_OF[number] for number in range(len(CAUSE_OF)))

WORD = np.dtype("<u2")
_COUNTS = ("frames", "damaged_frames", "missing_frames", "unmeasured_frames")
LOSSES = ("rtp_lost", "ts_continuity_errors")
FAULT = np.dtype(
    [
        *((name, WORD) for name in ("offset", "state", *_COUNTS)),
        *((name, "<u4") for name in ("damaged_millionths", "frozen_millionths")),
        *((name, "<f4") for name in ("mse", "mse_low", "mse_high")),
        *((name, WORD) for name in LOSSES),
    ]
)


def state(kind: int, cause: int, score_hundredths: int) -> int:
    return kind << _KIND_SHIFT | cause << _CAUSE_SHIFT | score_hundredths


def kind_of(states: np.ndarray) -> np.ndarray:
    return states >> _KIND_SHIFT


def cause_of(states: np.ndarray) -> np.ndarray:
    """Indices into `CAUSES`."""
    return states >> _CAUSE_SHIFT & 7


def score_of(states: np.ndarray) -> np.ndarray:
    """In hundredths, and 0 without a score."""
    return states & (1 << _CAUSE_SHIFT) - 1


def state_of(second: Second, message: SecondResult) -> int:
    """A second's state, from the second and its encoded form."""
    return state(_KIND_OF[second.outcome], message.cause, message.score_hundredths)


def fault_of(second: Second, message: SecondResult) -> tuple | None:
    """The fields of a `FAULT`, or None if the state says all that a report needs."""
    losses = [second.metrics.get(name, 0) for name in LOSSES]
    losses = [min(round(count), 0xFFFF) if 0 < count < math.inf else 0 for count in losses]
    estimate = message.estimate
    if not (_KIND_OF[second.outcome] >= ERRORED or estimate.mse or any(losses)):
        return None
    return (
        message.start % QUARTER_S,
        state_of(second, message),
        *(getattr(message, name) for name in _COUNTS),
        message.damaged_millionths,
        message.frozen_millionths,
        estimate.mse if message.HasField("estimate") else math.nan,
        estimate.low if estimate.HasField("low") else math.nan,
        estimate.high if estimate.HasField("high") else math.nan,
        *losses,
    )


def pack_states(states: np.ndarray) -> bytes:
    planes = states.astype(WORD, copy=False).view(np.uint8).reshape(-1, 2).T
    # A small window, because setting up a large one takes longer than the packing.
    packer = zlib.compressobj(wbits=-9, memLevel=4, strategy=zlib.Z_RLE)
    return packer.compress(planes.tobytes()) + packer.flush()


def unpack_states(data: bytes | None) -> np.ndarray:
    """A quarter of an hour: uint16 (900,), writable."""
    states = np.zeros(QUARTER_S, WORD)
    if data is not None:
        planes = np.frombuffer(zlib.decompress(data, RAW_DEFLATE), np.uint8)
        halves = states.view(np.uint8)
        halves[0::2], halves[1::2] = planes[:QUARTER_S], planes[QUARTER_S:]
    return states


def unpack_quarters(blobs: Sequence[bytes]) -> np.ndarray:
    """As `unpack_states`, and quicker for many: uint16 (quarters, 900)."""
    data = b"".join([zlib.decompress(blob, RAW_DEFLATE, 2 * QUARTER_S) for blob in blobs])
    planes = np.frombuffer(data, np.uint8).reshape(-1, 2, QUARTER_S)
    return planes[:, 1].astype(WORD) << 8 | planes[:, 0]


def roll_up(states: np.ndarray) -> tuple[int, int, bytes, bytes]:
    """The columns `first`, `last`, `measured` and `histogram` of an hour that is not empty."""
    stored = states.nonzero()[0]
    counts = np.bincount(states[stored])
    seen = counts.astype(bool).nonzero()[0]
    histogram = np.empty((len(seen), 2), WORD)
    histogram[:, 0], histogram[:, 1] = seen, counts[seen]
    measured = np.zeros(HOUR_S + 2, bool)
    measured[1:-1] = states >= state(CLEAN, 0, 0)
    edges = (measured[1:] != measured[:-1]).nonzero()[0]
    return int(stored[0]), int(stored[-1]), edges.astype(WORD).tobytes(), histogram.tobytes()


def unpack_pairs(blobs: Sequence[bytes]) -> np.ndarray:
    """Several `measured` or `histogram` values as one uint16 (pairs, 2)."""
    return np.frombuffer(b"".join(blobs), WORD).reshape(-1, 2)
