"""Live seconds from before the headend has told its time, which wait under another name.

That name says which clock measured them, so any later run can move them to their true time. The
shift is written into the name before the first one moves, so a crash cannot move a second twice.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import sqlalchemy as sa

from rrvq_common.clock import TOLERANCE_S, Clock
from rrvq_common.results.codec import decode_second
from rrvq_common.results.second import Second
from rrvq_common.storage.schema import feeds, metadata, outbox
from rrvq_common.storage.store import Store, Upload

# 2025: a clock that showed less had never been set.
EARLIEST_BOOT_S = 1_735_689_600
_BATCH_SECONDS = 250
_CLOCK = re.compile(r"(?P<boot>\w+) (?P<base>-?[\d.]+)\)(?P<shift>[+-]\d+)?")
log = logging.getLogger(__name__)


class Unsynced:
    """The stored seconds of one receiver whose time is not yet the headend's."""

    def __init__(self, store: Store, receiver: str, clock: Clock) -> None:
        self._store = store
        self._receiver = receiver
        self._clock = clock
        # Cut short, so that the name with its clock stays within 200 characters.
        self._prefix = f"{receiver[:130]} (unchecked clock "

    def add(self, seconds: Mapping[str, Sequence[Second]]) -> None:
        """Commit each channel's seconds."""
        shift_s = self._clock.shift_s
        name = f"{self._prefix}{self._clock.boot} {self._clock.base_s + shift_s:.3f})"
        uploads = [
            Upload(name, channel, shifted(some, shift_s)) for channel, some in seconds.items()
        ]
        self._store.save_many(uploads, for_upload=True)

    def sync_some(self) -> bool:
        """Move a batch into the receiver's own results and outbox. False if none is left."""
        for name, clock in self.waiting().items():
            if clock["shift"]:
                self._move(name, int(clock["shift"]))
                return True
            shift_s = true_shift_s(self._clock, clock["boot"], float(clock["base"]))
            if shift_s is not None:
                decided = feeds.update().values(receiver=f"{name}{shift_s:+d}")
                with self._store.database.writing() as connection:
                    connection.execute(decided.where(feeds.c.receiver == name))
                return True
        if names := self.waiting():
            log.warning(
                "results from before a reboot cannot be synced to the headend's time, and are not "
                "uploaded: they stay in %s as %s",
                self._store.database.name,
                ", ".join(map(repr, list(names)[:3])),
            )
        return False

    def waiting(self) -> dict[str, re.Match[str]]:
        """The names in use, those that are being moved first."""
        ours = feeds.c.receiver.startswith(self._prefix, autoescape=True)
        with self._store.database.reading() as connection:
            names = sorted(connection.scalars(sa.select(feeds.c.receiver).where(ours)))
        return {
            name: clock
            for name in reversed(names)
            if name.startswith(self._prefix)
            and (clock := _CLOCK.fullmatch(name, len(self._prefix)))
        }

    def _move(self, name: str, shift_s: int) -> None:
        entries = self._store.pending(name, _BATCH_SECONDS)
        uploads = [
            Upload(self._receiver, entry.channel, shifted([decode_second(entry.message)], shift_s))
            for entry in entries
        ]
        self._store.save_many(uploads, for_upload=True)
        if entries:
            # Only after the save: a crash between the two saves the same results again.
            self._store.acknowledge(entries)
        else:
            self._forget(name)

    def _forget(self, name: str) -> None:
        emptied = (feeds.c.receiver == name, feeds.c.id.not_in(sa.select(outbox.c.feed_id)))
        with self._store.database.writing() as connection:
            ids = connection.scalars(sa.select(feeds.c.id).where(*emptied)).all()
            for table in reversed(metadata.sorted_tables):
                if "feed_id" in table.c:
                    connection.execute(table.delete().where(table.c.feed_id.in_(ids)))
            connection.execute(feeds.delete().where(feeds.c.id.in_(ids)))


def true_shift_s(clock: Clock, boot: str, base_s: float) -> int | None:
    """What takes an unchecked clock's times to the checked `clock`'s, if that can be told."""
    true_base_s = clock.base_s + clock.shift_s
    if boot == clock.boot:
        return round(true_base_s - base_s)
    # The steady clock did not survive the reboot, so only a local clock that is right now can
    # vouch for these seconds.
    keeps_time = abs(clock.shift_s) <= TOLERANCE_S
    return 0 if keeps_time and EARLIEST_BOOT_S < base_s < true_base_s else None


def shifted(seconds: Sequence[Second], shift_s: int) -> list[Second]:
    return [replace(second, start=second.start + shift_s) for second in seconds]
