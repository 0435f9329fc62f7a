"""Holds the receiver's database to its size while the receiver runs."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.options import MAX_DISK_MB
from rrvq_common.runtime.periodic import repeating
from rrvq_common.storage import tokens
from rrvq_common.storage.store import Store

TRIM_EVERY_S = 10
log = logging.getLogger(__name__)


class DiskLimit:
    """The limit on a receiver's database, with counts of the waiting results that it has hit.

    A `max_mb` of 0 is no limit, and None is the default.
    """

    def __init__(self, store: Store, max_mb: int | None) -> None:
        # Trimming may delete whatever is not in the outbox: in a central database, everything.
        central = not store.database.is_sqlite or bool(tokens.holders(store))
        if max_mb and central:
            raise RrvqError(
                f"--max-disk-mb is for a receiver's own SQLite file, and {store.database.name} "
                "is PostgreSQL or a headend's"
            )
        self._store = store
        self._max_mb = MAX_DISK_MB if max_mb is None and not central else max_mb
        self.stripped = self.dropped = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with repeating("holding the database to its size", self._trim, TRIM_EVERY_S):
            yield
        try:
            self._trim()
        except RrvqError as error:
            log.warning("the database may be over its size: %s", error)

    def _trim(self) -> None:
        if self._max_mb:
            trimmed = self._store.trim(self._max_mb * 1_000_000)
            self.stripped += trimmed.stripped
            self.dropped += trimmed.dropped
