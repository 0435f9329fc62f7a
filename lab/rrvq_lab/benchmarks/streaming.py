"""Fits the score of adaptive streams to viewers' opinions, from the logs of Waterloo SQoE-IV."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Cause, Second
from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.opinions import (
    Stretches,
    agreement,
    crossed,
    fit,
    read_table,
    score,
    unchanged,
    without,
)
from rrvq_receiver.scoring.score import FITTED

START = {
    "halving_steady_mse": 30,
    "upscaling_weight": 0.1,
    "stall_weight": 0.05,
    "switch_weight": 0.01,
}
_SESSION_COLUMNS = ("streaming_log", "mos", "content", "encoding_profile")
_CHUNK_NUMBERS = (
    *("representation_index", "rebuffering_duration", "chunk_duration", "framerate"),
    *("height", "is_best", "qp", "psnr", "vmaf"),
)
# The logs give every HEVC chunk a QP near 33, whether its PSNR is 28 or 60 dB.
_CODEC_WITH_QUANTISERS = "H264"
_ABLATIONS = {
    "The score, cross-validated": unchanged,
    "without the PSNR": without("rendition_psnr_db"),
    "without the height": without("height"),
    "without the count of stalls": without("playback_stall_count"),
    "without switches": without("rendition_switches"),
}

Chunk = Mapping[str, float]


def run(folder: Path) -> str:
    sessions, logs = _read(folder)
    opinions = [1 + 4 * float(session["mos"]) / 100 for session in sessions]
    contents = [session["content"] for session in sessions]
    runs = _runs(sessions, logs, _CODEC_WITH_QUANTISERS)
    measures = {}
    for name, change in progress(_ABLATIONS.items(), "fits", len(_ABLATIONS)):
        changed = [[(change(second), length_s) for second, length_s in each] for each in runs]
        measures[name] = crossed(changed, opinions, contents, START)
    as_logged = _runs(sessions, logs, None)
    measures["with HEVC's QP as logged"] = crossed(as_logged, opinions, contents, START)
    measures["The score as shipped"] = [score(each, FITTED) for each in runs]
    for name in ("psnr", "vmaf"):
        measures[f"Mean {name.upper()}"] = [fmean(chunk[name] for chunk in log) for log in logs]
    return agreement(measures, opinions, fit(runs, opinions, START))


def _read(folder: Path) -> tuple[list[dict[str, str]], list[list[Chunk]]]:
    """The sessions, and the chunks of each in their order."""
    sessions = read_table(folder / "sessions.csv", _SESSION_COLUMNS, ("mos",))
    if len({session["content"] for session in sessions}) < 2:
        raise RrvqError(f"{folder} needs at least two contents, to test on one and fit to another")
    logs: defaultdict[str, list[Chunk]] = defaultdict(list)
    for row in read_table(
        folder / "chunks.csv", ("streaming_log", *_CHUNK_NUMBERS), _CHUNK_NUMBERS
    ):
        logs[row["streaming_log"]].append({name: float(row[name]) for name in _CHUNK_NUMBERS})
    if lacking := {session["streaming_log"] for session in sessions} - logs.keys():
        raise RrvqError(f"{folder / 'chunks.csv'} has no chunk of {min(lacking)}")
    return sessions, [logs[session["streaming_log"]] for session in sessions]


def _runs(
    sessions: Sequence[Mapping[str, str]], logs: Sequence[Sequence[Chunk]], codec: str | None
) -> list[Stretches]:
    """Only the quantisers of `codec` are believed, if it is given. The others get their mean."""
    believed = [codec in (None, session["encoding_profile"]) for session in sessions]
    known = [chunk["qp"] for log, ok in zip(logs, believed, strict=True) if ok for chunk in log]
    usual = {"qp": fmean(known)} if known else {}
    best_height = max(chunk["height"] for log in logs for chunk in log)
    return [
        [*stretches(log if ok else [{**chunk, **usual} for chunk in log], best_height)]
        for log, ok in zip(logs, believed, strict=True)
    ]


def stretches(log: Sequence[Chunk], best_height: float) -> Iterator[tuple[Second, float]]:
    """A session's chunks and stalls as a receiver would have recorded them, with their lengths.

    The logged PSNR is against the original, and stands in for that against the best rendition.
    """
    for before, chunk in zip([None, *log], log, strict=False):
        # The wait for the first chunk is the start-up time, and no stall.
        if before and (stall_s := chunk["rebuffering_duration"]) > 0:
            stall = {"stalled_share": 1.0, "playback_stall_count": 1.0}
            yield _second(stall_s * chunk["framerate"], Cause.FREEZE, stall), stall_s
        switched = before and before["representation_index"] != chunk["representation_index"]
        metrics = {
            "quantiser": chunk["qp"],
            "height": chunk["height"],
            "best_height": best_height,
            "rendition_switches": float(bool(switched)),
        }
        if not chunk["is_best"]:
            metrics["rendition_psnr_db"] = chunk["psnr"]
        length_s = chunk["chunk_duration"]
        yield _second(length_s * chunk["framerate"], Cause.NONE, metrics), length_s


def _second(frames: float, cause: Cause, metrics: Mapping[str, float]) -> Second:
    frozen = metrics.get("stalled_share", 0)
    return Second(0, max(round(frames), 1), 0, 0, 0, None, 0, frozen, cause, metrics=metrics)
