# ruff: noqa: F811
"""Renditions and stalls, from stored seconds to each form of the report."""

import csv
import io
import json
import random
from collections import Counter
from dataclasses import replace

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import decode_second
from rrvq_common.results.second import Cause, Estimate, Second
from rrvq_common.storage.retention import Retention
from rrvq_headend.reports.policy import Policy, load_policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from rrvq_headend.reports.reckoning.timeline import timeline
from rrvq_headend.reports.render import document, exports, table
from support.databases import store  # noqa: F401
from support.sample_seconds import T0, clean, damaged


def played(offset, height, stalled=0.0, *, upstream=False):
    frames = round(20 * stalled)
    second = Second(T0 + offset, 20, 0, frames, 0, None, 0, stalled, Cause.FREEZE, score=1)
    if upstream:
        second = replace(second, missing_frames=0, unmeasured_frames=frames, upstream_frames=frames)
        second = replace(second, cause=Cause.SOURCE)
    if not stalled:
        second = replace(second, estimate=Estimate(0), cause=Cause.NONE, score=4)
    return replace(second, metrics={"height": height, "stalled_share": stalled, "quantiser": 30})


def evening():
    """60 s at 720p, 34 s at 360p, 2.5 s of the home's own stall and 3 s of the origin's."""
    return [
        *(played(at, 720) for at in range(60)),
        *(played(60 + at, 360, share) for at, share in enumerate((0.5, 1, 1))),
        *(played(at, 360) for at in range(63, 97)),
        *(played(at, 360, 1, upstream=True) for at in range(97, 100)),
    ]


def report_of(store, selection=None, **terms):
    policy = Policy.model_validate(terms)
    return build_report(store, policy, selection or Selection(), max_steps=document.MAX_STEPS)


def test_any_period_has_the_sums_of_its_seconds_whatever_order_they_came_in(store):
    chance = random.Random(1)
    seconds = [
        played(at, (240, 720, 1080)[at // 7 % 3], chance.choice([0] * 20 + [0.25, 1]))
        for at in range(3300, 3900)
        if at % 97
    ]
    for first in chance.sample(range(0, len(seconds), 50), 12):
        store.save("home", "one", seconds[first : first + 50])
    for low, high in ((3300, 3900), (3333, 3601), (3599, 3600), (3650, 3777)):
        inside = [each.metrics for each in seconds if low <= each.start - T0 < high]
        heights = Counter()
        for metrics in inside:
            heights[metrics["height"]] += 1 - metrics["stalled_share"]
        (row,) = report_of(store, Selection(T0 + low, T0 + high)).rows
        assert (row.figures.played_s, row.figures.heights) == (len(inside), +heights)
        assert row.figures.stalled_s == sum(each["stalled_share"] for each in inside)
        buckets = timeline(store, "home", "one", T0 + low, T0 + high, 9)
        for steps in (row.playback_steps, [each.playback for each in buckets]):
            assert sum(each.stalled_ms for each in steps) == 1000 * row.figures.stalled_s


@pytest.mark.parametrize(
    ("terms", "met"),
    [
        ({"targets": {"stalled_percent": 2.5}}, True),
        ({"targets": {"stalled_percent": 2.49}}, False),
        ({"targets": {"stalled_percent": 5.49}, "origins": ["delivery", "upstream"]}, False),
        ({"targets": {"stalled_percent": 0}, "causes": ["transmission"]}, True),
        ({"targets": {"height": [{"at_least": "720p", "percent": 63.4}]}}, True),
        ({"targets": {"height": [{"at_least": 361, "percent": 63.5}]}}, False),
        ({"targets": {"height": [{"at_least": 360, "percent": 100}]}}, True),
    ],
)
def test_targets_count_the_stalls_that_the_policy_does(central, terms, met):
    central.save("home", "one", evening())
    assert report_of(central, **terms).rows[0].verdict.met is met


def test_a_players_targets_do_not_apply_to_other_homes(central):
    central.save("cable", "one", [clean(at) for at in range(100)])
    with_others = {"stalled_percent": 1, "errored_percent": 1}
    assert report_of(central, targets=with_others).rows[0].verdict.met is True
    assert report_of(central, targets={"stalled_percent": 1}).rows[0].verdict.met is None


@pytest.mark.parametrize(("limit", "met"), [(1, False), (2, None), (52, True)])
def test_with_long_gaps_a_verdict_is_given_only_if_they_cannot_change_it(central, limit, met):
    central.save("home", "one", evening())
    (row,) = report_of(central, Selection(T0, T0 + 200), targets={"stalled_percent": limit}).rows
    assert row.verdict.met is met


def test_a_better_result_for_a_second_takes_its_place(central):
    central.save("home", "one", [replace(played(0, 720), unmeasured_frames=9), played(1, 720)])
    central.save("home", "one", [clean(0)])
    assert report_of(central).rows[0].figures.played_s == 1


def test_the_figures_outlast_trimming_in_the_home_and_retention_at_the_headend(local, central):
    worst_map = damaged(0, shape=(136, 240)).worst_map
    seconds = [replace(each, worst_map=worst_map) for each in evening()]
    local.save("home", "one", seconds, for_upload=True)
    assert local.trim(300_000).stripped == len(seconds)
    sent = [decode_second(entry.message) for entry in local.pending("home", 999)]
    assert set(sent[0].metrics) == {"height", "stalled_share"}
    central.save("home", "one", sent)
    central.save("home", "one", seconds[:5])
    assert central.load("home", "one")[0].metrics["quantiser"] == 30
    assert central.expire(Retention(detail_days=1), T0 + 200_000)
    (row,) = report_of(central).rows
    assert (row.figures.stalled_s, row.figures.heights) == (2.5, {720: 60, 360: 34.5})
    assert row.set_aside_results == 0


def test_every_format_shows_them(central):
    central.save("home", "one", evening())
    central.save("cable", "one", [clean(at) for at in range(100)])
    targets = {"stalled_percent": 1, "height": [{"at_least": 720, "percent": 90}]}
    report = report_of(central, targets=targets)
    cable, home = json.loads(exports.as_json(report))["rows"]
    assert (home["played_s"], home["stalled_s"], home["stalled_ratio"]) == (100, 2.5, 0.025)
    assert (home["heights"], cable["heights"]) == ({"720": 60, "360": 34.5}, {})
    line = list(csv.DictReader(io.StringIO(exports.as_csv(report))))[1]
    assert line["heights"] == "720p=60.0 360p=34.5"
    assert line["missed_targets"] == "stalled_percent height_720"
    text = table.as_table(report)
    assert "home one 100 2.5 2.500 720p 63.5 360p 36.5" in " ".join(text.split())
    assert "time at 720p or above 63.4920%, target at least 90%" in text
    page = document.as_html(report, central)
    assert all(words in page for words in ("Renditions over time", "720p 63.5%, 360p 36.5%"))


def test_a_wrong_target_is_named(tmp_path):
    (path := tmp_path / "policy.toml").write_text("[targets]\nheight = [{ at_least = 720 }]\n")
    with pytest.raises(RrvqError, match=r"targets.height\[1\].percent"):
        load_policy(path)
