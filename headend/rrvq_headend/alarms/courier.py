"""Takes the notices in the database to one destination, in order and each once."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from rrvq_common.storage import alarms, notices
from rrvq_common.storage.database import Database
from rrvq_headend.alarms.destinations import TIMEOUT_S, Destination, Undelivered

# Long enough to connect, send and be answered. A headend that is killed meanwhile holds it so long.
HOLD_S = 3 * TIMEOUT_S
LONGEST_PAUSE_S = 10
# A message that is refused this often is left out, so that it cannot hold up the rest.
REFUSALS = 5
log = logging.getLogger(__name__)


class Courier:
    """One headend's sender to one destination. `holder` tells it from those of other headends."""

    def __init__(
        self,
        database: Database,
        destination: Destination,
        holder: str,
        now_s: Callable[[], float] = time.time,
    ) -> None:
        self.destination = destination
        self.failures = 0
        self._database = database
        self._digest = destination.digest
        self._holder = holder
        self._now_s = now_s
        self._enrolled = False
        self._refusals = 0
        self._failed_s = self._renewed_s = 0.0
        # What has arrived, if the database has yet to take note of it.
        self._told: int | None = None

    def deliver(self) -> bool:
        """Send one message if any is due, and return whether that worked."""
        now_s = self._now_s()
        if not self._enrolled:
            notices.enrol(self._database, self._digest, now_s)
            self._enrolled = True
        self._release()
        if self.failures and 0 <= now_s - self._failed_s < self._pause_s:
            return False
        every_s = self.destination.renew_s
        renewing = every_s is not None and not 0 <= now_s - self._renewed_s < every_s
        with self._database.reading() as connection:
            if not (renewing or notices.waiting(connection, self._digest, now_s, 1)):
                self.failures = self._refusals = 0
                return False
        if not notices.hold(self._database, self._digest, self._holder, now_s, HOLD_S):
            return False
        self._told = 0
        try:
            return self._send(now_s, renewing=renewing)
        finally:
            self._release()

    @property
    def _pause_s(self) -> int:
        return min(2 ** min(self.failures - 1, 8), LONGEST_PAUSE_S)

    def _send(self, now_s: float, *, renewing: bool) -> bool:
        # Read anew, since another headend may have sent some before we took hold.
        with self._database.reading() as connection:
            due = notices.waiting(connection, self._digest, now_s, self.destination.batch)
            found = alarms.find(connection, [notice.alarm_id for notice in due])
            news = [(found[notice.alarm_id], notice.state) for notice in due]
            if renewing:
                news += [(alarm, alarms.RAISED) for alarm in alarms.read(connection)]
        try:
            if news:
                self.destination.send(news, now_s)
        except Undelivered as error:
            self._note_failure(error)
            if self._refusals < REFUSALS:
                return False
            log.error("alarm %d is left out: %s", news[0][0].id, error)
        else:
            if self.failures:
                log.info("%s takes alarms again", self.destination.name)
        self.failures = self._refusals = 0
        self._told = due[-1].id if due else 0
        self._renewed_s = now_s if renewing else self._renewed_s
        return bool(due)

    def _note_failure(self, error: Undelivered) -> None:
        if not self.failures:
            log.warning("alarms wait, and will be sent again: %s", error)
        self.failures += 1
        self._refusals += error.refused
        self._failed_s = self._now_s()

    def _release(self) -> None:
        if self._told is not None:
            notices.release(self._database, self._digest, self._holder, self._told)
            self._told = None
