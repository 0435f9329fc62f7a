"""Sums frames up to the seconds that are stored."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from statistics import fmean

import numpy as np

from rrvq_common.media.timeline import second_of
from rrvq_common.results.metrics import CLEAN_SO_FAR
from rrvq_common.results.origin import Origin, Reception
from rrvq_common.results.second import BlockMap, Cause, Estimate, Outcome, Second, Status, Unsettled
from rrvq_common.transport.figures import merged, per_second
from rrvq_receiver.estimation.fusion.intervals import combined
from rrvq_receiver.estimation.fusion.network import load_models
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.scoring.cause import second_cause
from rrvq_receiver.scoring.score import second_score
from rrvq_receiver.scoring.similar import joined, pooled

# A block counts as visibly damaged from 30 dB down.
VISIBLE_MSE = 65.0
_FROZEN = (Cause.FREEZE, Cause.NO_SIGNAL)


def by_second(frames: Iterable[FrameResult]) -> Iterator[tuple[list[FrameResult], bool]]:
    """The frames that begin in each second, and whether the run ended before that second did."""
    group: list[FrameResult] = []
    for frame in frames:
        if group and second_of(frame.time_s) != second_of(group[0].time_s):
            yield group, False
            group = []
        group.append(frame)
    if group:
        last = group[-1]
        yield group, second_of(last.time_s + 1.5 * last.duration_s) == second_of(last.time_s)


def unfinished(second: Second) -> Second:
    """A live run's last, partial second. If clean, it must yield to what the next run sees."""
    if second.outcome is not Outcome.CLEAN:
        return second
    return replace(second, metrics={**second.metrics, CLEAN_SO_FAR: 1})


def summarise(
    frames: Sequence[FrameResult], metrics: Mapping[str, float], *, live: bool = False
) -> Second:
    """The result of the second in which all these frames begin."""
    statuses = [frame.status for frame in frames]
    measured = [frame.estimate for frame in frames if frame.estimate]
    if len(measured) + statuses.count(Status.UNMEASURED) < len(frames):
        # The estimate of the other frames would call a stalled second perfect.
        measured = []
    mapped = [(frame, frame.mse) for frame in frames if frame.mse is not None]
    worst_map = None
    if mapped:
        worst, mse = max(mapped, key=lambda pair: pair[0].grid.mean(pair[1]))
        worst_map = BlockMap(worst.frame, worst.grid.block, mse)
    values = {**metrics, "weighted_mse": fmean(frame.weighted_mse for frame in frames)}
    if quantisers := [frame.quantiser for frame in frames if frame.quantiser is not None]:
        values["quantiser"] = fmean(quantisers)
    if steady := [frame.steady_mse for frame in frames if frame.steady_mse is not None]:
        values["copy_mse"] = fmean(steady)
    transport = reduce(merged, (frame.transport for frame in frames))
    upstream = [frame for frame in frames if frame.origin is Origin.UPSTREAM]
    errored = Status.DAMAGED in statuses or Status.MISSING in statuses
    # A second counts for one origin, and the faults of the other must not make it worse.
    own = [frame for frame in frames if frame.origin is not Origin.UPSTREAM]
    cause, frozen = second_cause([f.cause for f in own]), sum(f.cause in _FROZEN for f in own)
    if upstream and not errored:
        dark = any(frame.cause is Cause.NO_SIGNAL for frame in upstream)
        cause = Cause.NO_SIGNAL if dark else Cause.SOURCE
        frozen += sum(not frame.fresh for frame in upstream)
    second = Second(
        start=second_of(frames[0].time_s),
        frames=len(frames),
        damaged_frames=statuses.count(Status.DAMAGED),
        missing_frames=statuses.count(Status.MISSING),
        unmeasured_frames=statuses.count(Status.UNMEASURED),
        estimate=_estimate(frames) if measured else None,
        damaged_share=sum(_damaged_share(*pair) for pair in mapped) / len(frames),
        frozen_share=frozen / len(frames),
        cause=cause,
        worst_map=worst_map,
        metrics=values | per_second(transport, sum(frame.duration_s for frame in frames)),
        upstream_frames=len(upstream),
        unsettled=_unsettled(frames) if live else None,
    )
    return replace(second, score=second_score(second))


def _damaged_share(frame: FrameResult, mse: np.ndarray) -> float:
    return frame.grid.mean((mse if frame.damage_mse is None else frame.damage_mse) >= VISIBLE_MSE)


def _estimate(frames: Sequence[FrameResult]) -> Estimate:
    """A copy's similar frames are measured independently, and frames with maps are not."""
    estimates = [(frame.status is Status.SIMILAR, frame.estimate) for frame in frames]
    similar = [estimate.mse for alike, estimate in estimates if estimate and alike]
    if not (others := [estimate for alike, estimate in estimates if estimate and not alike]):
        return pooled(similar)
    mapped = combined(others, load_models().shared_width)
    share = len(similar) / (len(similar) + len(others))
    return joined(pooled(similar), mapped, share) if similar else mapped


def _unsettled(frames: Sequence[FrameResult]) -> Unsettled | None:
    """None where the channel's record could change nothing."""
    counts = Counter((frame.unsettled, frame.fresh) for frame in frames if frame.unsettled)
    whole, dark = (
        counts[each, True] + counts[each, False] for each in (Reception.WHOLE, Reception.DARK)
    )
    unmeasured = sum(frame.status is Status.UNMEASURED for frame in frames)
    if counts.total() == whole and not 0 < whole == unmeasured:
        return None
    # A player's delay may change within a second, and the time of a fault matters most.
    first = next((f for f in frames if f.unsettled not in (None, Reception.WHOLE)), frames[0])
    at_s = first.channel_time_s
    return Unsettled(
        whole_frames=whole,
        damaged_frames=counts[Reception.DAMAGED, True],
        missing_frames=counts[Reception.DAMAGED, False],
        dark_frames=dark,
        channel_time=None if at_s is None else round(at_s - first.time_s + second_of(first.time_s)),
    )
