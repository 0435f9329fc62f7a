# ruff: noqa: F811
import itertools
from collections import Counter
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.storage.retention import Retention
from rrvq_headend.reports.policy import WEEKDAYS, Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from support import plain_reckoning as plain
from support.databases import shared_store  # noqa: F401
from support.lettered_seconds import KINDS, spelt
from support.sample_seconds import T0

NUMBERS = itertools.count()
# Clocks go forward and back; by half an hour; at midnight; and a midnight in the middle of an hour.
MOMENTS = [
    ("Europe/Berlin", "2027-03-28T01:00Z"),
    ("Europe/Berlin", "2027-10-31T01:00Z"),
    ("Australia/Lord_Howe", "2027-04-03T15:00Z"),
    ("America/Havana", "2027-03-14T05:00Z"),
    ("America/Santiago", "2027-04-04T03:00Z"),
    ("Asia/Kathmandu", "2027-01-15T18:15Z"),
    ("UTC", "1970-01-01T00:00Z"),
]
COUNTS = (
    *("measured_s", "no_reference_s", "unmeasured_s", "maintenance_s", "errored_s"),
    *("severely_errored_s", "unavailable_s", "excused_s", "damaged_frames", "missing_frames"),
    *("upstream_s", "unestimated_s", "before_start_s"),
)


def save(store, text, start):
    name = f"feed {next(NUMBERS)}"
    seconds = spelt(text, start)
    store.save(name, name, seconds)
    return name, seconds


def totals(figures):
    return +Counter({name: getattr(figures, name) for name in COUNTS})


@st.composite
def cases(draw):
    zone, moment = draw(st.sampled_from(MOMENTS))
    middle = int(datetime.fromisoformat(moment).timestamp())
    run = st.tuples(st.sampled_from([*KINDS, *".DF"]), st.sampled_from([1, 2, 5, 9, 10, 11, 25]))
    runs = draw(st.lists(run | st.just((" ", 3590)), min_size=6, max_size=16))
    gaps = itertools.count()
    text = "".join(kind * size for kind, size in runs if size < 99 or next(gaps) < 2) + "e"
    busy = [index for index, kind in enumerate(text) if kind != " "]
    first = middle - draw(st.sampled_from(busy))
    near = st.sampled_from(busy).map(first.__add__)
    edges = near | st.sampled_from([middle - 3600, middle + 3600, middle + 3700])
    windows = []
    for opens, closes, form in draw(
        st.lists(st.tuples(near, edges, st.integers(0, 2)), max_size=2)
    ):
        moments = [datetime.fromtimestamp(at, ZoneInfo(zone)) for at in sorted((opens, closes))]
        start, end = sorted(each.replace(tzinfo=None) for each in moments)
        if form == 0 and opens != closes:
            windows.append({"start": moments[0].isoformat(), "end": moments[1].isoformat()})
        elif form == 1 and start != end:
            windows.append({"start": start, "end": end})
        elif start != end:
            days = [WEEKDAYS[start.weekday()]]
            windows.append({"weekdays": days, "start": start.time(), "end": end.time()})
    percentiles = [{"percentile": each, "at_least": 3} for each in (0, 12.5, 50)]
    policy = Policy(
        time_zone=zone,
        maintenance=windows,
        targets={"psnr_db": percentiles, "score": percentiles},
        **draw(
            st.sampled_from(
                [
                    {},
                    {"causes": ["transmission", "no_signal"]},
                    {"origins": ["delivery", "upstream"]},
                    {"origins": ["upstream"], "causes": ["transmission", "no_signal"]},
                    {"thresholds": {"severe_damaged_percent": 31, "severe_frozen_percent": 5}},
                ]
            )
        ),
    )
    cuts = sorted({middle - 3600 * draw(st.booleans()), draw(edges), draw(edges), draw(near) + 1})
    return text, first, policy, cuts if len(cuts) > 1 else [*cuts, cuts[0] + 1]


@settings(max_examples=40)
@given(cases())
def test_the_database_agrees_with_a_plain_reckoning(shared_store, case):
    text, first, policy, cuts = case
    name, seconds = save(shared_store, text, first)

    def report(start, end, **options):
        return build_report(shared_store, policy, Selection(start, end, name), **options)

    whole = report(cuts[0], cuts[-1], max_incidents=99, max_steps=9)
    (row,), period = whole.rows, range(cuts[0], cuts[-1])
    expected, figures = plain.reckon(seconds, policy, period), row.figures
    assert totals(figures) == expected["totals"]
    assert +Counter(figures.causes) == expected["causes"]
    assert [
        *(figures.mean_mse, figures.worst_mse, figures.mean_score),
        *figures.psnr_percentiles_db.values(),
        *figures.score_percentiles.values(),
    ] == [level and pytest.approx(level, rel=1e-5) for level in expected["levels"]]
    incidents = sorted((it.start, it.end, it.bad_s, it.origin) for it in whole.incidents)
    assert incidents == expected["incidents"]

    parts = [report(*pair, max_incidents=0).rows[0] for pair in itertools.pairwise(cuts)]
    assert sum((totals(each.figures) for each in parts), Counter()) == expected["totals"]
    assert [step.start for step in row.steps] == [cuts[0], *(step.end for step in row.steps[:-1])]
    assert row.steps[-1].end == cuts[-1]
    for step in row.steps:
        alone = report(step.start, step.end, max_incidents=0).rows[0].figures
        assert list(step[2:]) == [getattr(alone, name) for name in step._fields[2:]]


