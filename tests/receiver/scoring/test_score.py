from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.media.blocks import Grid
from rrvq_common.media.statistics import StatisticsMeter
from rrvq_common.results.second import Cause, Second, Unsettled
from rrvq_receiver.scoring.cause import second_cause
from rrvq_receiver.scoring.score import second_score, weighted_mse
from rrvq_receiver.scoring.summary import Summary

CLEAN = Second(0, 30, 0, 0, 0, None, 0, 0, Cause.NONE)
shares = st.lists(st.floats(0, 1), min_size=7, max_size=7)


def scored(metrics, frozen=0):
    second = replace(CLEAN, frozen_share=frozen, metrics=metrics)
    return replace(second, score=second_score(second))


def run_of(seconds):
    summary = Summary()
    for second in seconds:
        summary.add(second)
    return summary.to_json()["score"]


def faulty(mse, jerkiness, quantiser, frozen, copy, rendition, smallness):
    metrics = {
        "weighted_mse": 65025 * mse**4,
        "borer_jerkiness": jerkiness**4,
        "quantiser": 51 * quantiser,
        "copy_mse": 1000 * copy**2,
        "rendition_psnr_db": 60 - 45 * rendition,
        "height": 1080 - 1000 * smallness,
        "best_height": 1080,
    }
    return scored(metrics, frozen)


@given(shares, shares)
def test_more_of_any_fault_never_scores_higher(a, b):
    worse, better = faulty(*map(max, a, b)), faulty(*a)
    assert 1 <= worse.score <= better.score <= 5
    other = faulty(*b)
    assert 1 <= run_of([other, worse]) <= run_of([other, better]) + 1e-6


@given(shares)
def test_an_even_run_scores_as_its_seconds(faults):
    second = faulty(*faults)
    assert run_of([second] * 3) == pytest.approx(second.score, abs=1e-6)


def test_a_copy_and_a_rendition_lose_alike_and_less_than_by_damage():
    copy = scored({"quantiser": 25, "copy_mse": 65.025})
    rendition = scored({"quantiser": 25, "rendition_psnr_db": 30})
    assert copy.score == pytest.approx(rendition.score)
    assert scored({"quantiser": 25}).score - 1 > copy.score > scored({"weighted_mse": 65}).score + 1


def test_a_small_rendition_scores_lower_even_without_its_psnr():
    best = {"quantiser": 28, "height": 360, "best_height": 360}
    assert scored(best).score == scored({"quantiser": 28}).score
    assert scored(best | {"height": 144}).score < scored(best).score - 0.1
    assert scored(best | {"height": 144, "rendition_psnr_db": 35}).score < scored(best).score - 0.3


def test_stalls_and_switches_lower_a_run():
    playing = [scored({"quantiser": 25, "stalled_share": 0})] * 56
    begins = scored({"stalled_share": 1, "playback_stall_count": 1}, frozen=1)
    goes_on = scored({"stalled_share": 1}, frozen=1)
    switches = [scored({"quantiser": 25, "rendition_switches": 1})] * 10
    one_long, four_short = [begins, *[goes_on] * 3], [begins] * 4
    assert run_of(playing) > run_of([*playing, begins]) > run_of(playing + one_long)
    assert run_of(playing + one_long) > run_of(playing + four_short) > run_of(four_short) == 1
    assert run_of(playing + switches) < run_of(playing) - 0.05


def test_a_second_that_waits_to_be_settled_keeps_its_stall():
    stall = scored({"stalled_share": 1, "playback_stall_count": 1}, frozen=1)
    waiting = replace(stall, unsettled=Unsettled(dark_frames=30))
    playing = [scored({"quantiser": 25})] * 9
    assert run_of([*playing, waiting]) == run_of([*playing, stall])


def test_a_short_wreck_is_not_averaged_away():
    summary = Summary()
    for score in [4.8] * 3599 + [1.0]:
        summary.add(replace(CLEAN, score=score))
    assert summary.to_json()["score"] < 4.1


def test_an_error_counts_most_in_a_smooth_middle():
    luma = np.full((160, 160), 100, np.uint8)
    smooth = StatisticsMeter().measure(luma)
    busy = StatisticsMeter().measure(
        np.random.default_rng(0).integers(256, size=luma.shape, dtype=np.uint8)
    )
    middle, corner = np.zeros((2, 5, 5), np.float32)
    middle[2, 2] = corner[0, 0] = 100
    grid = Grid(160, 160, 32)
    most = weighted_mse(grid, middle, smooth)
    assert most > 1.3 * max(weighted_mse(grid, corner, smooth), weighted_mse(grid, middle, busy))


def test_one_frame_of_delivery_outweighs_the_source():
    assert second_cause([Cause.SOURCE] * 29 + [Cause.TRANSMISSION]) is Cause.TRANSMISSION
    assert second_cause([Cause.FREEZE] * 9 + [Cause.TRANSMISSION] * 21) is Cause.FREEZE
    assert second_cause([Cause.FREEZE] * 2 + [Cause.TRANSMISSION] * 28) is Cause.TRANSMISSION
    assert second_cause([Cause.COMPRESSION] * 10 + [Cause.NONE] * 20) is Cause.NONE
