from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.media.blocks import Grid
from rrvq_common.results.second import Cause, Second
from rrvq_receiver.metrics.statistics import StatisticsMeter
from rrvq_receiver.scoring.cause import second_cause
from rrvq_receiver.scoring.score import second_score, weighted_mse
from rrvq_receiver.scoring.summary import Summary

CLEAN = Second(0, 30, 0, 0, 0, None, 0, 0, Cause.NONE)
shares = st.lists(st.floats(0, 1), min_size=4, max_size=4)


def scored(mse, jerkiness, quantiser, frozen):
    metrics = {
        "weighted_mse": 65025 * mse**4,
        "borer_jerkiness": jerkiness,
        "quantiser": 51 * quantiser,
    }
    return second_score(replace(CLEAN, frozen_share=frozen, metrics=metrics))


@given(shares, shares)
def test_more_of_any_fault_never_scores_higher(a, b):
    assert 1 <= scored(*map(max, a, b)) <= scored(*a) <= 5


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
