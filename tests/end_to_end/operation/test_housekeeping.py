import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.periodic import repeating
from rrvq_common.storage import tokens
from rrvq_common.storage.store import open_store
from rrvq_common.storage.trimming import Trimmed
from rrvq_receiver.upload.disk_limit import DiskLimit
from support.databases import postgres
from support.guarded import eventually
from support.sample_seconds import damaged
from support.settings import settings


def test_a_running_headend_expires_old_results_and_keeps_new_ones(operated):
    assert operated.stored and not operated.old_seconds


def test_nothing_expires_by_default():
    found = settings("headend", "--channel=one=a.ts")
    assert found["detail_days"] is found["report_days"] is None


def test_work_goes_on_after_failures_that_are_logged_once(caplog):
    caplog.set_level("INFO")
    turns = []

    def work():
        turns.append(None)
        if len(turns) < 4:
            raise RrvqError("it is down")

    with repeating("sweeping", work, 0.001):
        eventually(lambda: len(turns) > 5)
    assert caplog.messages == ["sweeping fails for now: it is down", "sweeping works again"]


def test_a_receivers_file_is_held_to_its_size(tmp_path):
    path = tmp_path / "r.db"
    with open_store(f"sqlite:///{path}") as store:
        seconds = [damaged(at, shape=(150, 150)) for at in range(240)]
        store.save("home", "one", seconds, for_upload=True)
        with (unlimited := DiskLimit(store, 0)).held(), (usual := DiskLimit(store, None)).held():
            pass
        assert unlimited.stripped == usual.stripped == 0
        with (disk := DiskLimit(store, 1)).held():
            eventually(lambda: disk.stripped)
        assert len(store.pending("home", 1000)) == 240 and not disk.dropped
    assert path.stat().st_size <= 1_000_000


def test_a_headends_database_is_never_trimmed(tmp_path):
    with open_store(f"sqlite:///{tmp_path}/h.db") as store:
        tokens.issue(store, "home", tokens.Role.RECEIVER)
        with pytest.raises(RrvqError, match="a headend's"):
            DiskLimit(store, 5)
        store.trim = lambda _: pytest.fail("it was trimmed")
        with DiskLimit(store, None).held():
            pass


def test_postgresql_is_never_trimmed_even_without_tokens():
    with open_store(postgres().new_database()) as store, pytest.raises(RrvqError, match="Postgre"):
        DiskLimit(store, 5)


def test_results_that_trimming_drops_are_counted(local):
    trims = [Trimmed(stripped=3, dropped=2)]
    local.trim = lambda _: trims.pop() if trims else Trimmed(stripped=0, dropped=0)
    with (disk := DiskLimit(local, 5)).held():
        eventually(lambda: disk.stripped)
    assert (disk.stripped, disk.dropped) == (3, 2)
