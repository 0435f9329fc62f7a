import threading
from types import SimpleNamespace

import pytest
from fastapi import HTTPException

from rrvq_common.errors import RrvqError
from rrvq_headend.web import pacing, questions
from rrvq_headend.web.pacing import Lane, Reckoned, Reckoner
from support.processes import TIMEOUT_S


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0)
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    monkeypatch.setattr(pacing, "PATIENCE_S", 0)
    return clock


def finished():
    for thread in threading.enumerate():
        if thread.name == "reckoning":
            thread.join(TIMEOUT_S)


def test_a_result_is_kept_then_renewed_behind_its_reader_then_forgotten(clock):
    reckoner, go, runs = Reckoner(lambda: clock.now_s), threading.Semaphore(0), []

    def work():
        assert go.acquire(timeout=TIMEOUT_S)
        clock.now_s += 2
        runs.append(None)
        return len(runs)

    def ask():
        return reckoner.soon(Lane.LARGE, "key", work)

    assert ask() is ask() is None
    assert reckoner.soon(Lane.SMALL, "other", lambda: "at once") == Reckoned("at once")
    go.release()
    finished()
    clock.now_s = 21
    assert ask() == reckoner.kept("key") == Reckoned(1, 0)
    clock.now_s = 22
    assert ask() == Reckoned(1, 0)
    go.release()
    finished()
    assert ask() == Reckoned(2, 22)
    clock.now_s += pacing.FORGET_S
    assert reckoner.kept("key") is None


def test_a_failure_is_told_once_and_then_tried_again(clock):
    reckoner, go = Reckoner(lambda: 0), threading.Event()

    def fail():
        go.wait(TIMEOUT_S)
        raise RrvqError("down")

    reckoner.soon(Lane.LARGE, "key", fail)
    go.set()
    finished()
    with pytest.raises(RrvqError, match="down"):
        reckoner.soon(Lane.LARGE, "key", fail)
    reckoner.soon(Lane.LARGE, "key", lambda: "up")
    finished()
    assert reckoner.kept("key").value == "up"


def test_the_background_is_bounded_and_drops_what_nobody_waits_for(clock):
    reckoner, begun, go = Reckoner(lambda: 0), threading.Event(), threading.Event()
    reckoner.soon(Lane.REPORT, 0, lambda: begun.set() or go.wait(TIMEOUT_S))
    assert begun.wait(TIMEOUT_S)
    for key in range(1, pacing.MAX_KEPT):
        reckoner.soon(Lane.REPORT, key, lambda: "done")
    with pytest.raises(HTTPException, match="busy"):
        reckoner.soon(Lane.REPORT, "one more", lambda: "done")
    clock.now_s += pacing.WAIT_S
    reckoner.soon(Lane.REPORT, 2, lambda: "done")
    go.set()
    finished()
    assert [key for key in range(pacing.MAX_KEPT) if reckoner.kept(key)] == [0, 2]


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("report", "54.90 EUR"),
        ("incidents?last=1h&page=9", "5 incidents"),
        ("channel?channel=one", "Homes with trouble"),
        ("home?receiver=lossy&channel=one", "3 of 3 homes"),
        ("incident?receiver=lossy&channel=one&at=2023-11-16T12:58:21", "3 of 3 homes"),
        ("alarm?id=3", "3 of 3 homes"),
    ],
)
def test_a_large_page_comes_from_the_background(room, monkeypatch, page, words):
    monkeypatch.setattr(questions, "SMALL_WORK", 0)
    for _ in range(2):
        room.get(page).raise_for_status()
        finished()
    assert words in room.get(page).text
