"""Seconds and their maps as they are uploaded and stored, and the limits on their values.

A map has one byte a block, row by row, in raw DEFLATE (RFC 1951): `round(5 × log10(MSE)) + 4`,
clipped to 0 to 28. Byte n reads back as `10^((n − 4) / 5)`, and 0 as 0. So an MSE from 0.2 to 255²
is kept within 1 dB. Data that does not fill the map's stated shape exactly is refused.

Without score and metrics, a clean second's message is 10 bytes. With a generated 22×18 map it is
under 160 if a third is damaged, and under 300 if all is (`pytest tests/common/results/test_codec.py
-k sizes`).

The limits on an upload's values:

- A receiver's or channel's name: 1 to 200 characters, none a control character.
- One call: 1,000 results, and 4,000,000 blocks in all its maps.
- A result: in the years 1 to 9999, with at most 10,000 frames. Shares from 0 to 1, MSE from 0 to
  10⁹, score from 1 to 5, and at most 256 metrics, each from −65,504 to 2⁵³.
- A map: 1 to 65,536 blocks, with a side of at most 256 pixels.
"""

from __future__ import annotations

import unicodedata
import zlib
from dataclasses import astuple

import numpy as np
import xxhash

from rrvq_common.errors import RrvqError
from rrvq_common.results.metrics import decode_metrics, encode_metrics
from rrvq_common.results.second import BlockMap, Cause, Estimate, Second, Unsettled
from rrvq_common.v1.results_pb2 import SecondResult

MAX_NAME_CHARS = 200
MAX_BATCH_SECONDS = 1000
MAX_BATCH_BLOCKS = 4_000_000
MAX_MAP_BLOCKS = 65_536
MAX_BLOCK_PIXELS = 256
MAX_FRAMES = 10_000
# Far above 255², because an estimate from a few projections can overshoot.
MAX_MSE = 1e9
# The years 1 to 9999, so that a date can show both ends of the second.
START_RANGE = (-62_135_596_800, 253_402_300_798)

STEP_DB = 2.0
UNIT_LEVEL = 4
TOP_LEVEL = 28
_LEVEL_MSE = (10 ** ((np.arange(TOP_LEVEL + 1) - UNIT_LEVEL) * STEP_DB / 10)).astype(np.float32)
_LEVEL_MSE[0] = 0
RAW_DEFLATE = -15
MILLION = 1_000_000
_LEAST_MSE = 1e-30

_CAUSE_NUMBER = {cause: SecondResult.Cause.Value(f"CAUSE_{cause.name}") for cause in Cause}
CAUSE_OF = {number: cause for cause, number in _CAUSE_NUMBER.items()}


def encode_map(mse: np.ndarray) -> bytes:
    """Compress a map of shape (block rows, block columns). The shape is not included."""
    levels = _levels(mse)
    packers = (
        zlib.compressobj(9, wbits=RAW_DEFLATE, strategy=strategy)
        for strategy in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_RLE, zlib.Z_HUFFMAN_ONLY)
    )
    return min((packer.compress(levels) + packer.flush() for packer in packers), key=len)


def decode_map(data: bytes, rows: int, columns: int) -> np.ndarray:
    """Return float32 (rows, columns), never inflating more than that shape holds."""
    blocks = rows * columns
    _check_range("a map's number of blocks", blocks, 1, MAX_MAP_BLOCKS)
    unpacker = zlib.decompressobj(RAW_DEFLATE)
    try:
        levels = np.frombuffer(unpacker.decompress(data, blocks + 1), np.uint8)
    except zlib.error:
        raise RrvqError("a map's data is not DEFLATE") from None
    if levels.size != blocks or not unpacker.eof or unpacker.unused_data:
        raise RrvqError(f"a map's data does not hold exactly {columns}x{rows} blocks")
    _check_range("a map's level", int(levels.max()), 0, TOP_LEVEL)
    return _LEVEL_MSE[levels].reshape(rows, columns)


def encode_second(second: Second) -> SecondResult:
    check_second(second)
    message = _encode_figures(second)
    if second.worst_map is not None:
        message.worst_map.levels = encode_map(second.worst_map.mse)
    return message


def decode_second(message: SecondResult) -> Second:
    if message.cause not in CAUSE_OF:
        raise RrvqError(f"unknown cause {message.cause}")
    worst_map = None
    if message.HasField("worst_map"):
        packed = message.worst_map
        mse = decode_map(packed.levels, packed.rows, packed.columns)
        worst_map = BlockMap(packed.frame, packed.block, mse)
    second = Second(
        start=message.start,
        frames=message.frames,
        damaged_frames=message.damaged_frames,
        missing_frames=message.missing_frames,
        unmeasured_frames=message.unmeasured_frames,
        estimate=_decode_estimate(message.estimate) if message.HasField("estimate") else None,
        damaged_share=message.damaged_millionths / MILLION,
        frozen_share=message.frozen_millionths / MILLION,
        cause=CAUSE_OF[message.cause],
        worst_map=worst_map,
        score=message.score_hundredths / 100 or None,
        metrics=decode_metrics(message.metrics),
        upstream_frames=message.upstream_frames,
        unsettled=_decode_unsettled(message.unsettled) if message.HasField("unsettled") else None,
    )
    check_second(second)
    return second


