"""The default profile's bytes on the wire, its cap and its intervals."""

import numpy as np
import pytest

from rrvq_lab.benchmarks.trial import Conditions, run_trial
from rrvq_lab.impair.loss import RandomLoss
from support.streams import small_stream


@pytest.fixture(scope="module")
def reference():
    return small_stream(clip="bigbuckbunny", frames=240)


@pytest.fixture(scope="module")
def free(reference):
    return run_trial(reference, RandomLoss(5), 1, Conditions())


def widths(trial):
    found = [frame.estimate for frame in trial.frames if frame.estimate.mse > 1]
    return np.mean([np.log(estimate.high / (estimate.low + 0.01)) for estimate in found])


def test_a_clean_stream_costs_under_4_kbps(reference):
    assert run_trial(reference, RandomLoss(0), 1, Conditions()).rate_kbps < 4


def test_the_maps_are_good_and_the_intervals_hold(free):
    assert free.accuracy()[0] > 0.93
    assert 0.88 < np.mean(free.covered()[0]) < 1
    assert widths(free) < 1


def test_under_a_cap_intervals_widen_and_no_status_changes(reference, free):
    capped = run_trial(reference, RandomLoss(5), 1, Conditions(max_kbps=8))
    assert capped.rate_kbps <= 8 < free.rate_kbps / 1.5
    assert [frame.status for frame in capped.frames] == [frame.status for frame in free.frames]
    assert widths(capped) > 1.3 * widths(free)


def test_a_distant_headend_changes_no_result(stream):
    near, far = (
        run_trial(stream("h264"), RandomLoss(3), 1, Conditions(round_trip_s=delay_s))
        for delay_s in (0, 0.1)
    )
    assert [f.estimate for f in near.frames] == [f.estimate for f in far.frames]
    assert any(frame.mse is not None for frame in far.frames)
