"""When a reckoning runs: a small one at once, and a large one in the background, to be kept."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Generic, TypeVar

from fastapi import HTTPException

WAIT_S = 30
MAX_WAITING = 12
# A page waits this long for the background, before it says that it is being reckoned.
PATIENCE_S = 0.4
# A result is kept this many times as long as it took, and is then renewed for those who still ask.
KEPT_FACTOR = 10
FORGET_S = 120
MAX_KEPT = 8
_BUSY = "The server is busy with other reports. Try again soon."

Result = TypeVar("Result")


class Lane(Enum):
    """Reckonings of one size, which run one at a time. So none waits for a much longer one."""

    SMALL = auto()
    LARGE = auto()
    REPORT = auto()


@dataclass(frozen=True)
class Reckoned(Generic[Result]):
    """A result. One from the background has the Unix time `at` which its reckoning began."""

    value: Result
    at: int | None = None


@dataclass
class _Job:
    latest: Reckoned[Any] | None = None
    error: Exception | None = None
    running: bool = False
    ended: threading.Event = field(default_factory=threading.Event)
    # Both are steady time.
    asked_s: float = 0
    fresh_until_s: float = -math.inf


class Reckoner:
    """Runs reckonings in their lanes, and keeps the results of the background."""

    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self._lanes = {lane: threading.Lock() for lane in Lane}
        self._waiting = threading.Semaphore(MAX_WAITING)
        self._jobs: dict[Hashable, _Job] = {}
        self._lock = threading.Lock()

    def wait_for(self, lane: Lane, work: Callable[[], Result]) -> Result:
        """A new result, however long it takes."""
        with self._turn(lane):
            return work()

    def soon(
        self, lane: Lane, key: Hashable, work: Callable[[], Result]
    ) -> Reckoned[Result] | None:
        """The latest result for `key`, or None while the first is being reckoned."""
        if lane is Lane.SMALL:
            return Reckoned(self.wait_for(lane, work))
        with self._lock:
            job = self._job(key)
            if begins := not job.running and not job.error and job.asked_s >= job.fresh_until_s:
                job.running = True
                thread = threading.Thread(
                    None, self._run, "reckoning", (lane, job, work), daemon=True
                )
                thread.start()
        if begins and job.latest is None:
            job.ended.wait(PATIENCE_S)
        if error := job.error:
            with self._lock:
                self._jobs.pop(key, None)
            raise error
        return job.latest

    def kept(self, key: Hashable) -> Reckoned[Any] | None:
        with self._lock:
            self._forget()
            return self._jobs[key].latest if key in self._jobs else None

    def _forget(self) -> None:
        now_s = time.monotonic()
        self._jobs = {
            other: job
            for other, job in self._jobs.items()
            if job.running or now_s < max(job.fresh_until_s, job.asked_s + FORGET_S)
        }

    def _job(self, key: Hashable) -> _Job:
        self._forget()
        if key not in self._jobs and len(self._jobs) >= MAX_KEPT:
            idle = {other: job.asked_s for other, job in self._jobs.items() if not job.running}
            if not idle:
                raise HTTPException(503, _BUSY)
            del self._jobs[min(idle, key=idle.__getitem__)]
        job = self._jobs.setdefault(key, _Job())
        job.asked_s = time.monotonic()
        return job

    def _run(self, lane: Lane, job: _Job, work: Callable[[], Any]) -> None:
        try:
            with self._lanes[lane]:
                # Whoever clicks through several periods has left all but the last by now.
                if (began_s := time.monotonic()) < job.asked_s + WAIT_S:
                    at = int(self._now_s())
                    job.latest = Reckoned(work(), at)
                    ended_s = time.monotonic()
                    job.fresh_until_s = ended_s + KEPT_FACTOR * (ended_s - began_s)
        except Exception as error:
            job.error = error
        finally:
            job.running = False
            job.ended.set()

    @contextmanager
    def _turn(self, lane: Lane) -> Iterator[None]:
        # Those that wait are limited too, since each holds a thread that the first page may need.
        if not self._waiting.acquire(blocking=False):
            raise HTTPException(503, _BUSY)
        admitted = self._lanes[lane].acquire(timeout=WAIT_S)
        self._waiting.release()
        if not admitted:
            raise HTTPException(503, _BUSY)
        try:
            yield
        finally:
            self._lanes[lane].release()