def map_blocks(message: SecondResult) -> int:
    return message.worst_map.rows * message.worst_map.columns


def fingerprint(second: Second) -> int:
    """63 bits that tell results apart, alike before and after an upload and for any zlib."""
    digest = xxhash.xxh3_64(_encode_figures(second).SerializeToString(deterministic=True))
    if second.worst_map is not None:
        digest.update(_levels(second.worst_map.mse))
    return digest.intdigest() >> 1


def check_name(kind: str, name: str) -> None:
    _check_range(f"the length of a {kind}'s name", len(name), 1, MAX_NAME_CHARS)
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in name):
        raise RrvqError(f"the {kind}'s name {name!r} has a control character or is not Unicode")


def check_second(second: Second) -> None:
    _check_range("a second's start", second.start, *START_RANGE)
    _check_range("a second's frames", second.frames, 0, MAX_FRAMES)
    counts = (second.damaged_frames, second.missing_frames, second.unmeasured_frames)
    for count in (*counts, sum(counts)):
        _check_range("damaged, missing and unmeasured frames", count, 0, second.frames)
    _check_range("upstream frames", second.upstream_frames, 0, second.frames)
    if (unsettled := second.unsettled) is not None:
        for count in (*astuple(unsettled)[:-1], unsettled.frames):
            _check_range("unsettled frames", count, 0, second.unmeasured_frames)
        _check_range("a second's channel time", unsettled.channel_time or 0, *START_RANGE)
    _check_range("the damaged share", second.damaged_share, 0, 1)
    _check_range("the frozen share", second.frozen_share, 0, 1)
    if second.score is not None:
        _check_range("the score", second.score, 1, 5)
    if (estimate := second.estimate) is not None:
        for mse in (estimate.mse, estimate.low, estimate.high):
            _check_range("an MSE", mse or 0, 0, MAX_MSE)
        if estimate.low is not None and estimate.high is not None:
            _check_range("an interval's lower end", estimate.low, 0, estimate.high)
    if (worst := second.worst_map) is not None:
        _check_range("a map's frame", worst.frame, 0, 2**63 - 1)
        _check_range("a map's block size", worst.block, 1, MAX_BLOCK_PIXELS)
        _check_range("a map's number of blocks", worst.mse.size, 1, MAX_MAP_BLOCKS)
        if worst.mse.ndim != 2 or not (worst.mse >= 0).all():
            raise RrvqError("a map must be rows and columns of numbers that are not negative")


def _check_range(what: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise RrvqError(f"{what} must be from {low} to {high}, not {value}")


def _levels(mse: np.ndarray) -> bytes:
    with np.errstate(divide="ignore"):
        steps = np.rint(10 * np.log10(mse, dtype=np.float64) / STEP_DB)
    return np.clip(steps + UNIT_LEVEL, 0, TOP_LEVEL).astype(np.uint8).tobytes()


def _decode_estimate(sent: SecondResult.Estimate) -> Estimate:
    values = {field.name: six_digits(value) for field, value in sent.ListFields()}
    return Estimate(values.get("mse", 0.0), values.get("low"), values.get("high"))


def _decode_unsettled(sent: SecondResult.Unsettled) -> Unsettled:
    return Unsettled(**{field.name: value for field, value in sent.ListFields()})


def six_digits(mse: float) -> float:
    # Single precision holds any six digits, so these come back the same from every later upload.
    return float(f"{mse:.6g}") if mse > _LEAST_MSE else 0.0


def _millionths(share: float) -> int:
    return max(1, round(float(share) * MILLION)) if share else 0


def _encode_figures(second: Second) -> SecondResult:
    message = SecondResult(
        start=second.start,
        frames=second.frames,
        damaged_frames=second.damaged_frames,
        missing_frames=second.missing_frames,
        unmeasured_frames=second.unmeasured_frames,
        damaged_millionths=_millionths(second.damaged_share),
        frozen_millionths=_millionths(second.frozen_share),
        score_hundredths=round(100 * float(second.score or 0)),
        metrics=encode_metrics(second.metrics),
        cause=_CAUSE_NUMBER[second.cause],  # type: ignore[arg-type]
        upstream_frames=second.upstream_frames,
        unsettled=vars(second.unsettled) if second.unsettled else None,
    )
    if (estimate := second.estimate) is not None:
        message.estimate.CopyFrom(
            SecondResult.Estimate(
                mse=six_digits(estimate.mse),
                low=None if estimate.low is None else six_digits(estimate.low),
                high=None if estimate.high is None else six_digits(estimate.high),
            )
        )
    if (worst := second.worst_map) is not None:
        packed = message.worst_map
        packed.frame, packed.block = worst.frame, worst.block
        packed.rows, packed.columns = worst.mse.shape
    return message
