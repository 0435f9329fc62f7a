"""The valid tokens, kept in memory: no call waits for the database, or can put load on it."""

from __future__ import annotations

import asyncio
import logging
import threading
import time
from collections.abc import Callable

from rrvq_common.errors import RrvqError
from rrvq_common.storage import tokens
from rrvq_common.storage.store import Store

REFRESH_S = 1.0
# How long a new token waits for a reading of the database that is overdue.
PATIENCE_S = 2
_MAX_WAITING = 100
log = logging.getLogger(__name__)


class Roster:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._read_at = time.monotonic()
        self._edition = tokens.edition(store)
        self.holders = tokens.valid(store)
        self._failing = False
        self._waiting = 0
        self._closing = threading.Event()
        if not self.holders:
            log.warning("no receiver can connect yet: give each a token with `rrvq token issue`")

    def follow(self, on_change: Callable[[], object]) -> None:
        """Keep up with the database. `on_change` is called from another thread."""
        threading.Thread(target=self._follow, args=(on_change,), name="roster", daemon=True).start()

    def close(self) -> None:
        self._closing.set()

    async def find(self, digest: str) -> tokens.Holder | None:
        """A token may be newer than the last reading. TimeoutError if no later one can be had."""
        asked_at = time.monotonic()
        due_at = asked_at + REFRESH_S + PATIENCE_S
        self._waiting += 1
        try:
            while digest not in self.holders and self._read_at < asked_at:
                if self._waiting > _MAX_WAITING or time.monotonic() > due_at:
                    raise TimeoutError
                await asyncio.sleep(REFRESH_S / 10)
        finally:
            self._waiting -= 1
        return self.holders.get(digest)

    def _follow(self, on_change: Callable[[], object]) -> None:
        while not self._closing.wait(REFRESH_S):
            started_at = time.monotonic()
            try:
                if (edition := tokens.edition(self._store)) != self._edition:
                    self.holders, self._edition = tokens.valid(self._store), edition
                    if not self._closing.is_set():
                        on_change()
                self._read_at, self._failing = started_at, False
            except RrvqError as error:
                if not self._failing:
                    log.warning("only the tokens known so far are accepted: %s", error)
                self._failing = True
