"""What the pages and the API both ask of the database, at a pace that spares a headend."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from fastapi import Depends, HTTPException, Request

from rrvq_common.storage.store import Store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.fleet import Glance, fleet
from rrvq_headend.reports.reckoning.incident_search import incident_at, list_incidents
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.reading import Feed, list_feeds
from rrvq_headend.reports.reckoning.report import Report, Selection, build_report

FLEET_FRESH_S = 1
FLEET_STALE_S = 10
WAIT_S = 30
MAX_WAITING = 12


class Site:
    """The database and the policy behind the page, with the limits on reading them."""

    def __init__(self, store: Store, policy: Policy, *, login: bool) -> None:
        self.store = store
        self.policy = policy
        self.login = login
        self.last_failure = ""
        self._glancing, self._reckoning = threading.Lock(), threading.Lock()
        self._queue = threading.Semaphore(MAX_WAITING)
        self._fleet: tuple[list[Glance], int] = [], 0
        self._fresh_until = -math.inf

    def fleet(self) -> tuple[list[Glance], int]:
        """The fleet and the Unix time of its reading, which all viewers share."""
        with self._glancing:
            if (began := time.monotonic()) >= self._fresh_until:
                now = int(time.time())
                self._fleet, self.last_failure = (fleet(self.store, now), now), ""
                # A large fleet is read less often, so that the page leaves the CPU to the
                # receivers' answers.
                rest_s = min(max(FLEET_FRESH_S, 10 * (time.monotonic() - began)), FLEET_STALE_S)
                self._fresh_until = time.monotonic() + rest_s
            return self._fleet

    def feeds(self) -> list[Feed]:
        with self.store.database.reading() as connection:
            return list_feeds(connection)

    def report(self, selection: Selection, incidents: int, max_steps: int) -> Report:
        with self._turn():
            return build_report(
                self.store, self.policy, selection, max_incidents=incidents, max_steps=max_steps
            )

    def incidents(
        self, selection: Selection, indices: range, order: str
    ) -> tuple[list[Incident], int]:
        latest = order == "latest"
        with self._turn():
            return list_incidents(self.store, self.policy, selection, indices, latest=latest)

    def incident(self, feed: Feed, at: int) -> Incident:
        with self._turn():
            found = incident_at(self.store, self.policy, feed.receiver, feed.channel, at)
        if found is None:
            raise HTTPException(404, "This home had no incident at that time.")
        return found

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Wait for the turn to reckon, which one request has at a time.

        Those that wait are limited too, since each holds a thread that the fleet page may need.
        """
        busy = HTTPException(503, "The server is busy with other reports. Try again soon.")
        if not self._queue.acquire(blocking=False):
            raise busy
        admitted = self._reckoning.acquire(timeout=WAIT_S)
        self._queue.release()
        if not admitted:
            raise busy
        try:
            yield
        finally:
            self._reckoning.release()


async def _site(request: Request) -> Site:
    return request.app.state.site


TheSite = Annotated[Site, Depends(_site)]
