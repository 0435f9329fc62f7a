"""The receiver's main loop: pictures in, one result for each frame out."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping

from rrvq_common.decode.skimming import Witness
from rrvq_common.media.blocks import Grid
from rrvq_common.media.picture import Health, Picture, SignalLoss, scaled
from rrvq_common.media.timeline import second_of
from rrvq_common.reference.scheme import DEFAULT_BLOCK, Scheme
from rrvq_common.results.origin import Comparison, Origin, Reception
from rrvq_common.transport.figures import BYTES, merged
from rrvq_receiver.alignment.adaptive.switching import PlayerAligner
from rrvq_receiver.alignment.aligner import Aligner
from rrvq_receiver.alignment.inquiry import Inquiry
from rrvq_receiver.alignment.vouching import with_run_up
from rrvq_receiver.client.link import Link
from rrvq_receiver.client.syndromes import Fetcher
from rrvq_receiver.copies.aligner import CopyAligner
from rrvq_receiver.copies.findings import Findings
from rrvq_receiver.copies.questions import CopyInquiry
from rrvq_receiver.copies.spotting import CopySpotter
from rrvq_receiver.estimation.estimator import MakeEstimator, estimator_for
from rrvq_receiver.frames import FrameResult, MapEstimate, Slot
from rrvq_receiver.metrics.appearance import Viewer
from rrvq_receiver.metrics.view import LOOKAHEAD_FRAMES
from rrvq_receiver.scoring.origin import Observation, frame_result, needs_marks
from rrvq_receiver.tracking.track import Track
from rrvq_receiver.tracking.tracker import Tracker

# A round's answer is due when the next round starts, so live video hides a round trip this long.
ROUND_FRAMES = 8
# The maps of an outage wait for each other, and would otherwise be stored long after their time.
DARK_ROUND_FRAMES = 2
# A round has about 90 bytes of framing, so one that asks for less than this takes more turns.
THIN_ROUND_BYTES, THIN_ROUND_TURNS = 150, 3
# Each takes about a byte of memory for a pixel.
MAX_FRAMES_IN_FLIGHT, MAX_PIXELS_IN_FLIGHT = 200, 66_000_000
LEAST_FRAMES_IN_FLIGHT = 32
# A channel among several gives up some patience with a distant headend, to save memory.
SHARED_PIXELS_IN_FLIGHT = 36_000_000
# The tracker is told of a start that it cannot see for as many frames as may be predicted from.
_HEALED_FRAMES = 16


class Monitor:
    """Measures one channel. A file's first frame is at `start_s`; without one it is live."""

    def __init__(
        self,
        link: Link,
        start_s: float | None,
        on_screen: Callable[[Slot], None],
        make_estimator: MakeEstimator = estimator_for,
        now_s: Callable[[], float] = time.time,
        *,
        copy: bool = False,
        light: bool = False,
    ) -> None:
        self.viewer = Viewer()
        self._link = link
        self._make_estimator = make_estimator
        self._on_screen = on_screen
        self._inquiry = (CopyInquiry if copy else Inquiry)(link, now_s)
        self._aligner = (
            CopyAligner(link, self._inquiry, start_s)
            if copy
            else Aligner(link, self._inquiry, start_s, light=light)
        )
        self._front = PlayerAligner(link, now_s, self._aligner)
        self._spotter = None if copy else CopySpotter(link, now_s)
        self._fetcher = Fetcher(link)
        self._tracker = Tracker()
        self._scheme: Scheme | None = link.scheme
        self._estimator = make_estimator(link.scheme, link.budget)
        # Lines number the slots, with or without a reference. The last of these is `_count - 1`.
        self._lines: deque[Observation] = deque()
        self._estimates: dict[int, MapEstimate | None] = {}
        self._unmarked: set[int] = set()
        self._transport: Mapping[str, float] = {}
        self._bytes: Mapping[str, float] = {}
        self._resting = self._count = 0
        self._frame = -1
        self._whole_for = _HEALED_FRAMES

    @property
    def waits_for_headend(self) -> bool:
        return self._link.scheme is None or (self._front.inquiry or self._inquiry).at_edge

    @property
    def witness(self) -> Witness | None:
        """For the decoder of a light receiver's source."""
        return self._aligner.witness

    @property
    def findings(self) -> Findings | None:
        """What calibration has found out about a copy."""
        return self._aligner.findings if isinstance(self._aligner, CopyAligner) else None

    def run(self, events: Iterable[Picture | SignalLoss]) -> Iterator[FrameResult]:
        aligned = self._front.run(self._noting_figures(events))
        for slot in with_run_up(map(self._prepared, aligned)):
            if self._link.scheme != self._scheme:
                self._drain()
                self._scheme = self._link.scheme
                self._estimator = self._make_estimator(self._scheme, self._link.budget)
            self._observe(slot)
            if self._count % (DARK_ROUND_FRAMES if _is_dark(slot) else ROUND_FRAMES) == 0:
                self._turn(slot)
                yield from self._results(self._count - LOOKAHEAD_FRAMES)
        self._drain()
        yield from self._results(self._count)

    def _noting_figures(
        self, events: Iterable[Picture | SignalLoss]
    ) -> Iterator[Picture | SignalLoss]:
        for event in events:
            figures = dict(event.transport)
            if isinstance(event, Picture) and BYTES in figures:
                # A picture's bytes must not make the dark before it look like a signal.
                self._bytes = merged(self._bytes, {BYTES: figures.pop(BYTES)})
            self._transport = merged(self._transport, figures)
            yield event

    def _prepared(self, slot: Slot) -> Slot:
        """The slot as it was on screen, with the figures of the input that was read for it."""
        if self._spotter and self._aligner.is_foreign:
            self._spotter.watch(slot)
        slot = _fitted(slot)
        if slot.fresh:
            self._transport, self._bytes = merged(self._transport, self._bytes), {}
        figures, self._transport = self._transport, {}
        return slot._replace(transport=figures)

    def _turn(self, slot: Slot) -> None:
        if self._resting and not _is_dark(slot):
            self._resting -= 1
            return
        pixels = SHARED_PIXELS_IN_FLIGHT if self._link.budget.shared else MAX_PIXELS_IN_FLIGHT
        most = min(MAX_FRAMES_IN_FLIGHT, pixels // math.prod(slot.picture.shape))
        most = max(most, LEAST_FRAMES_IN_FLIGHT)
        while self._round(flush=False) and len(self._lines) - len(self._estimates) > most:
            pass

    def _observe(self, slot: Slot) -> None:
        number, self._count = self._count, self._count + 1
        self._on_screen(slot)
        self._link.budget.earn(slot.duration_s)
        self._frame = slot.announced.frame if slot.announced else self._frame + 1
        appearance = self.viewer.look(slot, second_of(slot.time_s))
        height, width = slot.picture.shape
        grid = Grid(height, width, self._scheme.block if self._scheme else DEFAULT_BLOCK)
        timing = (slot.time_s, slot.duration_s, slot.channel_time_s)
        self._lines.append(
            Observation(self._frame, slot.match, *timing, appearance, grid, slot.transport)
        )
        self._lines[-1].note_copy(slot.copy)
        self._estimator.observe(number, slot, appearance.statistics)
        if (needs_marks(slot.match) or self._lines[-1].faint) and not slot.picture.shows_loss:
            self._unmarked.add(number)
        for track in self._track(number, slot):
            self._follow(track)

    def _track(self, number: int, slot: Slot) -> list[Track]:
        match = slot.match
        if not match.fresh:
            faulty = match.home in (Reception.DAMAGED, Reception.DARK) and not match.stalled
            lost = match.announced or faulty
            return self._tracker.push_missing(number) if lost else self._tracker.push_gap(number)
        whole = slot.picture.ancestry.health <= Health.SUSPECT
        self._whole_for = self._whole_for + 1 if whole else 0
        if match.picture is Comparison.UNCOMPARED:
            right = 0 < self._whole_for <= _HEALED_FRAMES
        else:
            # A copy's similar picture may still hand a slight damage on.
            right = match.origin is Origin.NONE and (whole or slot.copy is None)
        picture = slot.copy.received if slot.copy else slot.picture
        return self._tracker.push(number, picture, intact=right)

    def _follow(self, track: Track) -> None:
        if track.frame in self._unmarked:
            self._unmarked.remove(track.frame)
            self._lines[track.frame - self._count].top_mark = float(track.marks.max(initial=0))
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
        for track in self._tracker.flush():
            self._follow(track)
        while self._round(flush=True):
            pass

    def _results(self, end: int) -> Iterator[FrameResult]:
        while self._lines and end > (number := self._count - len(self._lines)) in self._estimates:
            yield frame_result(self._lines.popleft(), self._estimates.pop(number))


def _is_dark(slot: Slot) -> bool:
    return slot.match.home is Reception.DARK


def _fitted(slot: Slot) -> Slot:
    """A television scales a picture that it holds over a change of size."""
    wanted = slot.announced
    if wanted is None or slot.picture.shape == (wanted.height, wanted.width):
        return slot
    picture = scaled(slot.picture, wanted.width, wanted.height)
    return slot._replace(picture=picture, match=slot.match._replace(fresh=False))
