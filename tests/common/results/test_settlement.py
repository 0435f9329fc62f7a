from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.results.codec import check_second
from rrvq_common.results.second import Cause, Estimate, Outcome, Unsettled
from rrvq_common.results.settlement import ChannelState, Record, reach, settle
from support.sample_seconds import T0, damaged, unmeasured

START = T0 - 100
WHOLE, LOSSY, DARK = Unsettled(25), Unsettled(15, 8, 2), Unsettled(dark_frames=25)


def seen(frames, channel_time=T0):
    cause = {DARK: Cause.NO_SIGNAL, LOSSY: Cause.TRANSMISSION}.get(frames, Cause.NONE)
    return replace(unmeasured(0), cause=cause, unsettled=replace(frames, channel_time=channel_time))


def record(state=ChannelState.WHOLE, offsets=range(-100, 100), first=START):
    """200 seconds around T0, which are whole except at these offsets."""
    states = (state if at in offsets else ChannelState.WHOLE for at in range(-100, 100))
    return Record(START, bytes(states), first)


@pytest.mark.parametrize(
    ("state", "whole", "lossy", "dark"),
    [
        (ChannelState.WHOLE, "clean", "errored", "errored"),
        (ChannelState.STILL, "clean", "errored", "errored"),
        (ChannelState.BLACK, "clean", "errored", "errored"),
        (ChannelState.UNSURE, "no_reference", "no_reference", "errored"),
        (ChannelState.DAMAGED, "no_reference", "upstream", "errored"),
        (ChannelState.ABSENT, "no_reference", "no_reference", "upstream"),
        (ChannelState.NOT_RUN, "no_reference", "no_reference", "no_reference"),
    ],
)
def test_the_record_decides_whose_fault_it_was(state, whole, lossy, dark):
    found = [settle(seen(each), record(state)).outcome for each in (WHOLE, LOSSY, DARK)]
    assert found == [whole, lossy, dark]


def test_frames_and_causes_are_those_of_the_verdict():
    lossy = settle(seen(LOSSY), record())
    assert (lossy.damaged_frames, lossy.missing_frames, lossy.unmeasured_frames) == (8, 2, 0)
    both = settle(seen(LOSSY), record(ChannelState.DAMAGED))
    assert (both.damaged_frames, both.upstream_frames, both.cause) == (0, 10, Cause.SOURCE)
    assert settle(seen(DARK), record(ChannelState.ABSENT)).cause is Cause.NO_SIGNAL


def test_a_second_that_is_settled_as_bad_does_not_look_perfect():
    sent = replace(
        unmeasured(0, frames=10), cause=Cause.SOURCE, unsettled=Unsettled(0, 10, 0, 0, T0)
    )
    settled = settle(sent, record())
    assert sent.estimate == Estimate(0)
    assert (settled.estimate, settled.cause) == (None, Cause.TRANSMISSION)
    measured = replace(damaged(0), unmeasured_frames=10, unsettled=sent.unsettled)
    assert settle(measured, record()).estimate == measured.estimate


@pytest.mark.parametrize(
    ("offset", "outcome"),
    [(-33, "errored"), (-32, "upstream"), (-28, "upstream"), (-27, "errored")],
)
def test_a_known_delay_looks_two_seconds_to_each_side(offset, outcome):
    assert settle(seen(DARK, T0 - 30), record(ChannelState.ABSENT, [offset])).outcome == outcome


@pytest.mark.parametrize(
    ("offset", "outcome"),
    [
        (-63, "errored"),
        (-62, "no_reference"),
        (0, "upstream"),
        (12, "no_reference"),
        (13, "errored"),
    ],
)
def test_with_an_unknown_delay_only_what_holds_at_any_delay_is_blamed(offset, outcome):
    assert settle(seen(DARK, None), record(ChannelState.ABSENT, [offset])).outcome == outcome


def test_the_time_before_the_first_record_is_no_excuse_but_a_later_stop_is():
    down = record(ChannelState.NOT_RUN, range(-100, -20))
    assert settle(seen(DARK, None), down).outcome is Outcome.NO_REFERENCE
    assert settle(seen(DARK, None), replace(down, first=T0 - 20)).outcome is Outcome.ERRORED


@pytest.mark.parametrize("stretch", [Record(T0, b"", None), Record(START, b"\3" * 102, START)])
def test_a_record_that_ends_too_soon_decides_nothing(stretch):
    assert settle(seen(DARK), stretch).outcome is Outcome.NO_REFERENCE


@settings(max_examples=200)
@given(
    st.lists(st.integers(0, 6), min_size=4, max_size=4),
    st.sampled_from([0, 25]),
    st.sampled_from([None, T0, T0 - 60]),
    st.sampled_from(ChannelState),
    st.integers(-100, 50),
)
def test_any_valid_second_settles_once_and_stays_valid(counts, upstream, at, state, begins):
    second = replace(unmeasured(0), upstream_frames=upstream, unsettled=Unsettled(*counts, at))
    check_second(second)
    whole = record(state, range(begins, begins + 70))
    settled, needed = settle(second, whole), reach(second)
    check_second(settled)
    assert settle(settled, whole) == settled
    within = Record(needed.start, whole.states[needed.start - START : needed.stop - START], START)
    assert settle(second, within) == settled
