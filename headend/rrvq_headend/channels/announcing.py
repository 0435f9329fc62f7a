"""From the events of a channel's source to its announced frames. It has no I/O and no clock."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rrvq_common.decode.healing import OwnDrops
from rrvq_common.media.ordering import Ordering
from rrvq_common.media.picture import Health, Picture, SignalLoss
from rrvq_common.media.synopsis import Synopsis
from rrvq_common.media.timeline import DARK_S, JITTER_S, LONGEST_GAP_S, LOST_TIME_S, Timeline
from rrvq_common.media.timestamps import CLOCK_HZ, PTS_MODULUS, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.digest import digest
from rrvq_common.results.origin import Condition
from rrvq_common.results.settlement import ChannelState
from rrvq_headend.channels.recorder import Recorder

# Around a loss a decoder may put pictures out in another order than a home's does, and it finds an
# error in a picture only after the B pictures that were predicted from it.
_HINDSIGHT_FRAMES = 8
_CONDITIONS = {
    Health.WHOLE: Condition.WHOLE,
    Health.SUSPECT: Condition.SUSPECT,
    Health.DAMAGED: Condition.DAMAGED,
    Health.UNSEEN: Condition.UNSURE,
}
_TROUBLE = {Condition.DAMAGED: ChannelState.DAMAGED, Condition.UNSURE: ChannelState.UNSURE}
log = logging.getLogger(__name__)


class Extract(NamedTuple):
    """What is taken from a picture's pixels. `look` is WHOLE, BLACK or STILL."""

    motion: int
    projections: np.ndarray
    look: ChannelState
    synopsis: Synopsis | None = None


Extractor = Callable[[Announced, Picture], Extract]
Kept = tuple[Announced, np.ndarray]


def announce(
    events: Iterable[Picture | SignalLoss], extract: Extractor, recorder: Recorder | None = None
) -> Iterator[Kept]:
    """Each frame with its projections. A live source has a `recorder`, and a file none."""
    announcer = Announcer(extract, recorder)
    for event in events:
        yield from announcer.take(event)
    yield from announcer.finish()


class Announcer:
    """Numbers a source's pictures, and says of each when it came and what condition it is in."""

    def __init__(self, extract: Extractor, recorder: Recorder | None) -> None:
        self._waiting: deque[Kept] = deque()
        self._ordering = Ordering()
        self._extract = extract
        self._recorder = recorder
        self._timeline = Timeline(None if recorder else 0)
        self._drops = OwnDrops()
        self._frame = self._next_pts = 0
        self._loss: SignalLoss | None = None
        self._warned = False

    def take(self, event: Picture | SignalLoss) -> Iterator[Kept]:
        """The frames that can be announced after this event."""
        ordering = self._ordering
        for picture in ordering.flush() if isinstance(event, SignalLoss) else ordering.push(event):
            yield from self._push(picture)
        if isinstance(event, SignalLoss):
            yield from self._lose(event)

    def finish(self) -> Iterator[Kept]:
        for picture in self._ordering.flush():
            yield from self._push(picture)
        yield from self._waiting

    def _push(self, picture: Picture) -> Iterator[Kept]:
        ancestry, timeline = picture.ancestry, self._timeline
        condition = _CONDITIONS[ancestry.health]
        if self._drops.reach(picture) and condition is not Condition.WHOLE:
            condition = Condition.UNSURE
        pts = (self._next_pts if picture.pts is None else picture.pts) % PTS_MODULUS
        timeline.begin(picture.arrival_s)
        pause_s = self._pause(picture, pts) if self._frame else 0
        time_s = timeline.stamp_arrived(picture.duration, pts, picture.arrival_s)
        if pause_s or picture.overloaded or condition is Condition.DAMAGED:
            self._doubt_waiting()
        if condition is Condition.DAMAGED and not self._warned:
            self._warned = True
            log.warning("the reference itself is damaged: no home is blamed there")
        height, width = picture.luma.shape
        announced = Announced(
            *(self._frame, digest(picture.planes), pts, picture.duration, width, height),
            condition=condition,
            pause_s=pause_s,
            time_s=self._recorder.unix_time(time_s) if self._recorder else None,
            lineage=ancestry.lineage,
            coded_digest=ancestry.coded_digest,
            grain=picture.grain,
        )
        motion, projections, look, synopsis = self._extract(announced, picture)
        if self._recorder:
            self._recorder.note(timeline.next_s, _TROUBLE.get(condition, look), since_s=time_s)
        told = synopsis.to_bytes() if synopsis else b""
        self._waiting.append((announced._replace(motion=motion, synopsis=told), projections))
        self._frame, self._next_pts, self._loss = self._frame + 1, pts + picture.duration, None
        if len(self._waiting) > _HINDSIGHT_FRAMES:
            yield self._waiting.popleft()

    def _lose(self, loss: SignalLoss) -> Iterator[Kept]:
        """No picture will push the waiting frames out, so they go now."""
        self._loss = loss
        if loss.overloaded:
            self._drops.note()
        self._doubt_waiting()
        while self._waiting:
            yield self._waiting.popleft()
        if self._recorder:
            # The pictures that end this pause may claim its last moments.
            self._recorder.note(loss.until_s - JITTER_S, self._absence(loss), since_s=loss.since_s)

    def _absence(self, loss: SignalLoss) -> ChannelState:
        """What our own drops or our tuning in keep from us says nothing about the channel."""
        ours = loss.overloaded or (loss.receiving and (self._drops.recent or not self._frame))
        return ChannelState.NOT_RUN if ours else ChannelState.ABSENT

    def _pause(self, picture: Picture, pts: int) -> float:
        """Let the time pass in which we had no frame before this picture, and return it."""
        duration_s, loss = picture.duration / CLOCK_HZ, self._loss
        near_loss = self._ordering.near_loss
        pause_s = ticks_between(self._next_pts, pts) / CLOCK_HZ
        # With no sign of a loss, a gap in the timestamps is a variable frame rate or a splice.
        if not (near_loss and duration_s / 2 < pause_s < LONGEST_GAP_S):
            pause_s = 0
        room_s = self._timeline.room_s(picture.arrival_s)
        if not self._timeline.live:
            pause_s = pause_s or (loss.until_s - loss.since_s if loss else 0)
        elif room_s - pause_s > (JITTER_S if loss else LOST_TIME_S):
            pause_s = room_s
        else:
            pause_s = min(pause_s, room_s + JITTER_S)
        # After a burst we are ahead of the arrivals, but a home need not be, and waits longer.
        dark_s = loss.until_s - loss.since_s if loss and not loss.receiving else 0
        if pause_s < duration_s / 2:
            return dark_s
        self._timeline.skip(pause_s)
        if self._recorder:
            # A home may just count as dark where we just do not, so our limit is the lower one.
            state = ChannelState.ABSENT if pause_s >= DARK_S / 2 else ChannelState.DAMAGED
            ours = self._drops.recent or not (loss or near_loss)
            self._recorder.note(self._timeline.next_s, ChannelState.NOT_RUN if ours else state)
        return max(pause_s, dark_s)

    def _doubt_waiting(self) -> None:
        for index, (announced, projections) in enumerate(list(self._waiting)):
            if announced.condition in (Condition.WHOLE, Condition.SUSPECT):
                self._waiting[index] = announced._replace(condition=Condition.UNSURE), projections
