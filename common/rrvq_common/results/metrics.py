"""The metrics that a second may carry, and the few bytes that they are packed into.

Metrics are known by their position in `METRICS`. They are packed as a byte n, then n bytes with two
bits for each position (lowest first), then the values. The bits mean:

- 0: absent or not finite. 1: zero. Neither has a value.
- 2: a whole number, as a Protocol Buffers varint. Fractions above 65,504 are rounded to one.
- 3: any other, in IEEE half precision, little-endian: within 0.05% or 3×10⁻⁸.

Fifteen metrics below 16,384 take at most 35 bytes.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from rrvq_common.errors import RrvqError

MAX_METRICS = 256
# Up to here a float holds every whole number exactly.
MAX_VALUE = 2**53
# The largest finite number in IEEE half precision.
MAX_HALF = 65504
BETWEEN_TURNS = "between_turns_s"
CLEAN_SO_FAR = "clean_so_far"

_ABSENT, _ZERO, _WHOLE, _HALF = range(4)

_HALF_FORMAT = struct.Struct("<e")
_BROKEN = "a second's metrics are not validly encoded"


class MetricName(NamedTuple):
    """A metric's stored name, with its unit and meaning for people."""

    name: str
    unit: str
    meaning: str


# Append only: stored and uploaded values are known by their index in this list.
METRICS = (
    MetricName("neri_vqm", "score", "Neri's nrVQM"),
    MetricName("neri_distortion", "index", "The distortion that nrVQM is mapped from"),
    MetricName("morais_score", "score", "Morais's regression on the packet-loss measures"),
    MetricName("morais_8", "index", "Morais's phase-correlation measure at 8 pixels"),
    MetricName("morais_16", "index", "Morais's phase-correlation measure at 16 pixels"),
    MetricName("morais_32", "index", "Morais's phase-correlation measure at 32 pixels"),
    MetricName("farias_blockiness", "index", "Farias's blockiness"),
    MetricName("min_blocky_share", "share", "Blocks that Min's map marks as blocky"),
    MetricName("min_verdict", "code", "Min's verdict: no error, compression or transmission"),
    MetricName("borer_jerkiness", "index", "Borer's jerkiness, from 0 (smooth) to 1"),
    MetricName("huynh_thu_frozen_share", "share", "Time frozen, by Huynh-Thu and Ghanbari"),
    MetricName("huynh_thu_quality", "score", "Their temporal quality, from 1 to 5 (no freeze)"),
    MetricName("wolf_fdf", "share", "Wolf's fraction of dropped frames"),
    MetricName("wolf_fdf_reduced", "share", "The same, less those that the source has too"),
    MetricName("quantiser", "QP", "The mean quantiser, on H.264's 8-bit scale"),
    MetricName("weighted_mse", "MSE", "The MSE, weighted by region of interest and visibility"),
    MetricName("bit_rate_kbps", "kbit/s", "The bit rate of the whole stream"),
    MetricName("ts_sync_losses", "count", "Losses of sync (TR 101 290, 1.1)"),
    MetricName("ts_sync_byte_errors", "count", "Wrong sync bytes (1.2)"),
    MetricName("ts_pat_errors", "count", "PATs late, scrambled or wrong (1.3)"),
    MetricName("ts_continuity_errors", "count", "Breaks in continuity counters (1.4)"),
    MetricName("ts_pmt_errors", "count", "PMTs late or scrambled (1.5)"),
    MetricName("ts_pid_errors", "count", "Video or sound absent for 5 s (1.6)"),
    MetricName("mdi_delay_factor_ms", "ms", "The delay factor (RFC 4445)"),
    MetricName("mdi_loss_rate", "1/s", "Media packets lost a second (RFC 4445)"),
    MetricName("own_drops", "count", "Datagrams that this machine dropped itself"),
    MetricName("rtp_lost", "count", "RTP packets that never came, or came too late"),
    MetricName("rtp_reordered", "count", "RTP packets that came after a later one"),
    MetricName("rtp_duplicates", "count", "RTP packets that came again"),
    MetricName("rtp_jitter_ms", "ms", "The highest interarrival jitter (RFC 3550)"),
    MetricName("rtp_lost_before_fec", "count", "RTP packets lost, with those that FEC repaired"),
    MetricName("srt_lost", "count", "SRT packets that were missing at first"),
    MetricName("srt_retransmitted", "count", "SRT packets that came as retransmissions"),
    MetricName("srt_dropped", "count", "SRT packets that did not come within the latency"),
    MetricName("copy_mse", "MSE", "A copy's steady noise, without any damage"),
    MetricName("height", "pixels", "The height of the rendition that was on screen longest"),
    MetricName("stalled_share", "share", "Time in which the player had nothing to show"),
    MetricName("best_height", "pixels", "The height of the best rendition"),
    MetricName("rendition_psnr_db", "dB", "The rendition's luma PSNR against the best"),
    MetricName("rendition_vmaf", "score", "A sample of its VMAF against the best"),
    MetricName("playback_bitrate_kbps", "kbit/s", "The rendition's declared bit rate"),
    MetricName("segment_ttfb_ms", "ms", "A segment's time to first byte"),
    MetricName("segment_throughput_kbps", "kbit/s", "A segment's bits over its request's time"),
    MetricName("rendition_switches", "count", "Changes of rendition"),
    MetricName("playback_stall_count", "count", "Stalls that began"),
    MetricName("initial_startup_time_ms", "ms", "From the player's start to its first picture"),
    MetricName("failed_requests", "count", "Requests for a list or a segment that failed"),
    MetricName("live_edge_returns", "count", "Jumps forward to the live edge"),
    MetricName(BETWEEN_TURNS, "s", "How long a receiver that takes turns is away after each"),
    MetricName(CLEAN_SO_FAR, "flag", "A live run ended within this second, which was clean so far"),
)


