"""Disks that fill up: the home's, and the headend's with its database and temporary files."""

import os
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from rrvq_common.clock import Clock
from rrvq_common.errors import RrvqError
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import Announced
from rrvq_common.storage.store import open_store
from rrvq_headend.channels import archive, channel
from rrvq_receiver.upload import write_buffer
from rrvq_receiver.upload.outbox import Outbox
from support.broadcast import SCHEME, tiny_stream
from support.clocks import StillClock
from support.fault_rig import BACKLOG, Rig, wait_for
from support.listening import free_port
from support.own_disk import filled, on_own_disks
from support.sample_seconds import T0, clean


@on_own_disks
def test_both_ends_go_on_when_there_is_room_again(tmp_path, central_disk, home_disk):
    urls = (f"sqlite:///{disk}/results.db" for disk in (central_disk, home_disk))
    with Rig(tmp_path, *urls) as rig:
        rig.local.save("home", "earlier", BACKLOG, for_upload=True)
        with filled(home_disk):
            rig.start_headend(environment=os.environ | {"TMPDIR": str(central_disk)})
            rig.start_home()
            rig.until(lambda: rig.stored() and len(rig.stored("earlier")) == len(BACKLOG))
            with filled(central_disk):
                rig.until(lambda: "its database cannot be written" in rig.home.log)
                rig.until(lambda: "channel one waits" in rig.headend.log)
                rig.until_measured(1)
                assert len(rig.stored()) < len(rig.measured())
                assert rig.local.load("home", "one") == []
        rig.until(lambda: "channel one goes on" in rig.headend.log)
        rig.until_well()
        rig.finish()


@pytest.fixture
def local(tmp_path):
    with open_store(f"sqlite:///{tmp_path}/home.db") as store:
        yield store


def refuse(*_, **__):
    raise RrvqError("the disk is full")


def test_a_live_home_keeps_its_latest_seconds_and_owns_up_to_the_rest(local, monkeypatch, caplog):
    monkeypatch.setattr(write_buffer, "MAX_SECONDS", 100)
    still = StillClock(monkeypatch, write_buffer)
    outbox = Outbox(local, "home", "one", None, clock=Clock(still.time, still.monotonic))
    with monkeypatch.context() as full:
        full.setattr(local, "save_many", refuse)
        for offset in range(130):
            outbox.add([clean(offset)])
    assert caplog.text.count("the oldest are lost") == 1
    outbox.add([clean(130)])
    assert [second.start - T0 for second in local.load("home", "one")] == list(range(30, 131))
    with pytest.raises(RrvqError, match="30 seconds of results are lost: the disk is full"):
        outbox.close()


def test_seconds_wait_in_memory_while_another_program_locks_the_file(local, caplog):
    local.database.patience_s = 0.01
    with Outbox(local, "home", "one", None) as outbox:
        with closing(sqlite3.connect(local.database.name)) as other:
            other.execute("BEGIN IMMEDIATE")
            outbox.add([clean(0)])
        assert "database is locked" in caplog.text and local.load("home", "one") == []
    assert local.load("home", "one") == [clean(0)]


def test_a_file_is_not_measured_on_once_seconds_are_lost(local, monkeypatch):
    monkeypatch.setattr(write_buffer, "MAX_SECONDS", 2)
    monkeypatch.setattr(local, "save_many", refuse)
    with Outbox(local, "home", "one", None) as outbox:
        outbox.add([clean(0), clean(1)])
        with pytest.raises(RrvqError, match="3 seconds of results are lost"):
            outbox.add([clean(2)])


def test_the_channel_of_a_file_waits_for_room(monkeypatch, caplog):
    monkeypatch.setattr(channel, "RETRY_S", 0.01)
    source, write = str(tiny_stream()), os.pwrite
    monkeypatch.setattr("os.pwrite", lambda *_: 0)
    with closing(channel.Channel("one", source, SCHEME)) as served:
        wait_for(lambda: "channel one waits" in caplog.text)
        monkeypatch.setattr("os.pwrite", write)
        wait_for(lambda: served.archive.end == 60)


def test_a_live_channel_that_fills_the_disk_itself_shortens_its_window(monkeypatch):
    frames = [Announced(n, n, n, CLOCK_HZ, 16, 16) for n in range(100)]
    append = archive.Archive.append

    def append_within_25_frames(self, frame, projections):
        if len(self.announced(0, 100)) == 25:
            raise OSError("the disk is full")
        append(self, frame, projections)

    monkeypatch.setattr(archive.Archive, "append", append_within_25_frames)
    monkeypatch.setattr(channel, "announce", lambda *_: ((f, np.zeros(4, "u2")) for f in frames))
    with closing(channel.Channel("one", f"udp://127.0.0.1:{free_port()}", SCHEME)) as served:
        wait_for(lambda: served.archive.end == 100)
        assert served.archive.announced(0, 100) == frames[80:]
