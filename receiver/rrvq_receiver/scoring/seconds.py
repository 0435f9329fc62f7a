"""Sums frames up to the seconds that are stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from statistics import fmean

from rrvq_common.results.second import BlockMap, Cause, Second, Status
from rrvq_common.transport.figures import merged, per_second
from rrvq_receiver.alignment.timeline import second_of
from rrvq_receiver.estimation.fusion.intervals import combined
from rrvq_receiver.estimation.fusion.network import load_models
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.scoring.cause import second_cause
from rrvq_receiver.scoring.score import second_score

# A block counts as visibly damaged from 30 dB down.
VISIBLE_MSE = 65.0
_FROZEN = (Cause.FREEZE, Cause.NO_SIGNAL)


def summarise(frames: Sequence[FrameResult], metrics: Mapping[str, float]) -> Second:
    """All the frames begin in one second."""
    statuses = [frame.status for frame in frames]
    measured = [frame.estimate for frame in frames if frame.estimate]
    mapped = [(frame, frame.mse) for frame in frames if frame.mse is not None]
    worst_map = None
    if mapped:
        worst, mse = max(mapped, key=lambda pair: pair[0].grid.mean(pair[1]))
        worst_map = BlockMap(worst.frame, worst.grid.block, mse)
    values = {**metrics, "weighted_mse": fmean(frame.weighted_mse for frame in frames)}
    if quantisers := [frame.quantiser for frame in frames if frame.quantiser is not None]:
        values["quantiser"] = fmean(quantisers)
    transport = reduce(merged, (frame.transport for frame in frames))
    second = Second(
        start=second_of(frames[0].time_s),
        frames=len(frames),
        damaged_frames=statuses.count(Status.DAMAGED),
        missing_frames=statuses.count(Status.MISSING),
        unmeasured_frames=statuses.count(Status.UNMEASURED),
        estimate=combined(measured, load_models().shared_width) if measured else None,
        damaged_share=sum(f.grid.mean(mse >= VISIBLE_MSE) for f, mse in mapped) / len(frames),
        frozen_share=sum(frame.cause in _FROZEN for frame in frames) / len(frames),
        cause=second_cause([frame.cause for frame in frames]),
        worst_map=worst_map,
        metrics=values | per_second(transport, sum(frame.duration_s for frame in frames)),
    )
    return replace(second, score=second_score(second))
