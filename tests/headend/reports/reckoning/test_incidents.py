# ruff: noqa: F811
import math
from dataclasses import replace

import pytest

from rrvq_common.results.second import Cause, Estimate
from rrvq_common.storage.store import Upload
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from rrvq_headend.reports.reckoning.timeline import timeline
from support.databases import shared_store  # noqa: F401
from support.sample_seconds import T0, clean, damaged, unmeasured

FAULTS = {
    ("a", "one"): [20, 21],
    ("b", "one"): [22, 23, 24],
    ("c", "one"): [24, 60],
    ("d", "one"): [17, 61],
    ("long", "one"): range(5, 50),
    ("e", "one"): [21],
    ("other", "two"): [21, 60],
}


@pytest.fixture(scope="module")
def fleet(shared_store):
    def second(offset, bad):
        lossy = replace(damaged(offset, mse=offset), metrics={"rtp_lost": 2})
        return lossy if bad else clean(offset)

    shared_store.save_many(
        [Upload(*feed, [second(at, at in FAULTS[feed]) for at in range(70)]) for feed in FAULTS]
    )
    return shared_store


def test_a_fault_of_the_channel_is_told_from_bad_lines(fleet):
    report = build_report(fleet, Policy(), Selection(channel="one"))
    found = [(it.shared, sorted(it.receivers), it.start - T0, it.bad_s) for it in report.incidents]
    assert found == [
        (False, ["long"], 5, 45),
        (True, ["a", "b", "c", "e"], 20, 7),
        (False, ["d"], 17, 1),
        (False, ["c"], 60, 1),
        (False, ["d"], 61, 1),
    ]
    shared = report.incidents[1]
    assert (shared.duration_s, shared.homes_measuring, shared.rtp_lost) == (5, 6, 14)
    assert (shared.cause, shared.worst_receiver, shared.worst_mse) == ("transmission", "b", 24)
    assert shared.worst.worst_map.frame == damaged(24).worst_map.frame


def test_one_homes_report_still_knows_what_it_shared(fleet):
    report = build_report(fleet, Policy(), Selection(receiver="c"))
    assert [(it.shared, it.worst_receiver) for it in report.incidents] == [
        (True, "c"),
        (False, "c"),
    ]
    assert [(row.incidents, row.shared_incidents) for row in report.rows] == [(2, 1)]


def test_too_small_a_share_of_the_homes_is_not_grouped(fleet):
    report = build_report(fleet, Policy(thresholds={"shared_percent": 70}), Selection())
    assert len(report.incidents) == 10 and not any(it.shared for it in report.incidents)


def test_the_timeline_sums_each_bucket(shared_store):
    bad = replace(damaged(1), estimate=Estimate(130.05, 13.005, 1300.5), score=2)
    blind = replace(unmeasured(2), metrics={"rtp_lost": 4})
    seconds = [replace(clean(0), score=5), bad, blind, clean(4)]
    shared_store.save("chart", "three", [*seconds, clean(-1), damaged(10)])
    mixed, good, empty = timeline(shared_store, "chart", "three", T0, T0 + 10, 3)
    times = [(it.measured_s, it.no_reference_s, it.unmeasured_s) for it in (mixed, good, empty)]
    assert times == [(2, 1, 1), (1, 0, 3), (0, 0, 2)]
    assert (mixed.psnr_low_db, mixed.psnr_db, mixed.psnr_high_db) == pytest.approx((20, 30, 40))
    assert (mixed.mean_score, mixed.worst_score, mixed.errored_s, mixed.rtp_lost) == (3.5, 2, 1, 4)
    assert mixed.causes[Cause.TRANSMISSION] == 1
    assert (good.psnr_db, good.mean_score, empty.psnr_db) == (math.inf, None, None)
    assert timeline(shared_store, "nobody", "three", T0, T0 + 10, 3) == []
