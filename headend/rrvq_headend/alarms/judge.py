"""One headend's part in the alarms: it says that it runs, and judges if that falls to it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import sqlalchemy as sa

from rrvq_common.results.alarm import Alarm
from rrvq_common.results.presence import HeadendRun
from rrvq_common.storage import alarms, notices, presence
from rrvq_common.storage.database import Database
from rrvq_common.v1.reference_pb2 import PROGRESS_ENDED
from rrvq_headend.alarms.rules.deciding import decide
from rrvq_headend.alarms.survey import Survey
from rrvq_headend.channels.channel import Reference
from rrvq_headend.reports.policy import Policy
from rrvq_headend.rpc.attendance import Attendance

# A headend that has not written for this long may not have heard calls either.
BREAK_S = 5
log = logging.getLogger(__name__)


class Judge:
    """Of the headends on one database, the one that has listened longest judges for all.

    It works from the database alone, so any other can take over. One thread may call `sign_in`,
    and another `judge`.
    """

    def __init__(
        self,
        database: Database,
        attendance: Attendance,
        channels: Mapping[str, Reference],
        policy: Callable[[], Policy],
    ) -> None:
        self._database = database
        self._attendance = attendance
        self._channels = channels
        self._policy = policy
        self._survey = Survey(policy())
        self._run: HeadendRun | None = None

    def sign_in(self, destinations: Mapping[str, str]) -> None:
        """Write down that this headend runs, what it has heard, and where it sends alarms."""
        live = {name: each.progress for name, each in self._channels.items() if each.recorder}
        stopped = tuple(name for name in live if live[name] == PROGRESS_ENDED)
        reading = tuple(name for name in live if name not in stopped)
        with self._attendance.taken() as (now_s, homes, uploads):
            last = self._run
            since_s = last.since_s if last and 0 <= now_s - last.seen_s <= BREAK_S else now_s
            run = HeadendRun(self._attendance.id, since_s, now_s, reading, stopped, destinations)
            presence.write(self._database, run, homes, uploads)
            self._run = run

    def sign_off(self) -> None:
        """Write down the last calls. Its channels stay as they were, for it may be restarting."""
        if self._run:
            with self._attendance.taken() as (_, homes, uploads):
                presence.write(self._database, replace(self._run, destinations={}), homes, uploads)

    def judge(self, now_s: float) -> list[Alarm]:
        """Raise and clear what is due, and return the alarms that changed."""
        if (policy := self._policy()) is not self._survey.policy:
            self._survey = Survey(policy)
        with self._database.reading() as connection:
            runs = presence.read_headends(connection)
            running = [run for run in runs if abs(now_s - run.seen_s) <= BREAK_S]
            if not running or running[0].id != self._attendance.id:
                return []
            told = notices.last_id(connection)
            situation = self._survey.read(connection, runs, now_s)
            changed = decide(situation)
        saved = self._save(changed, told, situation.open_alarms) if changed else []
        # After a long break of its own, it gives the others their time to come back too.
        if now_s - running[0].since_s > presence.FORGET_AFTER_S:
            for run in runs:
                if now_s - run.seen_s > presence.FORGET_AFTER_S:
                    presence.forget_headend(self._database, run)
        return saved

    def _save(self, changed: Sequence[Alarm], told: int, known: Sequence[Alarm]) -> list[Alarm]:
        with alarms.changing(self._database) as connection:
            # Two headends may both judge for a moment, and a home may have been erased.
            if not _is_unchanged(connection, told, known):
                return []
            saved = alarms.save(connection, changed)
        for before, alarm in zip(changed, saved, strict=True):
            if not before.id:
                log.warning("alarm %d is raised: %s", alarm.id, alarm.summary)
            elif alarm.cleared is not None:
                log.info("alarm %d has cleared: %s", alarm.id, alarm.summary)
        return saved


def _is_unchanged(connection: sa.Connection, told: int, known: Sequence[Alarm]) -> bool:
    feeds = {alarm.id: alarm.feeds for alarm in alarms.read(connection)}
    return notices.last_id(connection) == told and feeds == {it.id: it.feeds for it in known}
