"""Runs the real receiver's alignment and tracker, and shows each frame beside its reference."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

from rrvq_common.media.picture import Picture
from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_lab.comparison import linked
from rrvq_receiver.client.syndromes import Range
from rrvq_receiver.frames import MapEstimate, Slot
from rrvq_receiver.monitor import Monitor
from rrvq_receiver.tracking.track import Track

Note = TypeVar("Note")


def record(
    reference: Path,
    received: Path,
    scheme: Scheme,
    look: Callable[[Slot, Statistics, Picture], Note],
) -> list[tuple[Track, Note]]:
    """What `look` makes of each slot and its reference picture, in the tracker's order."""
    with (
        open_video(str(reference)) as sent,
        open_video(str(received), motion=True) as video,
        linked(str(reference), scheme) as link,
    ):
        recorder = _Recorder(enumerate(sent), look)
        deque(Monitor(link, 0, lambda _: None, lambda *_: recorder).run(video), maxlen=0)
    return recorder.records


class _Recorder(Generic[Note]):
    """An estimator that estimates nothing, and keeps what it is shown."""

    def __init__(
        self, sent: Iterator[tuple[int, Picture]], look: Callable[[Slot, Statistics, Picture], Note]
    ) -> None:
        self.records: list[tuple[Track, Note]] = []
        self._sent = sent
        self._look = look
        self._notes: dict[int, Note] = {}
        self._finished: dict[int, MapEstimate | None] = {}

    def observe(self, line: int, slot: Slot, statistics: Statistics) -> None:
        if slot.announced:
            original = next(p for frame, p in self._sent if frame == slot.announced.frame)
            self._notes[line] = self._look(slot, statistics, original)

    def track(self, track: Track) -> None:
        self._finished[track.frame] = None
        if track.frame in self._notes:
            self.records.append((track, self._notes.pop(track.frame)))

    def advance(self, *, flush: bool) -> list[Range]:
        return []

    def finished(self, *, flush: bool) -> dict[int, MapEstimate | None]:
        finished, self._finished = self._finished, {}
        return finished
