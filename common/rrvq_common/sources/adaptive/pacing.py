"""One rendition of a live presentation, played at its own pace as a plain live source."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from rrvq_common.clock import CLOCK
from rrvq_common.decode.datagram_decoder import PAUSE_S
from rrvq_common.media.picture import Picture
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Decoded, Fault, Fetched, Segment
from rrvq_common.sources.adaptive.presentation import Presentation
from rrvq_common.sources.live import TICK_S, Arrival, Inbox
from rrvq_common.sources.streamed import Coded, StreamDecoder
from rrvq_common.sources.web_client import WebError
from rrvq_common.transport.figures import Figures

RETRY_S = 0.5
_LEAST_PATIENCE_S, _PATIENCE_SEGMENTS = 10, 4
_HURRY_BEYOND_S, _WAIT_BEYOND_S = 30.0, 45.0


@dataclass(frozen=True, eq=False)
class Cue:
    """The order to show a segment up to `until_s` of its timeline, `offset_s` behind ours."""

    fetched: Fetched
    until_s: float
    offset_s: float


def follow(presentation: Presentation, inbox: Inbox) -> None:
    """Queue the first listed rendition at its own pace, until it ends or the inbox is closed.

    Segments come in bursts, so only an empty buffer is an outage.
    """
    pace, last = _Pace(), None

    while not inbox.closed.is_set():
        try:
            listing = presentation.listing(presentation.default, lambda _: inbox.closed.is_set())
        except WebError as error:
            inbox.problem = f"{error}; calling again"
            inbox.closed.wait(RETRY_S)
            continue
        while segment := listing.after(last) if last else listing.first():
            fetched = _fetch(presentation, segment, inbox)
            # A segment may be listed a moment before a cache has it.
            while fetched.fault not in (None, Fault.GAP) and pace.buffer_s > RETRY_S:
                if inbox.closed.wait(RETRY_S):
                    return
                fetched = _fetch(presentation, segment, inbox)
            inbox.problem = fetched.problem and f"segment {segment.number}: {fetched.problem}"
            last = segment
            for arrival in pace.arrivals(fetched) if fetched.data else ():
                inbox.put(arrival)
            if inbox.closed.wait(max(pace.buffer_s - _WAIT_BEYOND_S, 0)):
                return
            if fetched.fault is Fault.LATE and not listing.ended:
                break
        if listing.ended:
            inbox.closed.wait(pace.buffer_s)
            return
        inbox.problem = inbox.problem or "its playlist lists no new segment"
        inbox.closed.wait(listing.refresh_s)


def _fetch(presentation: Presentation, segment: Segment, inbox: Inbox) -> Fetched:
    limit_s = max(_LEAST_PATIENCE_S, _PATIENCE_SEGMENTS * segment.duration_s)
    return presentation.fetch(
        segment, lambda progress: inbox.closed.is_set() or progress.elapsed_s > limit_s
    )


class _Pace:
    """A player's clock, which says when each part of a segment is due."""

    def __init__(self) -> None:
        self._offset_s, self._empty_s = 0.0, -math.inf

    @property
    def buffer_s(self) -> float:
        return max(self._empty_s - CLOCK.now_s(), 0)

    def arrivals(self, fetched: Fetched) -> Iterator[Arrival]:
        segment = fetched.segment
        if not self.buffer_s or segment.start_s + self._offset_s > self._empty_s + _WAIT_BEYOND_S:
            self._offset_s = max(CLOCK.now_s(), self._empty_s) - segment.start_s
        elif self.buffer_s > _HURRY_BEYOND_S:
            # The sender's clock may be faster than ours.
            self._offset_s -= segment.duration_s / 1000
        count = math.ceil(segment.duration_s / TICK_S)
        for tick in range(count):
            time_s, is_last = segment.start_s + tick * TICK_S, tick == count - 1
            cue = Cue(fetched, math.inf if is_last else time_s + TICK_S, self._offset_s)
            due_s = min(time_s + TICK_S, segment.end_s) + self._offset_s
            yield Arrival(due_s, due_s, cue, len(fetched.data) // count, paced=True)
        self._empty_s = segment.end_s + self._offset_s


class CueDecoder:
    """The LiveDecoder of what `follow` queues."""

    held_since_s = math.inf

    def __init__(self, *, motion: bool, program: int | None) -> None:
        self._decoder = SegmentDecoder(motion=motion, program=program)
        self._cue: Cue | None = None
        self._pictures: Iterator[Decoded] = iter(())
        self._ahead: Decoded | None = None
        self._paused = False

    @property
    def coded_pictures(self) -> int:
        return self._decoder.coded_pictures

    def push(self, cue: Cue) -> Iterator[Picture]:
        if not self._cue or cue.fetched is not self._cue.fetched:
            yield from self._until(math.inf)
            self._pictures = self._decoder.push(cue.fetched)
        self._cue, self._paused = cue, False
        yield from self._until(cue.until_s)

    def idle(self, now_s: float) -> Iterable[Picture]:
        cue = self._cue
        if not cue or self._paused or now_s < cue.fetched.segment.end_s + cue.offset_s + PAUSE_S:
            return
        yield from self._until(math.inf)
        self._pictures, self._paused = self._decoder.pause(), True
        yield from self._until(math.inf)

    def flush(self) -> Iterable[Picture]:
        yield from self._until(math.inf)
        self._pictures = self._decoder.flush()
        yield from self._until(math.inf)

    def take_figures(self) -> Figures:
        return self._decoder.take_figures()

    def diagnosis(self) -> str | None:
        return self._decoder.diagnosis()

    def _until(self, until_s: float) -> Iterator[Picture]:
        while self._cue and (decoded := self._ahead or next(self._pictures, None)):
            self._ahead = decoded if decoded.time_s >= until_s else None
            if self._ahead:
                return
            yield replace(decoded.picture, arrival_s=decoded.time_s + self._cue.offset_s)


class UrlDecoder:
    """The LiveDecoder of a URL, which tells only when it answers whether it has segments."""

    held_since_s = math.inf

    def __init__(self, *, motion: bool, program: int | None) -> None:
        self._stream = StreamDecoder(motion=motion, program=program)
        self._cues = CueDecoder(motion=motion, program=program)
        self._current: StreamDecoder | CueDecoder = self._stream

    @property
    def coded_pictures(self) -> int:
        return self._current.coded_pictures

    def push(self, payload: bytes | Coded | Cue) -> Iterator[Picture]:
        if isinstance(payload, Cue):
            self._current = self._cues
            return self._cues.push(payload)
        self._current = self._stream
        return self._stream.push(payload)

    def idle(self, now_s: float) -> Iterable[Picture]:
        return self._current.idle(now_s)

    def flush(self) -> Iterable[Picture]:
        return self._current.flush()

    def take_figures(self) -> Figures:
        return self._current.take_figures()

    def diagnosis(self) -> str | None:
        return self._current.diagnosis()
