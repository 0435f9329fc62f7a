"""One rendition at the headend: its frames, and which of them each segment has."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import chain

from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Condition
from rrvq_common.results.settlement import ChannelState
from rrvq_common.sources.adaptive.model import Decoded, Segment
from rrvq_headend.channels.adaptive.following import Delivery
from rrvq_headend.channels.adaptive.punctuality import Punctuality
from rrvq_headend.channels.announcing import Announcer, Extract, Extractor, Kept
from rrvq_headend.channels.archive import LIVE_WINDOW_S

_TROUBLE = {Condition.DAMAGED: ChannelState.DAMAGED, Condition.UNSURE: ChannelState.UNSURE}


@dataclass(eq=False)
class Entry:
    """A segment, with `count` frames from `first` on. `mse` has each one's against the best."""

    segment: Segment
    arrival_s: float
    aired_s: float
    first: int = 0
    count: int = 0
    mse: list[float | None] = field(default_factory=list)
    vmaf: float | None = None
    state: ChannelState = ChannelState.STILL


class Segments:
    """A rendition's segments. One thread gives it their pictures, and others look them up.

    It numbers the frames, and hands each to `keep`. Only a live one has `unix_time`.
    """

    def __init__(
        self,
        extract: Extractor,
        keep: Callable[..., None],
        began_s: float,
        unix_time: Callable[[float], float] | None,
    ) -> None:
        self.punctuality = Punctuality(began_s)
        self._extract, self._keep, self._unix_time = extract, keep, unix_time
        self._announcer = Announcer(self._extracted, None)
        self._open: deque[Entry] = deque()
        self._done: deque[Entry] = deque()
        # What is known of the pictures that the announcer holds, first by picture, then by frame.
        self._given: dict[Picture, tuple[Entry, float, float | None]] = {}
        self._numbered: dict[int, tuple[Entry, float, float | None]] = {}
        self._lock = threading.Lock()

    @property
    def open_since_s(self) -> float:
        """The arrival of the oldest segment that is still being read."""
        return self._open[0].arrival_s if self._open else math.inf

    def begin(self, delivery: Delivery) -> None:
        self._open.append(Entry(delivery.fetched.segment, delivery.arrival_s, delivery.aired_s))

    def take(self, decoded: Decoded, mse: float | None, vmaf: float | None) -> None:
        entries = chain(self._open, reversed(self._done))
        if (entry := next((it for it in entries if it.segment == decoded.segment), None)) is None:
            return
        entry.vmaf = vmaf
        self._given[decoded.picture] = entry, decoded.time_s - entry.segment.start_s, mse
        self._store(self._announcer.take(decoded.picture))

    def pause(self, since_s: float, until_s: float) -> None:
        """No segment came in this time, so the last one's frames wait no longer."""
        self._store(self._announcer.take(SignalLoss(since_s, until_s)))
        self._close(None)

    def finish(self) -> None:
        self._store(self._announcer.finish())
        self._close(None)

    def numbered(self, number: int) -> list[Entry]:
        """The latest segment with this number, and those after it. Empty if there is none."""
        return self._from(lambda entry: entry.segment.number == number)

    def holding(self, frame: int) -> list[Entry]:
        return self._from(lambda entry: 0 <= frame - entry.first < entry.count)

    def may_come(self, number: int) -> bool:
        with self._lock:
            passed = bool(self._done) and number < self._done[-1].segment.number
            return not passed or any(it.segment.number == number for it in tuple(self._open))

    def state(self, since_s: float, until_s: float) -> ChannelState:
        """The worst state of the segments that were the newest in this time."""
        states = [
            entry.state if entry.count else ChannelState.ABSENT
            for entry in self._done
            if entry.arrival_s < until_s and since_s < entry.arrival_s + entry.segment.duration_s
        ]
        return max(states, default=ChannelState.WHOLE)

    def _from(self, wanted: Callable[[Entry], bool]) -> list[Entry]:
        found: list[Entry] = []
        with self._lock:
            for entry in reversed(self._done):
                found.append(entry)
                if wanted(entry):
                    return found[::-1]
        return []

    def _extracted(self, announced: Announced, picture: Picture) -> Extract:
        self._numbered[announced.frame] = given = self._given.pop(picture)
        extract = self._extract(announced, picture)
        given[0].state = max(given[0].state, _TROUBLE.get(announced.condition, extract.look))
        return extract

    def _store(self, frames: Iterable[Kept]) -> None:
        for announced, *rest in frames:
            entry, offset_s, mse = self._numbered.pop(announced.frame)
            time_s = self._unix_time(entry.aired_s + offset_s) if self._unix_time else None
            self._keep(announced._replace(time_s=time_s), *rest)
            if entry not in self._open:
                # The decoder has held it back, and its segment has been served without it.
                if not (self._open and self._open[0].count):
                    continue
                entry = self._open[0]
            self._close(entry)
            entry.first = entry.first if entry.count else announced.frame
            entry.count += 1
            entry.mse.append(mse)

    def _close(self, before: Entry | None) -> None:
        """The segments before this one have all the frames that they will have."""
        while self._open and self._open[0] is not before:
            with self._lock:
                self._done.append(entry := self._open.popleft())
                while self._unix_time and self._done[0].arrival_s < entry.arrival_s - LIVE_WINDOW_S:
                    self._done.popleft()