@pytest.mark.parametrize(
    ("text", "errored_s", "severe_s", "unavailable_s"),
    [
        ("D" * 9 + "." * 10, 9, 9, 0),
        ("DFN" * 3 + "D" + "e" * 10, 10, 0, 10),
        ("D" * 10 + "." * 9 + "D" + "." * 10, 0, 0, 20),
        ("D" * 10 + "." * 9, 0, 0, 19),
        ("D" * 9 + " " + "D" * 9 + "?" + "D" * 9, 27, 27, 0),
        ("D" * 10 + "." * 5 + "?" * 20 + "." * 5 + " " * 20 + "." * 10, 0, 0, 20),
        ("." + "?" * 20 + "v" * 20, 20, 0, 0),
    ],
)
def test_the_ten_second_rule(shared_store, text, errored_s, severe_s, unavailable_s):
    name, _ = save(shared_store, text, T0 - 4)
    figures = build_report(shared_store, Policy(), Selection(channel=name)).rows[0].figures
    found = figures.errored_s, figures.severely_errored_s, figures.unavailable_s
    assert found == (errored_s, severe_s, unavailable_s)


def test_a_period_inherits_an_outage_that_began_long_before(shared_store):
    name, _ = save(shared_store, "D" * 10 + " " * 300_000 + "..e" * 3 + "D" + "." * 10, T0)
    (row,) = build_report(shared_store, Policy(), Selection(T0 + 300_012, None, name)).rows
    assert (row.figures.unavailable_s, row.figures.errored_s, row.figures.measured_s) == (8, 0, 18)


def test_the_rule_looks_past_the_end_of_the_period_and_of_its_hour(shared_store):
    name, _ = save(shared_store, "." + "D" * 10, T0 - 2)
    (row,) = build_report(shared_store, Policy(), Selection(T0 - 2, T0, name)).rows
    assert (row.figures.unavailable_s, row.figures.errored_s) == (1, 0)


def test_expired_detail_changes_no_figure(shared_store):
    name, _ = save(shared_store, "..ec" * 20 + "D" * 12 + "." * 20, T0 - 50)
    policy = Policy(targets={"score": [{"percentile": 20, "at_least": 3}]})
    selection = Selection(T0 - 37, T0 + 55, name)
    before = build_report(shared_store, policy, selection)
    shared_store.expire(Retention(detail_days=1), T0 + 10**6)
    after = build_report(shared_store, policy, selection)
    assert after.rows == before.rows and before.incidents[0].worst.estimate.mse == 650.25
    assert after.incidents == (replace(before.incidents[0], worst=None),)


@pytest.mark.parametrize(
    ("change", "severe_s"),
    [
        # A limit between two millionths is not reached by the lower one.
        ({"damaged_share": 0.333333}, 0),
        ({"damaged_share": 0.333334}, 1),
        # Beside unmeasured frames, a freeze needs 30% of frames that are known to be faulty.
        ({"frozen_share": 1, "unmeasured_frames": 1, "damaged_frames": 5}, 0),
        ({"frozen_share": 1, "unmeasured_frames": 1, "damaged_frames": 6}, 1),
        ({"frozen_share": 1, "unmeasured_frames": 1, "damaged_frames": 1, "missing_frames": 5}, 1),
    ],
)
def test_a_second_is_severe_from_its_limit_on(shared_store, change, severe_s):
    name = f"feed {next(NUMBERS)}"
    shared_store.save(name, name, [replace(KINDS["e"], start=T0, **change)])
    policy = Policy(thresholds={"severe_damaged_percent": "33.33333"})
    figures = build_report(shared_store, policy, Selection(channel=name)).rows[0].figures
    assert (figures.errored_s, figures.severely_errored_s) == (1, severe_s)


def test_the_error_ratios_are_shares_of_the_available_time(shared_store):
    name, _ = save(shared_store, "D" * 20 + "." * 16 + "eeeD", T0)
    figures = build_report(shared_store, Policy(), Selection(channel=name)).rows[0].figures
    found = figures.availability, figures.errored_ratio, figures.severely_errored_ratio
    assert found == (20 / 40, 4 / 20, 1 / 20)


def test_a_second_without_an_estimate_does_not_flatter_the_mean(shared_store):
    name, _ = save(shared_store, "e.", T0)
    shared_store.save(name, name, [replace(KINDS["e"], start=T0 + 2, estimate=None)])
    figures = build_report(shared_store, Policy(), Selection(channel=name)).rows[0].figures
    assert (figures.measured_s, figures.mean_mse) == (3, 6.5 / 2)
