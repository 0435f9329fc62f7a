"""A frame's result, from all that the stages before have found out about it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from rrvq_common.media.blocks import Grid
from rrvq_common.results.origin import Comparison, Condition, Origin, Reception
from rrvq_common.results.second import Estimate, Status
from rrvq_receiver.frames import CopyView, FrameMatch, FrameResult, MapEstimate
from rrvq_receiver.metrics.appearance import Appearance
from rrvq_receiver.scoring.cause import frame_cause
from rrvq_receiver.scoring.score import weighted_mse
from rrvq_receiver.scoring.similar import noise_shares, pooled

# The tracker is this sure of a macroblock that a loss has hit, and less sure than the second of
# all the macroblocks of a picture that has healed.
SURE_MARK, HEALED_MARK = 0.5, 0.04
_NO_ERROR = Estimate(0.0, 0.0, 0.0)
_FAULTS = (Reception.DAMAGED, Reception.DARK)
_SETTLED = (Reception.WHOLE, *_FAULTS)


@dataclass(eq=False, slots=True)
class Observation:
    """A slot without its picture, while it waits for its map.

    `top_mark` is the tracker's highest mark, where that is asked and has something to go by.
    The fields after it are those of a copy's view.
    """

    frame: int
    match: FrameMatch
    time_s: float
    duration_s: float
    channel_time_s: float | None
    appearance: Appearance
    grid: Grid
    transport: Mapping[str, float]
    top_mark: float | None = None
    steady_mse: float | None = None
    measured_mse: float = 0
    frozen: bool = False
    faint: bool = False
    raised: bool = True

    def note_copy(self, view: CopyView | None) -> None:
        if view is not None:
            self.steady_mse, self.measured_mse = view.steady_mse, view.measured_mse
            self.frozen, self.faint, self.raised = view.frozen, view.faint, view.raised


def frame_result(seen: Observation, found: MapEstimate | None) -> FrameResult:
    match = _with_marks(seen.match, seen.top_mark)
    unsure = not seen.raised and seen.top_mark is not None and seen.top_mark < SURE_MARK
    if seen.faint and (unsure or match.home is not Reception.DAMAGED):
        match = seen.match._replace(picture=Comparison.SIMILAR, differs=False)
    if match.picture is Comparison.SIMILAR:
        found = None
    status, origin = match.status, match.origin
    # A stall takes the place of no frame, so it has no error to estimate.
    frameless = match.stalled and match.announced is None
    found = None if frameless else found
    if match.differs and found is None and status is not Status.UNMEASURED:
        status = Status.UNMEASURED
    measured = status is not Status.UNMEASURED
    unsettled = None
    if not measured and (match.channel is Condition.UNKNOWN or origin is Origin.NONE):
        unsettled = Reception.WHOLE if origin is Origin.NONE else match.home
    elif not measured and origin is Origin.DELIVERY:
        # It lacks only its map.
        unsettled = Reception.DARK if match.home is Reception.DARK else Reception.DAMAGED
    # Without a reference the score rests on the guessed map, unless our own fault is in it, or a
    # variable frame rate that only looks like lost frames.
    evident = match.home is not Reception.BUSY and (match.fresh or match.home in _FAULTS)
    blamed = origin is Origin.DELIVERY or (match.channel is Condition.UNKNOWN and evident)
    guessed = found.damage_mse if found and blamed else None
    statistics = seen.appearance.statistics
    return FrameResult(
        frame=seen.frame,
        time_s=seen.time_s,
        duration_s=seen.duration_s,
        status=status,
        cause=frame_cause(match, seen.appearance, frozen=seen.frozen),
        grid=seen.grid,
        estimate=_estimate(seen, status, found) if measured and not frameless else None,
        mse=found.mse if found and measured else None,
        weighted_mse=0.0 if guessed is None else weighted_mse(seen.grid, guessed, statistics),
        quantiser=seen.appearance.quantiser,
        transport=seen.transport,
        origin=origin,
        fresh=match.fresh,
        unsettled=unsettled if unsettled in _SETTLED else None,
        channel_time_s=seen.channel_time_s,
        steady_mse=seen.steady_mse if measured else None,
        damage_mse=found.damage if found and measured else None,
        noise_shares=noise_shares(seen.grid, statistics) if status is Status.SIMILAR else None,
    )


def _estimate(seen: Observation, status: Status, found: MapEstimate | None) -> Estimate:
    if found:
        return found.estimate
    is_copy = seen.steady_mse is not None and status is not Status.INTACT
    return pooled([seen.measured_mse]) if is_copy else _NO_ERROR


def needs_marks(match: FrameMatch) -> bool:
    """Whether the frame's origin rests on the home's own account of it alone."""
    return match.fresh and (
        match.picture is Comparison.UNCOMPARED or match.origin is Origin.UPSTREAM
    )


def _with_marks(match: FrameMatch, top_mark: float | None) -> FrameMatch:
    """The tracker knows of losses that no transport saw, and of those that spread no further."""
    if top_mark is None:
        return match
    if match.home is Reception.DAMAGED and top_mark < HEALED_MARK:
        return match._replace(home=Reception.UNVERIFIED if match.announced else Reception.WHOLE)
    if match.home is Reception.WHOLE and top_mark >= SURE_MARK:
        return match._replace(home=Reception.DAMAGED)
    return match
