"""An open source of video."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Self

from rrvq_common.clock import CLOCK
from rrvq_common.decode.stamping import with_timestamps
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.media.timestamps import CLOCK_HZ


@dataclass
class Control:
    """What a `Video` shares with its reader. Plain fields, as a signal handler can take no lock."""

    stopped: bool = False
    backlog_s: float = 0.0
    relaxed: bool = False


class Video:
    """An open source's pictures in display order, and its losses of signal, to be read once.

    `frame_count` is only a hint for progress. One that is `played` comes from a player's buffer.
    """

    played = False

    def __init__(
        self,
        events: Generator[Picture | SignalLoss],
        *,
        live: bool,
        frame_count: int | None = None,
        control: Control | None = None,
    ) -> None:
        self.live = live
        self.frame_count = frame_count
        self._events = with_timestamps(events, live=live)
        self._control = control or Control()
        self._ahead: Picture | None = None
        self._resources = ExitStack()
        self._source = events
        self._until_s = self._ticks_left = float("inf")

    @property
    def backlog_s(self) -> float:
        """For how long the input that is being read has been waiting."""
        return self._control.backlog_s

    def stop(self) -> None:
        """End the events soon. Safe in any thread, and in a signal handler."""
        self._control.stopped = True

    def relax(self) -> None:
        """Let a live reader gather its input for longer, which takes less CPU."""
        self._control.relaxed = True

    def stop_after(self, duration_s: float) -> None:
        """End after so many seconds: on the clock for a live source, and of video for a file."""
        if self.live:
            self._until_s = time.monotonic() + duration_s
        else:
            self._ticks_left = duration_s * CLOCK_HZ

    def tune_in(self, patience_s: float) -> None:
        """Begin with the first picture, if it comes so soon. Otherwise the whole wait is a loss."""
        self._events = _tuned_in(self._events, patience_s)

    def on_close(self, release: Callable[[], object]) -> None:
        self._resources.callback(release)

    def events(self) -> Iterator[Picture | SignalLoss]:
        return iter(self._next_event, None)

    def has_picture(self) -> bool:
        """Whether another picture follows; decodes it to find out."""
        while self._ahead is None and (event := next(self._events, None)):
            if isinstance(event, Picture):
                self._ahead = event
        return self._ahead is not None

    def __iter__(self) -> Iterator[Picture]:
        return self

    def __next__(self) -> Picture:
        return next(event for event in self.events() if isinstance(event, Picture))

    def _next_event(self) -> Picture | SignalLoss | None:
        ahead, self._ahead = self._ahead, None
        event = ahead or next(self._events, None)
        # A live reader ends by itself, after what had already arrived.
        if self._control.stopped and not self.live:
            return None
        if isinstance(event, Picture):
            self._ticks_left -= event.duration
        if self._ticks_left <= 0 or time.monotonic() - self._age_s(event) >= self._until_s:
            self.stop()
        return event

    def _age_s(self, event: Picture | SignalLoss | None) -> float:
        """The backlog is as of a batch's start, and its later pictures may have waited since."""
        arrival_s = event.arrival_s if isinstance(event, Picture) else None
        return max(self._control.backlog_s, CLOCK.now_s() - arrival_s if arrival_s else 0)

    def close(self) -> None:
        self._ahead = None
        with self._resources:
            self._events.close()
            self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _tuned_in(
    events: Generator[Picture | SignalLoss], patience_s: float
) -> Generator[Picture | SignalLoss]:
    losses: list[SignalLoss] = []
    with closing(events):
        for event in events:
            if isinstance(event, Picture):
                yield event
                break
            losses.append(event)
            if event.until_s - losses[0].since_s >= patience_s:
                yield from losses
                break
        yield from events
