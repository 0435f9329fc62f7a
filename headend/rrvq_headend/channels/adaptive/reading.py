"""Decodes a channel's renditions in step, and keeps its record. No I/O, and no clock.

In step, each picture can be measured against the best rendition's while both are in memory.
"""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Protocol

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Health, Picture
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.results.settlement import ChannelState
from rrvq_common.sources.adaptive.model import Decoded, Decoder, Fault, Fetched
from rrvq_headend.channels.adaptive.following import Delivery
from rrvq_headend.channels.adaptive.rendition import Segments
from rrvq_headend.channels.recorder import Recorder

# No home waits for a segment that is later than so many seconds and target durations together.
MOST_BACKLOG_S, _BACKLOG_TARGETS = 6, 3
# The renditions' times of one picture may differ by rounding.
_LEAD_S = 0.004
log = logging.getLogger(__name__)


class Meter(Protocol):
    """What measures a rendition against the best."""

    vmaf: float | None

    def measure(self, picture: Picture, best: Picture, time_s: float) -> float: ...


class Lane:
    """One rendition on its way through the decoder. The best has no `meter`.

    A thread of its own calls `deliver` and sets `ended`.
    """

    def __init__(
        self, name: str, decoder: Decoder, segments: Segments, meter: Meter | None
    ) -> None:
        self.name = name
        self.segments = segments
        self.meter = meter
        self.ended = self.finished = False
        self.queue: deque[Delivery] = deque()
        self.head: Decoded | None = None
        self.arrival_s = -math.inf
        self._decoder = decoder
        self._pictures: Iterator[Decoded] = iter(())
        self._paused_s: float | None = None
        self._complaint = ""

    def deliver(self, delivery: Delivery) -> None:
        punctuality, got = self.segments.punctuality, delivery.fetched
        punctuality.target_s = delivery.target_s
        lacking = got.fault is Fault.GAP or not got.data
        punctuality.note(got.segment.number, delivery.arrival_s, lacking=lacking)
        self.queue.append(delivery)

    def is_awaited(self, now_s: float, *, live: bool) -> bool:
        """Whether the others should wait for its next picture."""
        overdue = live and now_s > self.segments.punctuality.doubt_s
        return self.head is None and not (self.finished or overdue)

    def advance(self, now_s: float, *, live: bool) -> None:
        """Decode up to its next picture, if there is one."""
        while self.head is None and not self.finished:
            ended = self.ended
            try:
                self.head = next(self._pictures, None)
                if self.head is None and not self._refill(now_s, live=live, ended=ended):
                    return
            except RrvqError as error:
                self._complain(str(error))

    def _refill(self, now_s: float, *, live: bool, ended: bool) -> bool:
        if self.queue:
            delivery = self.queue.popleft()
            most_s = MOST_BACKLOG_S + _BACKLOG_TARGETS * delivery.target_s
            if live and self.queue and now_s - delivery.arrival_s > most_s:
                # One long gap leaves video to measure in time. Many short ones would not.
                while len(self.queue) > _BACKLOG_TARGETS:
                    self.queue.popleft()
                self._complain("this machine cannot keep up, and drops segments")
                return True
            if self._paused_s is not None and delivery.arrival_s > self._paused_s:
                self.segments.pause(self._paused_s, delivery.arrival_s)
            self._paused_s, self.arrival_s = None, delivery.arrival_s
            self.segments.begin(delivery)
            self._pictures = self._decoding(delivery.fetched)
        elif ended:
            self._pictures = self._finishing()
        elif live and self._paused_s is None and now_s > self.segments.punctuality.doubt_s:
            self._paused_s = self.segments.punctuality.due_s
            self._pictures = self._pausing(self._paused_s, now_s)
        else:
            return False
        return True

    def _decoding(self, fetched: Fetched) -> Iterator[Decoded]:
        """Where no picture pushes the last segment's frames out, a pause does."""
        barren = True
        try:
            for decoded in self._decoder.push(fetched):
                barren = False
                yield decoded
        except RrvqError as error:
            # The next segment may be usable again.
            self._complain(str(error))
        if barren:
            yield from self._pausing(0, fetched.segment.duration_s)

    def _complain(self, problem: str) -> None:
        if self._complaint != problem:
            log.warning("%s: %s", self.name, problem)
        self._complaint = problem

    def _pausing(self, since_s: float, now_s: float) -> Iterator[Decoded]:
        try:
            yield from self._decoder.pause()
        finally:
            self.segments.pause(since_s, now_s)

    def _finishing(self) -> Iterator[Decoded]:
        try:
            yield from self._decoder.flush()
        finally:
            self.segments.finish()
            self.finished = True


