"""What the page keeps of a run. It is bounded however long the run is."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from av.video.reformatter import VideoReformatter

from rrvq_common.results.origin import Origin
from rrvq_common.results.second import Cause, Second, Status
from rrvq_receiver.evidence.screens import Screens, as_jpeg, seen_frame
from rrvq_receiver.frames import FrameResult, Slot

MOST_BINS, MOST_FAULTS, MOST_FRAMES, MOST_SAMPLES = 600, 20, 6, 16
SIDE_PIXELS = 960
# Frames that are nearer than this mostly show the same damage.
APART_S = 1.5
# Damage that comes back within this time is the same fault.
QUIET_S = 1.0
_UNCOMPRESSED_BYTES = 150_000_000
_FAULTY = (Status.DAMAGED, Status.MISSING)


def state_of(frame: FrameResult) -> str:
    return "upstream" if frame.origin is Origin.UPSTREAM else frame.status.value


@dataclass
class Span:
    """Frames from `start_s` to `end_s`, counted by state, with the worst of their figures."""

    start_s: float
    end_s: float
    states: Counter[str] = field(default_factory=Counter)
    causes: Counter[Cause] = field(default_factory=Counter)
    mse: float = 0
    score: float = math.inf

    @classmethod
    def of(cls, frame: FrameResult, score: float | None) -> Span:
        span = cls(frame.time_s, frame.time_s + frame.duration_s)
        span.states[state_of(frame)] = span.causes[frame.cause] = 1
        span.mse = frame.estimate.mse if frame.estimate else 0
        span.score = math.inf if score is None else score
        return span

    def extend(self, later: Span) -> Span:
        self.end_s = later.end_s
        self.states.update(later.states)
        self.causes.update(later.causes)
        self.mse, self.score = max(self.mse, later.mse), min(self.score, later.score)
        return self


@dataclass(frozen=True, eq=False)
class Shown:
    """A picture that was on screen. `digest` is that of the reference's for the same moment."""

    time_s: float
    jpeg: bytes
    digest: int | None
    result: FrameResult | None = None

    @property
    def mse(self) -> float:
        return self.result.estimate.mse if self.result and self.result.estimate else 0


class Digest:
    """Is given a run's slots and seconds.

    `bins` cover the whole run. `faults` and `worst` are the worst stretches and frames, worst
    first, and `samples` are pictures at even steps. Call `finish` before reading them.
    """

    def __init__(self) -> None:
        self.bins: list[Span] = []
        self.faults: list[Span] = []
        self.worst: list[Shown] = []
        self.samples: list[Shown] = []
        self.fault_count = 0
        self.reference_frames: tuple[int, int] | None = None
        self.size = (0, 0)
        self.frames_per_bin = self._frames_per_sample = 1
        self._slots = 0
        self._fault: Span | None = None
        self._screens = Screens(SIDE_PIXELS, _UNCOMPRESSED_BYTES)
        self._scaler = VideoReformatter()
        self._digests: deque[int | None] = deque()

    def show(self, slot: Slot) -> None:
        self._screens.show(slot)
        self._digests.append(slot.announced and slot.announced.digest)
        if due := slot.announced:
            low, high = self.reference_frames or (due.frame, due.frame)
            self.reference_frames = min(low, due.frame), max(high, due.frame)
        if not self._slots:
            self.size = slot.picture.frame.width, slot.picture.frame.height
        if self._slots % self._frames_per_sample == 0:
            jpeg = as_jpeg(seen_frame(slot), SIDE_PIXELS, self._scaler)
            self.samples.append(Shown(slot.time_s, jpeg, self._digests[-1]))
            if len(self.samples) > MOST_SAMPLES:
                self.samples, self._frames_per_sample = (
                    self.samples[::2],
                    2 * self._frames_per_sample,
                )
        self._slots += 1

    def add(self, second: Second, frames: Sequence[FrameResult]) -> None:
        # Each slot has one result, in the same order.
        digests = [self._digests.popleft() for _ in frames]
        for frame in frames:
            self._bin(Span.of(frame, second.score))
            if frame.status in _FAULTY:
                self._follow(Span.of(frame, second.score))
        mapped = [
            (frame.estimate.mse, at)
            for at, frame in enumerate(frames)
            if frame.status in _FAULTY and frame.mse is not None and frame.estimate
        ]
        if mapped:
            mse, at = max(mapped)
            self._consider(mse, frames[at], digests[at])
        self._screens.forget_until(frames[-1].time_s)

    def finish(self) -> None:
        if fault := self._fault:
            self._fault, self.fault_count = None, self.fault_count + 1
            self.faults = sorted([*self.faults, fault], key=lambda each: -each.mse)[:MOST_FAULTS]

    def _bin(self, span: Span) -> None:
        bins = self.bins
        if bins and bins[-1].states.total() < self.frames_per_bin:
            bins[-1].extend(span)
            return
        if bins:
            # A frame stays on screen until the next, whatever its own duration.
            bins[-1].end_s = span.start_s
        if len(bins) == MOST_BINS:
            bins[:] = [one.extend(two) for one, two in zip(bins[::2], bins[1::2], strict=True)]
            self.frames_per_bin *= 2
        bins.append(span)

    def _follow(self, span: Span) -> None:
        if self._fault and span.start_s - self._fault.end_s >= QUIET_S:
            self.finish()
        self._fault = self._fault.extend(span) if self._fault else span

    def _consider(self, mse: float, frame: FrameResult, digest: int | None) -> None:
        if len(self.worst) == MOST_FRAMES and mse <= self.worst[-1].mse:
            return
        if (jpeg := self._screens.jpeg(frame.time_s)) is None:
            return
        # A long freeze is one picture, and would take every place.
        rivals = [
            each for each in self.worst if frame.time_s - each.time_s < APART_S or each.jpeg == jpeg
        ]
        if all(mse > each.mse for each in rivals):
            others = [each for each in self.worst if each not in rivals]
            ranked = [*others, Shown(frame.time_s, jpeg, digest, frame)]
            self.worst = sorted(ranked, key=lambda each: -each.mse)[:MOST_FRAMES]
