"""The receiver's main loop: pictures in, one result for each frame out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from rrvq_common.media.blocks import Grid
from rrvq_common.media.picture import Picture, SignalLoss, scaled
from rrvq_common.reference.scheme import DEFAULT_BLOCK, Scheme
from rrvq_common.results.second import Estimate, Status
from rrvq_common.transport.figures import merged
from rrvq_receiver.alignment.aligner import Aligner
from rrvq_receiver.alignment.ordering import Ordering
from rrvq_receiver.alignment.timeline import Timeline, second_of
from rrvq_receiver.client.link import Link
from rrvq_receiver.client.syndromes import Fetcher
from rrvq_receiver.estimation.estimator import MakeEstimator, estimator_for
from rrvq_receiver.frames import FrameMatch, FrameResult, MapEstimate, Slot
from rrvq_receiver.metrics.appearance import Appearance, Viewer
from rrvq_receiver.metrics.view import LOOKAHEAD_FRAMES
from rrvq_receiver.scoring.cause import frame_cause
from rrvq_receiver.scoring.score import weighted_mse
from rrvq_receiver.tracking.track import Track
from rrvq_receiver.tracking.tracker import Tracker

# A round's answer is due when the next round starts, so live video hides a round trip this long.
ROUND_FRAMES = 8
# The maps of an outage wait for each other, and would otherwise be stored long after their time.
SILENT_ROUND_FRAMES = 2
# A round has about 90 bytes of framing, so one that asks for less than this takes more turns.
THIN_ROUND_BYTES, THIN_ROUND_TURNS = 150, 3
# Each takes about a byte of memory for a pixel.
MAX_FRAMES_IN_FLIGHT, MAX_PIXELS_IN_FLIGHT = 200, 66_000_000
LEAST_FRAMES_IN_FLIGHT = 32
# Frames are given up for lost only this long after their time, in case the signal returns.
SILENCE_MARGIN_S = 1.0
_NO_ERROR = Estimate(0.0, 0.0, 0.0)


@dataclass(eq=False)
class _Line:
    """Lines number the frames that the receiver accounts for, with or without a reference."""

    number: int
    frame: int
    time_s: float
    duration_s: float
    match: FrameMatch
    appearance: Appearance
    grid: Grid
    transport: Mapping[str, float]
    top_mark: float = 0.0


class Monitor:
    """Without a `start_s` it runs on the clock."""

    def __init__(
        self,
        link: Link,
        start_s: float | None,
        on_screen: Callable[[Slot], None],
        make_estimator: MakeEstimator = estimator_for,
    ) -> None:
        self.viewer = Viewer()
        self._link = link
        self._make_estimator = make_estimator
        self._on_screen = on_screen
        self._aligner = Aligner(link)
        self._fetcher = Fetcher(link)
        self._tracker = Tracker()
        self._timeline = Timeline(start_s)
        self._scheme: Scheme | None = link.scheme
        self._estimator = make_estimator(link.scheme, link.budget)
        self._lines: deque[_Line] = deque()
        self._estimates: dict[int, MapEstimate | None] = {}
        self._transport: Mapping[str, float] = {}
        self._resting = 0
        self._count = 0
        self._frame = -1

    @property
    def waits_for_headend(self) -> bool:
        return self._aligner.at_edge

    def run(self, events: Iterable[Picture | SignalLoss]) -> Iterator[FrameResult]:
        ordering = Ordering()
        for event in events:
            self._transport = merged(self._transport, event.transport)
            for picture in (
                ordering.flush() if isinstance(event, SignalLoss) else ordering.push(event)
            ):
                yield from self._show(self._aligner.place(picture, near_loss=ordering.near_loss))
            if isinstance(event, SignalLoss):
                yield from self._show(self._silent_slots(event))
        for picture in ordering.flush():
            yield from self._show(self._aligner.place(picture, near_loss=ordering.near_loss))
        self._drain()
        yield from self._results(self._count)

    def _silent_slots(self, silence: SignalLoss) -> Iterator[Slot]:
        self._timeline.begin(silence.since_s)
        while (self._timeline.next_s or 0) < silence.until_s - SILENCE_MARGIN_S:
            yield self._aligner.hold(overloaded=silence.overloaded)

    def _show(self, slots: Iterable[Slot]) -> Iterator[FrameResult]:
        for slot in slots:
            if self._link.scheme != self._scheme:
                self._drain()
                self._scheme = self._link.scheme
                self._estimator = self._make_estimator(self._scheme, self._link.budget)
            self._observe(_fitted(slot))
            if self._count % (SILENT_ROUND_FRAMES if slot.match.silent else ROUND_FRAMES) == 0:
                self._turn(slot)
                yield from self._results(self._count - LOOKAHEAD_FRAMES)

    def _turn(self, slot: Slot) -> None:
        if self._resting and not slot.match.silent:
            self._resting -= 1
            return
        most = min(MAX_FRAMES_IN_FLIGHT, MAX_PIXELS_IN_FLIGHT // slot.picture.luma.size)
        most = max(most, LEAST_FRAMES_IN_FLIGHT)
        while self._round(flush=False) and len(self._lines) - len(self._estimates) > most:
            pass

    def _observe(self, slot: Slot) -> None:
        number, self._count = self._count, self._count + 1
        self._on_screen(slot)
        self._link.budget.earn(slot.duration_s)
        self._frame = slot.announced.frame if slot.announced else self._frame + 1
        time_s = self._timeline.stamp(slot)
        appearance = self.viewer.look(slot, second_of(time_s))
        height, width = slot.picture.luma.shape
        grid = Grid(height, width, self._scheme.block if self._scheme else DEFAULT_BLOCK)
        timing = (self._frame, time_s, slot.duration_s)
        self._lines.append(_Line(number, *timing, slot.match, appearance, grid, self._transport))
        self._transport = {}
        self._estimator.observe(number, slot, appearance.statistics)
        if slot.fresh:
            intact = slot.match.status is Status.INTACT
            self._follow(self._tracker.push(number, slot.picture, intact=intact))
        elif slot.announced is None and slot.match.doubtful:
            self._follow(self._tracker.push_gap(number))
        else:
            self._follow(self._tracker.push_missing(number))

    def _follow(self, tracks: list[Track]) -> None:
        for track in tracks:
            line = self._lines[track.frame - self._lines[0].number]
            if line.match.announced is None:
                line.top_mark = float(track.marks.max(initial=0))
            self._estimator.track(track)

    def _round(self, *, flush: bool) -> bool:
        """Returns whether anything is under way."""
        self._fetcher.collect()
        ranges = self._estimator.advance(flush=flush)
        self._fetcher.send(ranges)
        thin = 0 < sum(wanted.length for wanted in ranges) < THIN_ROUND_BYTES
        self._resting = thin * (THIN_ROUND_TURNS - 1)
        self._estimates |= self._estimator.finished(flush=flush)
        return bool(ranges)

    def _drain(self) -> None:
        self._follow(self._tracker.flush())
        while self._round(flush=True):
            pass

    def _results(self, end: int) -> Iterator[FrameResult]:
        while self._lines and end > self._lines[0].number in self._estimates:
            line = self._lines.popleft()
            yield _result(line, self._estimates.pop(line.number))


def _result(line: _Line, found: MapEstimate | None) -> FrameResult:
    status = line.match.status
    if line.match.differs and found is None:
        status = Status.UNMEASURED
    measured = status is not Status.UNMEASURED
    seen = line.appearance.statistics
    guessed = None if found is None or line.match.doubtful else found.mse
    return FrameResult(
        frame=line.frame,
        time_s=line.time_s,
        duration_s=line.duration_s,
        status=status,
        cause=frame_cause(line.match, line.appearance, line.top_mark),
        grid=line.grid,
        estimate=(found.estimate if found else _NO_ERROR) if measured else None,
        mse=found.mse if found and measured else None,
        weighted_mse=0.0 if guessed is None else weighted_mse(line.grid, guessed, seen),
        quantiser=line.appearance.quantiser,
        transport=line.transport,
    )


def _fitted(slot: Slot) -> Slot:
    """A television scales a picture that it holds over a change of size."""
    wanted = slot.announced
    if wanted is None or slot.picture.luma.shape == (wanted.height, wanted.width):
        return slot
    picture = scaled(slot.picture, wanted.width, wanted.height)
    return Slot(picture, replace(slot.match, fresh=False))
