import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date

import pytest
import sqlalchemy as sa
from click.testing import CliRunner

from rrvq_common.errors import RrvqError
from rrvq_common.storage import backup, homes, moving, schema
from rrvq_common.storage.store import open_store
from rrvq_headend.commands.database import database
from rrvq_headend.commands.report import report
from support import every_table, troubled_homes
from support.databases import postgres
from support.processes import TIMEOUT_S
from support.sample_seconds import T0, clean


def run(command, *arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def contents(url):
    with open_store(str(url), create=False) as store:
        return every_table.contents(store.database)


@pytest.fixture
def file(tmp_path):
    """A database with two rows in every table."""
    with open_store(str(path := tmp_path / "old.db")) as store:
        every_table.fill(store.database, 1, "first")
        every_table.fill(store.database, 8, "second")
    return path


@pytest.fixture
def target():
    return postgres().new_database()


def test_the_report_is_the_same_after_a_backup_and_a_move(tmp_path, target):
    old, copy = tmp_path / "old.db", tmp_path / "it's a copy.db"
    with open_store(str(old)) as store:
        troubled_homes.fill(store, T0)
        troubled_homes.fill_upstream(store, T0)
        terms = {"contract_end": date(2027, 2, 1), "retired": T0 - 50}
        homes.apply(store.database, [homes.Change("lossy", {"region": "Zürich"}, terms)])
        run(database, "backup", copy, "--db", old)
    run(database, "move", target, "--db", copy)
    for form in ("json", "html"):
        before, *after = (
            run(report, "--db", it, "--format", form, "--group-by", "region")
            for it in (old, copy, target)
        )
        assert after == [before, before] and "rich" in before


def test_every_table_arrives_and_new_ids_follow_the_old(file, target):
    with open_store(str(file)) as store:
        store.save("second", "new", [clean(0), clean(1)], for_upload=True)
        with store.database.writing() as connection:
            connection.execute(schema.outbox.delete().filter_by(id=10))
    before = contents(file)
    assert moving.move(str(file), target) == sum(map(len, before.values()))
    assert contents(target) == contents(file) == before and all(before.values())
    with open_store(target) as store:
        store.save("third", "one", [clean(0)], for_upload=True)
        assert [entry.id for entry in store.pending("third", 9)] == [11]
    assert {row[:2] for row in contents(target)["feeds"]} >= {(9, "second"), (10, "third")}


def test_a_target_with_anything_in_it_is_refused(file, target):
    with open_store(target) as store:
        store.save_thumbnail("one", T0, b"jpeg")
        before = contents(target)
        with pytest.raises(RrvqError, match="is not empty: it has rows in thumbnails"):
            moving.move(str(file), target)
        assert contents(target) == before
        with store.database.writing() as connection:
            connection.execute(schema.thumbnails.delete())
            connection.execute(sa.text("CREATE TABLE bills (id integer)"))
    with pytest.raises(RrvqError, match="it has a table bills"):
        moving.move(str(file), target)


def test_a_file_that_a_headend_has_open_is_not_moved(file, target):
    with open_store(str(file)), pytest.raises(RrvqError, match="it is in use"):
        moving.move(str(file), target)


def test_nobody_can_write_during_a_move(file, target, monkeypatch):
    def write(*_):
        with closing(sqlite3.connect(file, timeout=0)) as other:
            other.execute("DELETE FROM thumbnails")

    monkeypatch.setattr(moving, "_continue_ids", write)
    with pytest.raises(RrvqError, match="locked"):
        moving.move(str(file), target)


def test_a_move_that_is_killed_leaves_nothing_and_can_be_repeated(file, target):
    before = contents(file)
    script = (
        "import os, sys; from rrvq_common.storage import moving\n"
        "last = moving.metadata.sorted_tables[-1]\n"
        "moving._continue_ids = lambda old, new, table: table is last and os._exit(9)\n"
        "moving.move(*sys.argv[1:])"
    )
    command = [sys.executable, "-c", script, file, target]
    assert subprocess.run(command, timeout=TIMEOUT_S).returncode == 9
    assert not any(contents(target).values())
    moving.move(str(file), target)
    assert contents(target) == before


def test_a_value_that_arrives_changed_stops_the_move(file, target):
    with open_store(target) as store, store.database.writing() as connection:
        connection.execute(sa.text("ALTER TABLE headends ALTER since TYPE real"))
    with pytest.raises(RrvqError, match="headends did not arrive as it was sent"):
        moving.move(str(file), target)
    assert not any(contents(target).values())


def test_a_damaged_file_is_named_and_neither_moved_nor_backed_up(file, target, tmp_path):
    with closing(sqlite3.connect(file)) as connection:
        query = "SELECT rootpage FROM sqlite_master WHERE name = 'thumbnails'"
        (page,) = connection.execute(query).fetchone()
    with file.open("r+b") as damaged:
        damaged.seek((page - 1) * 4096)
        damaged.write(b"\xff" * 100)
    for arguments in (("move", target), ("backup", tmp_path / "copy.db")):
        with pytest.raises(RrvqError, match=r"old\.db.*malformed"):
            run(database, *arguments, "--db", file)
    assert not any(contents(target).values()) and list(tmp_path.iterdir()) == [file]


def test_a_backup_has_what_was_committed_while_a_writer_is_at_work(file, tmp_path):
    file.chmod(0o640)
    with open_store(str(file)) as store:
        every_table.fill(store.database, 3, "only in the log")
        committed = contents(file)
        with store.database.writing() as connection:
            connection.execute(schema.thumbnails.delete())
            backup.back_up(str(file), copy := tmp_path / "copy.db")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy.db", "old.db"]
    assert (contents(copy), copy.stat().st_mode & 0o777) == (committed, 0o640)
    with closing(sqlite3.connect(copy)) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_a_backup_upgrades_nothing(tmp_path):
    with closing(sqlite3.connect(old := tmp_path / "old.db")) as connection:
        connection.executescript("CREATE TABLE alembic_version AS SELECT '0001' AS version_num")
    backup.back_up(str(old), copy := tmp_path / "copy.db")
    for path in (old, copy):
        with closing(sqlite3.connect(path)) as connection:
            assert connection.execute("SELECT * FROM alembic_version").fetchall() == [("0001",)]


def test_an_interrupted_backup_leaves_no_file(file, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(backup, "_finish", interrupt)
    with pytest.raises(KeyboardInterrupt):
        backup.back_up(str(file), tmp_path / "copy.db")
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("backup", "old.db", "--db", "old.db"), "old.db exists already"),
        (("backup", "old.db-journal", "--db", "old.db"), "needs for itself"),
        (("backup", "none/copy.db", "--db", "old.db"), "there is no folder none"),
        (("backup", "copy.zip", "--db", "old.db"), "cannot be written as .zip"),
        (("backup", "copy.db", "--db", "odl.db"), "there is no such file"),
        (("backup", "copy.db", "--db", "postgresql://127.0.0.1:1/x"), "pg_dump"),
        (("move", "new.db", "--db", "old.db"), "is not a URL like postgresql"),
    ],
)
def test_a_wrong_call_changes_nothing(file, monkeypatch, arguments, words):
    monkeypatch.chdir(file.parent)
    before = file.read_bytes()
    with pytest.raises(RrvqError, match=words):
        run(database, *arguments)
    assert (list(file.parent.iterdir()), file.read_bytes()) == ([file], before)