# A headend keeps the metrics of a newer receiver, though it cannot name them yet.
_NAMES = (
    *(metric.name for metric in METRICS),
    *(f"unknown_{number}" for number in range(len(METRICS), MAX_METRICS)),
)
_NUMBERS = {name: number for number, name in enumerate(_NAMES)}


def encode_metrics(metrics: Mapping[str, float]) -> bytes:
    """A second's metrics as bytes, in the layout at the top of this module.

    Whole numbers from 0 up stay exact. A value that is not finite is left out.
    """
    kinds, values = 0, bytearray()
    for name, shift in _shifts(tuple(metrics)):
        if (value := float(metrics[name])) == 0:
            kinds |= _ZERO << shift
        elif -MAX_HALF <= value <= MAX_VALUE:
            kinds |= _append_value(value, values) << shift
        elif math.isfinite(value):
            raise RrvqError(f"{name} must be from {-MAX_HALF} to {MAX_VALUE}, not {value}")
    size = -(-kinds.bit_length() // 8)
    return bytes([size]) + kinds.to_bytes(size, "little") + values if size else b""


def decode_metrics(data: bytes) -> dict[str, float]:
    """A second's metrics by name, from their bytes.

    A value from beyond the end of METRICS is named `unknown_N`, after its index.
    """
    if not data:
        return {}
    if 4 * data[0] > MAX_METRICS:
        raise RrvqError(f"a second's metrics must be at most {MAX_METRICS}")
    offset = 1 + data[0]
    zeros, others = _layout(data[1:offset])
    metrics = zeros.copy()
    try:
        for name, kind in others:
            if kind == _HALF:
                (metrics[name],) = _HALF_FORMAT.unpack_from(data, offset)
                offset += _HALF_FORMAT.size
            else:
                metrics[name], offset = _read_whole(data, offset)
    except (IndexError, struct.error):
        raise RrvqError(_BROKEN) from None
    if offset != len(data) or not math.isfinite(sum(metrics.values())):
        raise RrvqError(_BROKEN)
    return metrics


# Most seconds have the same metrics, and the headend reads and writes thousands a second.
@lru_cache(64)
def _shifts(names: tuple[str, ...]) -> list[tuple[str, int]]:
    if unknown := names - _NUMBERS.keys():
        raise RrvqError(f"there is no metric called {min(unknown)!r}")
    return [(name, 2 * _NUMBERS[name]) for name in sorted(names, key=_NUMBERS.__getitem__)]


@lru_cache(512)
def _layout(header: bytes) -> tuple[dict[str, float], list[tuple[str, int]]]:
    """What a header says: every metric present, as 0, and the kind of each that has bytes."""
    bits = int.from_bytes(header, "little")
    kinds = [(_NAMES[number], bits >> 2 * number & 3) for number in range(4 * len(header))]
    zeros = {name: 0.0 for name, kind in kinds if kind != _ABSENT}
    return zeros, [(name, kind) for name, kind in kinds if kind > _ZERO]


def _append_value(value: float, data: bytearray) -> int:
    """Append a value as a varint or in half precision, and return which kind it took."""
    if value < 0 or (value < MAX_HALF and not value.is_integer()):
        half = _HALF_FORMAT.pack(value)
        (value,) = _HALF_FORMAT.unpack(half)
        # What rounds to a whole number is sent as one, so that decoded values encode alike.
        if value < 0 or not value.is_integer():
            data += half
            return _HALF
    whole = round(value)
    while whole:
        data.append(whole & 0x7F | (0x80 if whole > 0x7F else 0))
        whole >>= 7
    return _WHOLE if value else _ZERO


def _read_whole(data: bytes, offset: int) -> tuple[float, int]:
    whole = 0
    for index in range(8):
        byte = data[offset + index]
        whole |= (byte & 0x7F) << 7 * index
        if byte < 0x80 and whole <= MAX_VALUE:
            return float(whole), offset + index + 1
    raise RrvqError(_BROKEN)
