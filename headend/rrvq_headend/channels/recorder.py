"""A live channel's own record, second by second, on its way to the database."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from rrvq_common.clock import CLOCK, Clock
from rrvq_common.results.settlement import ChannelState
from rrvq_common.runtime.periodic import repeating
from rrvq_common.storage import records
from rrvq_common.storage.ledger import DAY_S
from rrvq_common.storage.store import Store

# A headend that is killed loses this much of its records.
SAVE_EVERY_S = 2


class Recorder:
    """Sums up what a channel was like into whole seconds. One thread notes, and another saves.

    It takes steady time, and keeps Unix time. `absent` tells whether the input is absent now.
    """

    def __init__(self, channel: str, clock: Clock = CLOCK) -> None:
        self.channel = channel
        self.absent = False
        self._clock = clock
        self._shift_s = clock.shift_s
        self._until_s: float | None = None
        self._state = ChannelState.NOT_RUN
        self._unsaved: dict[int, ChannelState] = {}
        self._lock = threading.Lock()

    def unix_time(self, steady_s: float) -> float:
        return steady_s + self._shift_s

    def note(self, until_s: float, state: ChannelState, *, since_s: float | None = None) -> None:
        """The channel was in this state from the note before up to `until_s`.

        The very first note begins at `since_s`.
        """
        self.absent = state is ChannelState.ABSENT
        at_s = self._until_s
        if at_s is None:
            at_s = until_s if since_s is None else since_s
        while at_s < until_s:
            self._state = max(self._state, state)
            second = math.floor(at_s)
            at_s = min(until_s, second + 1)
            if at_s == second + 1:
                self._finish(second)
        self._until_s = at_s

    def unsaved(self) -> dict[int, ChannelState]:
        """The finished seconds that are not yet in the database, by Unix time."""
        with self._lock:
            return dict(self._unsaved)

    def forget(self, seconds: Iterable[int]) -> None:
        with self._lock:
            for second in seconds:
                self._unsaved.pop(second, None)

    def _finish(self, second: int) -> None:
        state, self._state, self._shift_s = self._state, ChannelState.NOT_RUN, self._clock.shift_s
        if state is not ChannelState.NOT_RUN:
            with self._lock:
                self._unsaved[second + self._shift_s] = state
                # The database has been down for a day.
                if len(self._unsaved) > DAY_S:
                    del self._unsaved[next(iter(self._unsaved))]


def keeping_records(
    store: Store, recorders: Callable[[], Iterable[Recorder]]
) -> AbstractContextManager[None]:
    """Save and settle in the background, for the length of a block."""

    def work() -> None:
        save_and_settle(store, recorders(), time.time())

    return repeating("keeping the channels' records", work, SAVE_EVERY_S)


def save_and_settle(store: Store, recorders: Iterable[Recorder], now_s: float) -> None:
    """Write the records as far as they go, and settle the homes' seconds that waited for them."""
    unsaved = {recorder: seconds for recorder in recorders if (seconds := recorder.unsaved())}
    if unsaved:
        records.write(store.database, {each.channel: unsaved[each] for each in unsaved})
    for recorder, seconds in unsaved.items():
        recorder.forget(seconds)
    records.settle_due(store.database, now_s)
