"""kill -9 in mid-upload. A lock on PostgreSQL's roll-ups holds an upload inside its transaction."""

from contextlib import contextmanager

import pytest

from rrvq_receiver.upload.outbox import BATCH_SECONDS
from support.databases import postgres
from support.fault_rig import BACKLOG, Rig

WAITING = """SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'hours'::regclass
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path, postgres().new_database()) as rig:
        rig.local.save("home", "earlier", BACKLOG, for_upload=True)
        yield rig


@contextmanager
def upload_under_way(rig, start):
    with rig.central.database.writing() as connection:
        # Taking it also waits out the transaction of a headend that has been killed.
        connection.exec_driver_sql("LOCK TABLE hours IN EXCLUSIVE MODE")
        start()
        rig.until(lambda: connection.exec_driver_sql(WAITING).scalar())
        yield


def acknowledged(rig):
    return len(BACKLOG) - sum(e.channel == "earlier" for e in rig.local.pending("home", 1000))


@contextmanager
def reply_withheld(rig, start):
    with upload_under_way(rig, start):
        rig.relay.flowing.clear()
        before = len(rig.stored("earlier"))
    rig.until(lambda: len(rig.stored("earlier")) > before)
    assert acknowledged(rig) <= before
    yield
    rig.relay.cut()
    rig.relay.flowing.set()


def test_a_headend_is_killed_before_its_commit_and_before_its_reply(rig):
    with upload_under_way(rig, rig.start):
        rig.headend.kill()
    assert rig.stored("earlier") == [] and acknowledged(rig) == 0
    with reply_withheld(rig, rig.start_headend):
        rig.headend.kill()
    rig.start_headend()
    rig.until(lambda: acknowledged(rig) == len(BACKLOG))
    rig.finish()


def test_a_home_is_killed_before_the_commit_and_before_the_reply(rig):
    with upload_under_way(rig, rig.start):
        rig.until(lambda: rig.local.load("home", "one"))
        rig.home.kill()
    committed = rig.local.load("home", "one")
    rig.until(lambda: len(rig.stored("earlier")) == BATCH_SECONDS)
    with reply_withheld(rig, rig.start_home):
        rig.home.kill()
    rig.start_home()
    rig.until_measured(1)
    rig.finish()
    assert rig.stored()[: len(committed)] == committed
    assert len(rig.stored("earlier")) == len(BACKLOG)
