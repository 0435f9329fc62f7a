"""Seconds on their way into the local database. They wait in memory while it cannot be written."""

from __future__ import annotations

import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import groupby, islice

from rrvq_common.clock import Clock
from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import decode_second, encode_second
from rrvq_common.results.second import Second
from rrvq_common.storage.store import Pending
from rrvq_common.v1.results_pb2 import SecondResult

MAX_SECONDS = 3600
# The write-ahead log needs room for a whole transaction, on a disk that may have little.
_SAVED_AT_ONCE = 60
# A failure that was slow, as on a locked file, must leave most of the time for measuring.
_SLOW_S, _REST_FACTOR = 0.5, 4
log = logging.getLogger(__name__)


class _Stage(Enum):
    """How far a waiting second has come. It passes through these in order."""

    UNSYNCED = auto()  # Its start is still in run time.
    SYNCED = auto()
    UPLOADED = auto()


@dataclass
class _Entry:
    """A waiting second, kept as a message since a map takes far less memory in one."""

    number: int
    channel: str
    message: SecondResult
    stage: _Stage = _Stage.UNSYNCED


class WriteBuffer:
    """The seconds that are not yet in the local database.

    They can be uploaded from here, so seconds are `lost` only if that fails too. `save` gets
    each channel's seconds in their final time, or else in run time, and whether to upload them.
    After a commit, seconds gather for `gather_s`, so that many channels share the next one.
    """

    def __init__(
        self,
        save: Callable[..., None],
        clock: Clock | None,
        *,
        follows_headend: bool,
        gather_s: float = 0,
    ) -> None:
        self.lost = 0
        self.failing = False
        self.last_problem = ""
        self._gather_s = gather_s
        self._save = save
        self._clock = clock
        self._follows_headend = follows_headend
        self._entries: deque[_Entry] = deque()
        self._count = 0
        self._resting_until_s = 0.0
        self._lock = threading.Lock()

    @property
    def at_risk(self) -> int:
        with self._lock:
            return sum(entry.stage is not _Stage.UPLOADED for entry in self._entries)

    def add(self, channel: str, seconds: Sequence[Second]) -> None:
        """Commit these and all earlier ones, as far as that can be done."""
        with self._lock:
            for second in seconds:
                self._count += 1
                self._entries.append(_Entry(self._count, channel, encode_second(second)))
        if time.monotonic() >= self._resting_until_s:
            self.flush()
        with self._lock:
            self._drop_oldest()

    def flush(self) -> None:
        started_s = time.monotonic()
        with self._lock:
            self._sync()
            try:
                while self._entries:
                    self._save_some()
            except RrvqError as error:
                if not self.failing:
                    log.error("results wait in memory, up to %d s of them: %s", MAX_SECONDS, error)
                self.failing, self.last_problem = True, str(error)
                if (took_s := time.monotonic() - started_s) > _SLOW_S:
                    self._resting_until_s = time.monotonic() + _REST_FACTOR * took_s
            else:
                if self.failing:
                    log.info("results are saved again; %d seconds were lost", self.lost)
                self.failing = False
                self._resting_until_s = started_s + self._gather_s

    def pending(self, limit: int) -> list[Pending]:
        with self._lock:
            self._sync()
            due = (entry for entry in self._entries if entry.stage is _Stage.SYNCED)
            return [Pending(e.number, e.channel, e.message) for e in islice(due, limit)]

    def acknowledge(self, batch: Sequence[Pending]) -> None:
        numbers = {entry.id for entry in batch}
        with self._lock:
            for entry in self._entries:
                if entry.number in numbers:
                    entry.stage = _Stage.UPLOADED

    def _sync(self) -> None:
        """Fix each second's time once, so that a later step of the clock cannot double it."""
        if self._clock is None or self._clock.checked or not self._follows_headend:
            shift_s = self._clock.shift_s if self._clock else 0
            for entry in self._entries:
                if entry.stage is _Stage.UNSYNCED:
                    entry.message.start += shift_s
                    entry.stage = _Stage.SYNCED

    def _save_some(self) -> None:
        oldest = islice(self._entries, _SAVED_AT_ONCE)
        stage, alike = next(groupby(oldest, lambda entry: entry.stage))
        seconds: dict[str, list[Second]] = defaultdict(list)
        for entry in alike:
            seconds[entry.channel].append(decode_second(entry.message))
        self._save(
            seconds, synced=stage is not _Stage.UNSYNCED, for_upload=stage is not _Stage.UPLOADED
        )
        for _ in range(sum(map(len, seconds.values()))):
            self._entries.popleft()

    def _drop_oldest(self) -> None:
        while len(self._entries) > MAX_SECONDS:
            if self._entries.popleft().stage is not _Stage.UPLOADED:
                if self.lost % MAX_SECONDS == 0:
                    log.error("results can be neither saved nor uploaded: the oldest are lost")
                self.lost += 1
