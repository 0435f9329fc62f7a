# ruff: noqa: F811
from dataclasses import replace
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.storage import clashes, feeds, turns
from rrvq_common.storage.store import Upload
from rrvq_common.storage.writing import Result
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from rrvq_headend.reports.render.exports import as_csv, as_object
from rrvq_headend.reports.render.table import as_table
from support.databases import shared_store  # noqa: F401
from support.lettered_seconds import spelt
from support.sample_seconds import T0

NAMES = (f"channel {number}" for number in count())


def turn(text, offset, away_s):
    extra = {"between_turns_s": away_s} if away_s else {}
    return [replace(it, metrics=it.metrics | extra) for it in spelt(text, T0 + offset)]


def reported(store, seconds, start, end):
    store.save("home", channel := next(NAMES), seconds)
    return build_report(store, Policy(), Selection(T0 + start, T0 + end, channel))


@pytest.mark.parametrize(
    ("away_s", "rounds", "between_s", "verdict"),
    [
        (120, 10, 1200, "met"),
        (500, 10, 1200, "met"),
        # It takes no turns, is back later than it said, or dies.
        (0, 10, 0, "not enough data"),
        (60, 10, 600, "not enough data"),
        (120, 3, 360, "not enough data"),
    ],
)
def test_only_the_declared_absence_is_excused(shared_store, away_s, rounds, between_s, verdict):
    seconds = [it for at in range(rounds) for it in turn("." * 60, 180 * at, away_s)]
    report = reported(shared_store, seconds, 0, 1800)
    (row,) = as_object(report)["rows"]
    assert (row["between_turns_s"], row["verdict"]) == (between_s, verdict)
    assert (row["measured_s"], row["unmeasured_s"]) == (60 * rounds, 1800 - 60 * rounds)
    assert ("took turns" in as_table(report)) == bool(between_s)
    assert as_csv(report).endswith(f",{between_s}\r\n")


def test_an_outage_in_a_turn_weighs_as_its_share_of_the_turns(shared_store):
    seconds = turn("." * 100, 0, 900) + turn("." * 30 + "N" * 20 + "." * 50, 1000, 900)
    (row,) = reported(shared_store, seconds, 0, 2000).rows
    assert (row.figures.availability, row.verdict.met, row.verdict.basis) == (
        0.9,
        False,
        "measured",
    )


def test_a_period_between_two_turns_has_no_verdict(shared_store):
    (row,) = reported(shared_store, turn("...", -90_000, 100_000), 0, 600).rows
    assert (row.figures.between_turns_s, row.verdict.word) == (600, "not enough data")


@given(
    st.lists(st.tuples(st.text(".e? ", min_size=1, max_size=9), st.integers(0, 12)), max_size=8),
    st.integers(-30, 0),
)
def test_it_counts_as_one_would_second_by_second(shared_store, parts, start):
    # T0 is on the hour, so the turns straddle two rows.
    seconds, offset = turn(".", -21, 0), -20
    for text, away_s in parts:
        seconds += turn(text, offset, away_s)
        offset += len(text)
    stored = {it.start - T0: it.metrics.get("between_turns_s") for it in seconds}
    back, expected = -99, 0
    for at in range(-30, 40):
        back = at + 1 + stored[at] if stored.get(at) else back
        expected += start <= at < back and at not in stored
    figures = reported(shared_store, seconds, start, 40).rows[0].figures
    assert figures.between_turns_s == expected <= figures.unmeasured_s


def test_a_feed_is_awaited_only_if_its_last_second_is_a_turns(shared_store):
    homes = {"away": turn("..", -1, 70_000), "stays": turn("..", -2, 50) + turn(".", 0, 0)}
    shared_store.save_many([Upload(name, "awaited", homes[name]) for name in homes])
    with shared_store.database.reading() as connection:
        away, stays = (feeds.find(connection, name, "awaited") for name in homes)
        assert turns.away_after(connection, {away: T0 + 1, stays: T0 + 1}) == {away: 70_000}


def test_a_full_outbox_keeps_what_a_turn_declared():
    message = Result.of(*turn(".", 0, 120)).message
    assert clashes.trimmed(message) == message.SerializeToString(deterministic=True)
