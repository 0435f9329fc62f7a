"""A feed is in the contract from its first packet on."""

# ruff: noqa: F811
import itertools

import pytest
import sqlalchemy as sa

from release.released_database import pinned_text
from rrvq_common.storage import schema
from rrvq_common.storage.retention import Retention
from rrvq_common.storage.store import open_store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from support.databases import database_url, shared_store, store  # noqa: F401
from support.lettered_seconds import spelt
from support.sample_seconds import T0

POLICY = Policy(penalty={"fee": 10, "currency": "EUR", "tiers": [{"credit_percent": 100}]})
DARK, CALM = "N" * 70, "." * 70


def outcomes(store, **selection):
    rows = build_report(store, POLICY, Selection(**selection)).rows
    return {
        it.receiver: (it.verdict.word, it.figures.before_start_s, it.figures.unavailable_s)
        for it in rows
    }


def test_a_home_without_a_packet_is_owed_nothing(shared_store):
    shared_store.save("new", "never", spelt(DARK + " " * 5 + "A?L", T0))
    report = build_report(shared_store, POLICY, Selection(channel="never"))
    (row,) = report.rows
    assert (row.verdict.word, row.verdict.met, row.verdict.credit) == ("never started", None, None)
    assert (report.credit, report.incidents, row.incidents, report.breached) == (0, (), 0, False)
    figures = row.figures
    assert (figures.measured_s, figures.no_reference_s, figures.unmeasured_s) == (0, 73, 5)
    assert (figures.upstream_s, figures.missing_frames, figures.before_start_s) == (0, 0, 78)


def test_the_start_is_the_same_in_any_order_of_upload(shared_store):
    seconds = spelt(DARK + CALM + DARK + CALM, T0)
    parts = [seconds[first : first + 70] for first in range(0, 280, 70)]
    for number, order in enumerate(itertools.permutations(parts)):
        for part in order:
            shared_store.save(str(number), "order", part)
    assert set(outcomes(shared_store, channel="order").values()) == {("breached", 70, 70)}


def test_a_later_packet_does_not_change_the_verdict_on_the_time_before(shared_store):
    shared_store.save("a", "late", spelt(DARK + CALM, T0))
    assert outcomes(shared_store, channel="late") == {"a": ("met", 70, 0)}
    assert outcomes(shared_store, channel="late", end=T0 + 70) == {"a": ("never started", 70, 0)}


def test_packets_without_a_picture_are_a_start(shared_store):
    shared_store.save("a", "scrambled", spelt("NNx" + DARK, T0))
    assert outcomes(shared_store, channel="scrambled") == {"a": ("breached", 2, 71)}


def expire_the_first_seconds(store):
    store.save("old", "one", spelt("." + DARK + CALM, T0 - 1))
    store.save("dead", "one", spelt("." + DARK, T0 - 1))
    store.expire(Retention(report_days=1), T0 + 86_400)


def test_a_feed_whose_start_has_expired_has_still_started(store):
    expire_the_first_seconds(store)
    store.save("dead", "one", spelt("N", T0 + 70))
    assert outcomes(store) == {"old": ("breached", 0, 70), "dead": ("breached", 0, 71)}


@pytest.fixture
def released(database_url):
    """An open store, and a function that opens it anew as if the first release had written it."""
    first = pinned_text("schema-sqlite.sql")
    later = [it for it in schema.metadata.sorted_tables[::-1] if f"TABLE {it.name} (" not in first]

    def reopen():
        with store.database.writing() as connection:
            for statement in (
                "ALTER TABLE feeds DROP COLUMN first_packet",
                *(f"DROP TABLE {table.name}" for table in later),
                "UPDATE alembic_version SET version_num = '0001'",
            ):
                connection.execute(sa.text(statement))
        return open_store(database_url)

    with open_store(database_url) as store:
        yield store, reopen


def test_the_migration_finds_each_feeds_first_packet(released):
    old, reopen = released
    texts = {
        "good": CALM + DARK,
        "late": "N" * 1000 + CALM,
        "never": DARK,
        "scrambled": "Nx" + DARK,
    }
    for name, text in texts.items():
        old.save(name, "one", spelt(text, T0 - 30))
    with reopen() as store:
        assert outcomes(store) == {
            "good": ("breached", 0, 70),
            "late": ("met", 1000, 0),
            "never": ("never started", 70, 0),
            "scrambled": ("breached", 1, 71),
        }


def test_the_migration_takes_a_dark_start_at_the_edge_of_retention_for_an_outage(released):
    old, reopen = released
    expire_the_first_seconds(old)
    old.save("new", "one", spelt(DARK, T0 + 3600))
    with reopen() as store:
        store.save("dead", "one", spelt(CALM, T0 + 70))
        assert outcomes(store) == {
            "old": ("breached", 0, 70),
            "dead": ("breached", 0, 70),
            "new": ("never started", 70, 0),
        }
