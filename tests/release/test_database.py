"""A database that the release wrote opens whole, and gives the same report."""

import csv
import io
import json
from dataclasses import replace

import pytest

from release.released_database import (
    HOME,
    REPORTS,
    contents,
    differences,
    load,
    pinned_contents,
    pinned_lines,
    pinned_text,
)
from rrvq_common.storage.store import open_store
from support.databases import KINDS, database_url, new_url  # noqa: F401
from support.release import TODAY


@pytest.fixture(params=KINDS, scope="module")
def url(request, tmp_path_factory):
    return load(new_url(request.param, tmp_path_factory.mktemp("released")))


def assert_same(released, today):
    found = list(differences(released, today))
    assert not found, "\n".join(found)


def report(url, name):
    kind = name.rpartition(".")[2]
    return TODAY.run("report", f"--db={url}", f"--format={kind}", *REPORTS[name])


def test_the_text_uses_every_table_and_layout():
    rows = pinned_lines("rows.jsonl")
    tables = pinned_text("schema-sqlite.sql").split("CREATE TABLE ")[1:]
    assert {name for name, _ in rows} == {each.split()[0] for each in tables} - {"alembic_version"}
    assert {int(row["data"][:2], 16) for name, row in rows if name == "details"} == {0, 60}
    assert {row["whole"] for name, row in rows if name == "outbox"} == {True, False}
    assert any("(unchecked clock " in row["receiver"] for name, row in rows if name == "feeds")


def test_everything_reads_back(url):
    with open_store(url, create=False) as store:
        assert_same(pinned_contents(), contents(store))


@pytest.mark.parametrize("name", ["report.json", "report-of-a-period.json"])
def test_the_report_is_the_same(url, name):
    assert_same(json.loads(pinned_text(name)), json.loads(report(url, name)))


def test_homes_with_gaps_keep_their_figures(url):
    released = json.loads(pinned_text("report-with-gaps.json"))
    # What may be concluded from too little data is left open.
    del released["credit"]
    for row in released["rows"]:
        del row["met"], row["verdict"], row["credit"]
        for target in row["targets"]:
            del target["met"]
    assert_same(released, json.loads(report(url, "report-with-gaps.json")))


def test_the_csv_is_the_same(url):
    def cell(text):
        return float(text) if text.replace(".", "", 1).isdigit() and len(text) > 12 else text

    def rows(text):
        return [{k: cell(v) for k, v in row.items()} for row in csv.DictReader(io.StringIO(text))]

    assert_same(rows(pinned_text("report.csv")), rows(report(url, "report.csv")))


def test_new_results_join_the_old(database_url):  # noqa: F811
    with open_store(load(database_url), create=False) as store:
        old, waiting = store.load(HOME, "one"), store.pending(HOME, 100)
        # They complete the minute that the release left plain, which packs it again.
        new = [replace(old[-1], start=old[-1].start + step) for step in range(1, 31)]
        store.save(HOME, "one", new, for_upload=True)
        store.save("new home", "one", new)
        both = store.load(HOME, "one")
        assert [second.start for second in both] == [second.start for second in old + new]
        assert both[60:] == old[60:] + new
        assert store.load("new home", "one") == new
        assert len(store.pending(HOME, 100, after_id=waiting[-1].id)) == len(new)


def test_results_that_are_sent_again_change_nothing(database_url):  # noqa: F811
    with open_store(load(database_url), create=False) as store:
        for latest in store.latest():
            feed = latest.receiver, latest.channel
            store.save(*feed, store.load(*feed) + store.load_set_aside(*feed))
        assert_same(pinned_contents(), contents(store))
