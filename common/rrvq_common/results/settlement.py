"""A channel's record, and how a second without a reference is settled against it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

from rrvq_common.results.origin import Comparison, Condition, Origin, Reception, attribute
from rrvq_common.results.second import Cause, Outcome, Second

# A home may see a frame this much later than the headend does, or this much sooner.
LONGEST_DELAY_S, LONGEST_LEAD_S = 60, 10
# Each end stamps a frame to within a second, so the two may disagree by this much.
MARGIN_S = 2
_OF_DELIVERY = (Cause.TRANSMISSION, Cause.FREEZE, Cause.NO_SIGNAL)


class ChannelState(IntEnum):
    """One second of a channel at the headend. The numbers are stored and sent.

    Of several states within one second, the highest counts.
    """

    NOT_RUN = 0
    STILL = 1
    BLACK = 2
    WHOLE = 3
    UNSURE = 4
    DAMAGED = 5
    ABSENT = 6


_CONDITIONS = {
    ChannelState.NOT_RUN: Condition.UNKNOWN,
    ChannelState.UNSURE: Condition.UNSURE,
    ChannelState.DAMAGED: Condition.DAMAGED,
    ChannelState.ABSENT: Condition.ABSENT,
    # What the encoder was given is not delivery's concern.
    **dict.fromkeys((ChannelState.STILL, ChannelState.BLACK, ChannelState.WHOLE), Condition.WHOLE),
}


@dataclass(frozen=True)
class Record:
    """A stretch of a channel's record, as far as it has been written.

    `states` has a ChannelState for each second from `start`. `first` is the first second of the
    whole record, or None if there is none.
    """

    start: int
    states: bytes
    first: int | None

    @property
    def end(self) -> int:
        return self.start + len(self.states)

    def conditions(self, seconds: range) -> set[Condition]:
        low, high = (max(0, each - self.start) for each in (seconds.start, seconds.stop))
        known = self.states[low:high]
        found = {_CONDITIONS.get(state, Condition.UNKNOWN) for state in set(known)}  # type: ignore[call-overload]
        return found | ({Condition.UNKNOWN} if len(known) < len(seconds) else set())


def reach(second: Second) -> range:
    """The seconds of the record on which this one's verdict depends."""
    near = _near(second)
    if second.unsettled is None or second.unsettled.channel_time is not None:
        return near
    return range(near.start - LONGEST_DELAY_S, near.stop + LONGEST_LEAD_S)


def settle(second: Second, record: Record) -> Second:
    """The second as it counts. Frames that the record cannot decide stay unmeasured."""
    if (seen := second.unsettled) is None:
        return second
    near, wide = record.conditions(_near(second)), reach(second)
    # Nothing is held against the time before the channel was first monitored.
    possible = near | record.conditions(range(max(wide.start, record.first or 0), wide.stop))
    settled = replace(second, unsettled=None)
    for home, damaged, missing, whole in (
        (Reception.WHOLE, 0, 0, seen.whole_frames),
        (Reception.DAMAGED, seen.damaged_frames, seen.missing_frames, 0),
        (Reception.DARK, 0, seen.dark_frames, 0),
    ):
        count, origin = damaged + missing + whole, _origin(home, near, possible)
        if origin is Origin.UPSTREAM:
            # A home may have called some of these frames upstream already.
            upstream_frames = min(second.frames, settled.upstream_frames + count)
            settled = replace(settled, upstream_frames=upstream_frames)
        elif origin is not Origin.UNKNOWN:
            settled = replace(
                settled,
                damaged_frames=settled.damaged_frames + damaged,
                missing_frames=settled.missing_frames + missing,
                unmeasured_frames=settled.unmeasured_frames - count,
            )
    blamed = settled.damaged_frames or settled.missing_frames
    if settled.upstream_frames and not blamed and second.cause is not Cause.NO_SIGNAL:
        return replace(settled, cause=Cause.SOURCE)
    if blamed and second.outcome is not Outcome.ERRORED:
        # The home's estimate is of its other frames, and would call this second perfect.
        cause = second.cause if second.cause in _OF_DELIVERY else Cause.TRANSMISSION
        return replace(settled, estimate=None, cause=cause)
    return settled


def _near(second: Second) -> range:
    seen = second.unsettled
    at = second.start if seen is None or seen.channel_time is None else seen.channel_time
    return range(at - MARGIN_S, at + MARGIN_S + 1)


def _origin(home: Reception, near: set[Condition], possible: set[Condition]) -> Origin:
    """Upstream if the same trouble was near; otherwise only what holds at any possible delay."""
    if any(attribute(home, Comparison.UNCOMPARED, each) is Origin.UPSTREAM for each in near):
        return Origin.UPSTREAM
    origins = {attribute(home, Comparison.UNCOMPARED, each) for each in possible}
    return origins.pop() if len(origins) == 1 else Origin.UNKNOWN
