"""Which of two results for one second counts, alike everywhere and in any order of arrival.

The clean part of a second in which a live run ended yields to any other result. Otherwise the one
with more measured frames counts. Ties go to more damaged and missing frames, the higher MSE, the
higher hash of the figures, and last the one with metrics and a map. Once a second's detail has
expired, it stands. A later result is then set aside if its kind, cause or score differs, and
otherwise dropped.
"""

from __future__ import annotations

import xxhash

from rrvq_common.results import codec
from rrvq_common.results.metrics import BETWEEN_TURNS, CLEAN_SO_FAR, decode_metrics, encode_metrics
from rrvq_common.storage import played
from rrvq_common.v1.results_pb2 import SecondResult

# The metrics that a report or `rank` needs, which trimming therefore keeps.
_NEEDED = (*played.METRICS, BETWEEN_TURNS, CLEAN_SO_FAR)


def rank(message: SecondResult) -> tuple:
    """The sort key of two results for one second: the higher one counts."""
    return (
        CLEAN_SO_FAR not in decode_metrics(message.metrics),
        message.frames - message.unmeasured_frames,
        message.damaged_frames + message.missing_frames,
        message.estimate.mse if message.HasField("estimate") else -1.0,
        # Arbitrary, but alike at both ends, where the order of arrival is not.
        xxhash.xxh3_64_intdigest(stripped(message)),
        message.metrics != _needed_metrics(message),
        bool(message.metrics),
        message.HasField("worst_map"),
        fingerprint(message),
    )


def adds_nothing(loser: SecondResult, winner: SecondResult) -> bool:
    """Whether the loser is the winner itself, perhaps less its map or metrics."""
    alike = (b"", winner.metrics, _needed_metrics(winner))
    if stripped(loser) != stripped(winner) or loser.metrics not in alike:
        return False
    return not loser.HasField("worst_map") or fingerprint(loser) == fingerprint(winner)


def stripped(message: SecondResult) -> bytes:
    """The message without its map and its metrics."""
    bare = SecondResult()
    bare.CopyFrom(message)
    bare.ClearField("worst_map")
    bare.ClearField("metrics")
    return bare.SerializeToString(deterministic=True)


def trimmed(message: SecondResult) -> bytes:
    """The message without its map, and with only the metrics that a report needs."""
    bare = SecondResult.FromString(stripped(message))
    bare.metrics = _needed_metrics(message)
    return bare.SerializeToString(deterministic=True)


def fingerprint(message: SecondResult) -> int:
    return codec.fingerprint(codec.decode_second(message))


def _needed_metrics(message: SecondResult) -> bytes:
    metrics = decode_metrics(message.metrics)
    return encode_metrics({name: metrics[name] for name in _NEEDED if name in metrics})