class Reader:
    """Takes the lanes' pictures in order of time. A live channel has a `recorder`."""

    def __init__(self, lanes: Sequence[Lane], recorder: Recorder | None, began_s: float) -> None:
        self._lanes = lanes
        self._recorder = recorder
        self._recorded_s = began_s
        self._best: Decoded | None = None

    @property
    def finished(self) -> bool:
        return all(lane.finished for lane in self._lanes)

    def step(self, now_s: float) -> bool:
        """Read one picture. False if there is none to read now."""
        live = self._recorder is not None
        for lane in self._lanes:
            lane.advance(now_s, live=live)
        self._record(now_s)
        if not (ready := [(lane, lane.head) for lane in self._lanes if lane.head]):
            return False
        lane, decoded = min(ready, key=lambda it: it[1].time_s - _LEAD_S * (it[0].meter is None))
        # One rendition that is always late must not hold the others up for ever.
        patient = not live or now_s < lane.arrival_s + 2 * lane.segments.punctuality.target_s + 1
        if patient and any(other.is_awaited(now_s, live=live) for other in self._lanes):
            return False
        lane.head = None
        if lane.meter is None:
            self._best = decoded
            lane.segments.take(decoded, None, None)
        else:
            # A headend that is behind puts the digests first.
            most_s = MOST_BACKLOG_S / 2 + _BACKLOG_TARGETS * lane.segments.punctuality.target_s
            behind = live and now_s > lane.arrival_s + most_s
            mse = None if behind else self._measure(lane.meter, decoded)
            lane.segments.take(decoded, mse, lane.meter.vmaf)
        return True

    def _measure(self, meter: Meter, decoded: Decoded) -> float | None:
        """None if the best rendition lacks the picture, or either is damaged."""
        if (best := self._best) is None:
            return None
        together = abs(decoded.time_s - best.time_s) < best.picture.duration / CLOCK_HZ - _LEAD_S
        whole = max(each.picture.ancestry.health for each in (best, decoded)) <= Health.SUSPECT
        if not (together and whole):
            return None
        return meter.measure(decoded.picture, best.picture, decoded.time_s)

    def _record(self, now_s: float) -> None:
        """Write each second of the record, once nothing that is still to come can change it."""
        while self._recorder and (until_s := math.floor(self._recorded_s) + 1) <= now_s:
            for lane in self._lanes:
                waiting_s = lane.queue[0].arrival_s if lane.queue else math.inf
                known_s = lane.segments.punctuality.known_until_s(now_s)
                if until_s > min(waiting_s, known_s, lane.segments.open_since_s):
                    return
            state = self._state(self._recorded_s, until_s, now_s)
            self._recorder.note(until_s, state, since_s=self._recorded_s)
            self._recorded_s = until_s

    def _state(self, since_s: float, until_s: float, now_s: float) -> ChannelState:
        """Where only some renditions are absent, the record cannot speak for an unknown home."""
        segments = [lane.segments for lane in self._lanes]
        troubles = {each.punctuality.trouble(since_s, until_s, now_s) for each in segments}
        if troubles == {None}:
            return max(each.state(since_s, until_s) for each in segments)
        return ChannelState.ABSENT if troubles == {ChannelState.ABSENT} else ChannelState.NOT_RUN
