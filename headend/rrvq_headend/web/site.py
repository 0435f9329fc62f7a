"""What the pages and the API both ask of the database, at a pace that spares a headend."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from rrvq_common.results.labels import Labels
from rrvq_common.storage import homes
from rrvq_common.storage.store import Store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.channels import ChannelGlance, channels
from rrvq_headend.reports.reckoning.fleet import Glance, fleet
from rrvq_headend.reports.reckoning.reading import Feed, list_feeds
from rrvq_headend.web.pacing import Reckoner

FLEET_FRESH_S = 1
FLEET_STALE_S = 10


@dataclass(frozen=True)
class Fleet:
    """One reading of all feeds, the worst first, at the Unix time `at`.

    `labels` is by home, and `unwatched` has the homes that are retired or out of contract.
    """

    at: int
    glances: list[Glance]
    labels: Mapping[str, Labels]
    unwatched: Set[str]

    def labels_of(self, feed: Feed) -> Labels:
        return self.labels.get(feed.receiver, {})


class Site:
    """The database and the policy behind the page, with the limits on reading them."""

    def __init__(
        self, store: Store, policy: Policy, *, login: bool, clock: Callable[[], float] | None = None
    ) -> None:
        self.store = store
        self.policy = policy
        self.login = login
        self.last_failure = ""
        self.reckoner = Reckoner(self.now)
        self._clock = clock
        self._glancing = threading.Lock()
        self._fleet = Fleet(0, [], {}, set())
        self._fresh_until = -math.inf

    def now(self) -> int:
        return int((self._clock or time.time)())

    def fleet(self) -> Fleet:
        """The latest reading, which all viewers share."""
        with self._glancing:
            if (began := time.monotonic()) >= self._fresh_until:
                self._fleet, self.last_failure = self._read_fleet(), ""
                # A large fleet is read less often, so that the page leaves the CPU to the
                # receivers' answers.
                rest_s = min(max(FLEET_FRESH_S, 10 * (time.monotonic() - began)), FLEET_STALE_S)
                self._fresh_until = time.monotonic() + rest_s
            return self._fleet

    def feeds(self) -> list[Feed]:
        with self.store.database.reading() as connection:
            return list_feeds(connection)

    def channels(self) -> list[ChannelGlance]:
        with self.store.database.reading() as connection:
            return channels(connection, self.now(), self.policy.alarms)

    def _read_fleet(self) -> Fleet:
        now = self.now()
        with self.store.database.reading() as connection:
            labels = homes.labels(connection)
            unwatched = homes.unwatched(connection, now, self.policy.zone)
        return Fleet(now, fleet(self.store, now), labels, unwatched)


async def _site(request: Request) -> Site:
    return request.app.state.site


TheSite = Annotated[Site, Depends(_site)]
