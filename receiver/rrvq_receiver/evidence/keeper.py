"""Decides which stretches of one channel are kept, and which of its pictures. No I/O."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from rrvq_common.media.timeline import second_of
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.results.second import Cause, Outcome, Second
from rrvq_common.transport.mpegts.tables import VideoStream
from rrvq_receiver.evidence.screens import Screens
from rrvq_receiver.evidence.tape import CODECS, Piece, Tape
from rrvq_receiver.frames import FrameResult, Slot

# As in a report, so many good seconds end an incident.
QUIET_S = 10
# A clip holds at most so much of an incident, and its margins.
LONGEST_S = 20
# Twice the error is 3 dB.
_MUCH_WORSE = 2
_OVERDUE_S, _MOST_BEHIND_S = 1, 300
_FAULTS = (Cause.TRANSMISSION, Cause.FREEZE, Cause.NO_SIGNAL)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Still:
    """What was on screen in the worst frame of a second."""

    second: int
    frame: int | None
    jpeg: bytes


@dataclass(frozen=True)
class Stretch:
    """The evidence of the seconds from `start` up to but without `end`, in the run's time.

    It is `telling` if it holds an incident's beginning, a much worse second than any before, or the
    signal's first return. It has a `still` if it holds the incident's worst second so far.
    """

    start: int
    end: int
    pieces: Sequence[Piece]
    frame_ticks: int
    telling: bool
    still: Still | None


@dataclass
class _Mark:
    """Where a second lies on the tape: decoding can `begin` there, and has shown it by `end`."""

    second: int
    begin: int
    end: int


@dataclass
class _Incident:
    last_bad: int
    worst: tuple[float, float] = (-1, -1)
    told_mse: float = math.inf
    was_dark: bool = False
    has_returned: bool = False
    jpeg: bytes = b""


@dataclass
class _Clip:
    start: int
    begin: int
    telling: bool = False
    still: Still | None = None


class Keeper:
    """The tap on one channel's input, which is also given its slots and its seconds.

    It hands each finished stretch to `keep`. `now_s` is a live run's time. No fault of its own ever
    reaches its caller.
    """

    def __init__(
        self,
        channel: str,
        keep: Callable[[Stretch], None],
        margin_s: int,
        clip_bytes: int,
        now_s: Callable[[], float | None] = lambda: None,
    ) -> None:
        self._channel, self._keep, self._now_s = channel, keep, now_s
        # The tape's end in each second of a live run. Slots may come long after their input.
        self._read: dict[int, int] = {}
        self._margin_s, self._clip_bytes = margin_s, clip_bytes
        self._tape, self._screens = Tape(), Screens()
        self._marks: deque[_Mark] = deque()
        self._begin = self._end = self._kept_end = 0
        self._origin: int | None = None
        self._frame_ticks = CLOCK_HZ // 25
        self._incident: _Incident | None = None
        self._clip: _Clip | None = None
        self._last: int | None = None
        self._kept_until: float = -math.inf
        self._fresh_s = -math.inf
        self._failed = self._warned = False

    def packets(self, packets: np.ndarray, video: VideoStream | None, pids: frozenset[int]) -> None:
        with self._harmless():
            self._tape.add_packets(packets, video, pids)
            self._note_time()

    def unit(self, codec: str, extradata: bytes, data: memoryview, pts: int | None) -> None:
        with self._harmless():
            if codec in CODECS:
                self._tape.add_unit(codec, extradata, data, pts)
                self._note_time()
            elif not self._warned:
                self._warned = True
                log.warning(
                    "channel %s: MPEG-TS cannot carry %s, so its evidence is pictures alone",
                    *(self._channel, codec),
                )

    def show(self, slot: Slot) -> None:
        with self._harmless():
            self._fresh_s = slot.time_s if slot.fresh else self._fresh_s
            # Before the first picture, the screen is a black of our own making.
            if self._fresh_s > -math.inf:
                self._screens.show(slot)
            self._mark(slot)

    def add(self, second: Second, frames: Sequence[FrameResult]) -> None:
        with self._harmless():
            self._follow(second, frames)
            self._last = second.start
            self._screens.forget_until(frames[-1].time_s)
            earliest = second.start + 1 - self._margin_s
            while len(self._marks) > 1 and self._marks[1].second <= earliest:
                self._marks.popleft()
            needed = self._clip or (self._marks[0] if self._marks else None)
            self._tape.forget_before(needed.begin if needed else 0)

    def close(self) -> None:
        """Keep what there is of an incident that the run ends in."""
        with self._harmless():
            if self._clip and self._last is not None:
                self._finish(self._clip, self._last)

    @contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            # Results come first, and a clip that is open may be the cause.
            self._clip = None
            if not self._failed:
                log.exception("channel %s: some evidence is lost", self._channel)
            self._failed = True

    def _note_time(self) -> None:
        if (now_s := self._now_s()) is not None:
            self._read[second_of(now_s)] = self._tape.end
            if len(self._read) > _MOST_BEHIND_S:
                del self._read[next(iter(self._read))]

    def _mark(self, slot: Slot) -> None:
        picture, second = slot.picture, second_of(slot.time_s)
        is_new = not self._marks or self._marks[-1].second != second
        if not slot.fresh:
            # The input may go on though nothing of it decodes. No clean start is known in it.
            if is_new and slot.time_s > self._fresh_s + _OVERDUE_S:
                read = (end for at, end in self._read.items() if at <= second)
                self._begin, self._end, self._origin = self._end, max([self._end, *read]), None
        elif (number := self._tape.find(picture.pts)) is not None:
            age = picture.ancestry.age
            origin = picture.coded.order - age if picture.coded else None
            if not age or origin != self._origin:
                self._begin, self._origin = number - age, origin
            self._end, self._frame_ticks = max(self._end, number + 1), picture.duration
        if is_new:
            self._marks.append(_Mark(second, self._begin, self._end))
        self._marks[-1].end = self._end

    def _follow(self, second: Second, frames: Sequence[FrameResult]) -> None:
        now, incident = second.start, self._incident
        if is_bad(second):
            if incident is None or now - incident.last_bad > QUIET_S:
                incident = self._incident = _Incident(now)
            incident.last_bad = now
        if incident is None or (not self._clip and now > incident.last_bad + self._margin_s):
            return
        clip = self._clip = self._clip or self._open(now)
        self._weigh(clip, incident, second, frames)
        end = self._mark_at(now).end
        # The next second may be larger than the last, and muxing adds to it.
        step = self._tape.bytes_between(self._mark_at(now - 1).end, end)
        full = self._tape.bytes_between(clip.begin, end) + 2 * step > 0.9 * self._clip_bytes
        long = now + 1 - clip.start >= LONGEST_S + 2 * self._margin_s
        # The clip of a cut signal is wanted while the outage lasts, and has nothing to wait for.
        quiet_from = now - self._margin_s
        cut = quiet_from >= clip.start and self._mark_at(quiet_from).end == end
        if full or long or cut or now >= incident.last_bad + self._margin_s:
            self._finish(clip, now)

    def _open(self, now: int) -> _Clip:
        """The margin before takes half a clip at most, so that the incident itself has room."""
        own = self._mark_at(now)
        earliest = int(max(now - self._margin_s, self._kept_until, min(self._marks[0].second, now)))
        for start in range(earliest, now + 1):
            begin = self._mark_at(start).begin
            fits = self._tape.bytes_between(begin, own.end) <= self._clip_bytes / 2
            if fits and max(begin, 0) >= self._tape.first:
                return _Clip(start, begin)
        # The clean start is too far back, so decoding begins somewhere within the clip.
        return _Clip(now, max(own.begin, self._mark_at(now - 1).end))

    def _weigh(
        self, clip: _Clip, incident: _Incident, second: Second, frames: Sequence[FrameResult]
    ) -> None:
        dark = second.cause is Cause.NO_SIGNAL
        if incident.was_dark and not dark and not incident.has_returned:
            clip.telling = incident.has_returned = True
        incident.was_dark = dark
        if not is_bad(second):
            return
        # Without a reference there is only the tracker's guess.
        badness = (second.estimate.mse if second.estimate else 0, second.metrics["weighted_mse"])
        if incident.told_mse == math.inf or badness[0] > _MUCH_WORSE * incident.told_mse:
            clip.telling = True
        if clip.telling:
            incident.told_mse = max(badness[0], incident.worst[0])
        if badness > incident.worst and (still := self._still(second, frames)):
            incident.worst = badness
            # A frozen picture gets worse as the reference moves on, and is kept only once.
            if clip.still or still.jpeg != incident.jpeg:
                clip.still, incident.jpeg = still, still.jpeg

    def _still(self, second: Second, frames: Sequence[FrameResult]) -> Still | None:
        """That of the second's map, if it has one."""
        mapped = second.worst_map.frame if second.worst_map else None
        for frame in sorted(frames, key=_badness, reverse=True):
            if jpeg := self._screens.jpeg(frame.time_s):
                return Still(second.start, mapped if frame.frame == mapped else None, jpeg)
        return None

    def _finish(self, clip: _Clip, last: int) -> None:
        end, self._clip = self._mark_at(last).end, None
        # In the midst of an outage there is nothing that the clip before does not have.
        is_news = end > self._kept_end or clip.telling
        pieces = self._tape.cut(clip.begin, end) if is_news else []
        self._kept_end, self._kept_until = end, last + 1
        if pieces or clip.still:
            stretch = clip.start, last + 1, pieces, self._frame_ticks
            self._keep(Stretch(*stretch, telling=clip.telling, still=clip.still))

    def _mark_at(self, second: int) -> _Mark:
        earlier = (mark for mark in reversed(self._marks) if mark.second <= second)
        return next(earlier, None) or _Mark(second, self._marks[0].begin, self._marks[0].begin)


def is_bad(second: Second) -> bool:
    """Whether a second belongs to an incident, or may once the headend has settled it."""
    if second.outcome is not Outcome.NO_REFERENCE:
        return second.outcome is not Outcome.CLEAN
    waiting = second.unsettled
    return second.cause in _FAULTS or bool(waiting and waiting.frames > waiting.whole_frames)


def _badness(frame: FrameResult) -> tuple[float, float]:
    return -1 if frame.mse is None else frame.grid.mean(frame.mse), frame.weighted_mse
