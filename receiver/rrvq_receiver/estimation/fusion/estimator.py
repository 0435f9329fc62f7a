"""The default profile's estimator: a filter along the prediction structure, then a smoother."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_receiver.client.syndromes import Range
from rrvq_receiver.estimation.fusion import smoothing, untracked
from rrvq_receiver.estimation.fusion.episode import REACH_FRAMES, Episode, stride_of
from rrvq_receiver.estimation.fusion.evidence import Evidence, EvidenceTaker
from rrvq_receiver.estimation.fusion.forecast import BELIEF_LAYERS, Forecast, belief, forecast
from rrvq_receiver.estimation.fusion.intervals import frame_estimate, interval_features
from rrvq_receiver.estimation.fusion.network import UNTRACKED, Models, load_models
from rrvq_receiver.estimation.wyner_ziv.decoding import Decoding
from rrvq_receiver.estimation.wyner_ziv.measurement import Measurement
from rrvq_receiver.estimation.wyner_ziv.robust_prior import adapted
from rrvq_receiver.frames import MapEstimate, Slot
from rrvq_receiver.tracking.track import Track
from rrvq_receiver.tracking.tracker import HISTORY_FRAMES, MAX_WAIT_FRAMES

# A frame waits this many rounds for its references' maps, which make its own cheaper and better.
PATIENCE_ROUNDS = 10
# As far back as the tracker names references.
_KEPT_LINES = HISTORY_FRAMES + MAX_WAIT_FRAMES
_LEAST_DAMAGE_SHARE = 0.5

Begin = Callable[[Announced, np.ndarray, np.ndarray], Decoding | None]
Tap = Callable[[int, Forecast, smoothing.Fused, np.ndarray], None]


@dataclass(eq=False)
class _Frame:
    """A frame on its way through the filter and the smoother.

    `final` says that its belief will not change any more. A clean frame has no belief.
    """

    evidence: Evidence
    track: Track | None = None
    episode: Episode | None = None
    waited: int = 0
    begun: bool = False
    decoding: Decoding | None = None
    measured: Measurement | None = None
    sources: tuple[np.ndarray | None, ...] = ()
    forecast: Forecast | None = None
    chances: np.ndarray | None = None
    belief: np.ndarray | None = None
    sheet: np.ndarray | None = None
    final: bool = False


class FusedEstimator:
    """The estimator that fuses each frame's measurement with its prior and its neighbours.

    `begin` starts a frame's decoding from its prior, or declines to. Training uses `tap`.
    `models` are for tracked frames, and `untracked_models`, by default the shipped, for the others.
    """

    def __init__(
        self,
        scheme: Scheme | None,
        models: Models,
        begin: Begin,
        tap: Tap | None = None,
        untracked_models: Models | None = None,
    ) -> None:
        self._taker = EvidenceTaker(scheme)
        self._models = models
        self._untracked_models = untracked_models or load_models(UNTRACKED)
        self._begin = begin
        self._tap = tap
        self._frames: dict[int, _Frame] = {}
        self._open: list[tuple[_Frame, Track, list[_Frame | None]]] = []
        self._unlinked: list[int] = []
        self._next_line: int | None = None

    def observe(self, line: int, slot: Slot, statistics: Statistics) -> None:
        self.admit(line, self._taker.take(slot, statistics))

    def admit(self, line: int, evidence: Evidence) -> None:
        self._frames[line] = _Frame(evidence)
        if self._next_line is None:
            self._next_line = line

    def track(self, track: Track) -> None:
        frame = self._frames[track.frame]
        evidence = frame.evidence
        if not evidence.tracked:
            frame.final = evidence.own is None
            self._unlinked += [] if frame.final else [track.frame]
            return
        fits = track.lost.shape == evidence.statistics.grid.shape
        if evidence.own is None and (evidence.announced or not fits or not track.marks.any()):
            frame.final = True
            return
        if not fits:
            everything = np.ones(evidence.statistics.grid.shape, np.float32)
            track = Track(track.frame, "M", everything, everything, None, None, None)
        self._enter(frame, track)

    def _enter(self, frame: _Frame, track: Track) -> None:
        frame.track = track
        sources = [self._near(frame, line) for line in (track.past, track.future)]
        self._open.append((frame, track, sources))

    def _link(self, *, flush: bool) -> None:
        """Give Tracks to the untracked frames whose surroundings have been seen."""
        due = [line for line in self._unlinked if flush or line + REACH_FRAMES in self._frames]
        self._unlinked = [line for line in self._unlinked if line not in due]
        for line in due:
            frame = self._frames[line]
            frame.episode = Episode.around(line, partial(self._evidence_near, frame))
            self._enter(frame, frame.episode.track)
        if due:
            # References come first, so that a frame can follow them in the same round.
            self._open.sort(key=lambda each: -stride_of(each[1].frame) if each[0].episode else 0)

    def advance(self, *, flush: bool) -> list[Range]:
        self._link(flush=flush)
        ranges: list[Range] = []
        for frame, track, sources in self._open:
            # The prior also reads how much the next picture changes.
            if track.frame + 1 not in self._frames and not flush:
                continue
            frame.waited += 1
            ready = all(source.final for source in sources if source)
            if ready or frame.waited > PATIENCE_ROUNDS:
                ranges += self._work(frame, track, sources)
                frame.final = ready and frame.decoding is None
        self._open = [entry for entry in self._open if not entry[0].final]
        return ranges

    def finished(self, *, flush: bool) -> dict[int, MapEstimate | None]:
        results: dict[int, MapEstimate | None] = {}
        while (line := self._next_line) in self._frames and self._frames[line].final:
            frame = self._frames[line]
            if frame.forecast is None:
                results[line] = None
            else:
                later = [self._frames.get(line + step + 1) for step in range(smoothing.AHEAD)]
                if not all(other.final if other else flush for other in later):
                    break
                results[line] = self._conclude(line, frame, frame.forecast)
            self._frames.pop(line - _KEPT_LINES, None)
            self._next_line = line + 1
        return results

    def _near(self, frame: _Frame, line: int | None) -> _Frame | None:
        other = None if line is None else self._frames.get(line)
        return other if other and other.evidence.grid == frame.evidence.grid else None

    def _evidence_near(self, frame: _Frame, line: int) -> Evidence | None:
        other = self._near(frame, line)
        return other.evidence if other else None

    def _work(self, frame: _Frame, track: Track, sources: list[_Frame | None]) -> list[Range]:
        evidence, ranges = frame.evidence, []
        beliefs = tuple(source.belief if source else None for source in sources)
        stale = frame.forecast is None or any(
            new is not old for new, old in zip(beliefs, frame.sources, strict=True)
        )
        if stale or frame.forecast is None:
            frame.sources, frame.forecast = beliefs, self._forecast(frame, track, beliefs)
        chances = frame.forecast.prior
        if not frame.begun:
            frame.begun = True
            if evidence.announced and evidence.own is not None:
                frame.decoding = self._begin(evidence.announced, evidence.own, chances)
        if frame.decoding is not None:
            ranges = frame.decoding.advance(chances)
            if not ranges:
                frame.measured, frame.decoding, stale = frame.decoding.result, None, True
        if stale:
            if frame.measured is not None:
                chances = adapted(chances, frame.measured.likelihood) * frame.measured.likelihood
            frame.chances = chances
            frame.belief = belief(evidence, track, frame.forecast, chances)
        return ranges

    def _forecast(
        self, frame: _Frame, track: Track, beliefs: tuple[np.ndarray | None, ...]
    ) -> Forecast:
        earlier = (self._near(frame, track.frame - step) for step in range(1, 17))
        latest = next((e.belief for e in earlier if e and (e.final or e.belief is not None)), None)
        nothing = np.zeros((BELIEF_LAYERS, *track.lost.shape), np.float32)
        past, future, latest = (nothing if each is None else each for each in (*beliefs, latest))
        if frame.episode:
            network = self._untracked_models.prior
            return untracked.forecast(network, frame.episode, (past, future, latest))
        following = self._near(frame, track.frame + 1) or frame
        return forecast(
            self._models.prior,
            frame.evidence,
            track,
            (past, past if track.future is None else future, latest),
            following.evidence.statistics.change,
        )

    def _sheet(self, frame: _Frame) -> np.ndarray:
        if frame.sheet is None:
            if frame.forecast is None or frame.track is None or frame.chances is None:
                frame.sheet = smoothing.clean_sheet(frame.evidence)
            else:
                frame.sheet = smoothing.damaged_sheet(
                    frame.evidence, frame.track, frame.forecast, frame.chances, frame.measured
                )
        return frame.sheet

    def _context(self, line: int, frame: _Frame) -> list[np.ndarray]:
        def sheet_at(step: int) -> np.ndarray:
            other = self._near(frame, line + step)
            return self._sheet(other) if other else smoothing.clean_sheet(frame.evidence)

        if frame.episode:
            return untracked.context(frame.episode, sheet_at)
        steps = range(-smoothing.BEHIND, smoothing.AHEAD + 1)
        return smoothing.tracked_context([sheet_at(step) for step in steps])

    def _conclude(self, line: int, frame: _Frame, ahead: Forecast) -> MapEstimate:
        models = self._untracked_models if frame.episode else self._models
        context = self._context(line, frame)
        fused = smoothing.fuse(models.fusion, self._sheet(frame), context, ahead, frame.measured)
        grid = frame.evidence.grid
        features = interval_features(grid, fused, frame.measured)
        if self._tap:
            self._tap(line, ahead, fused, features)
        frame.forecast = frame.chances = frame.measured = frame.track = frame.episode = None
        frame.sources = ()
        # Levels are per whole block, and a block at the picture's edge has fewer pixels.
        mse = np.minimum(fused.energy.reshape(grid.shape) / grid.fill, 255**2, dtype=np.float32)
        damage = None
        if frame.evidence.copy and fused.damage_share is not None:
            share = fused.damage_share.reshape(grid.shape)
            # The network is never quite sure, and its doubts would add up over a whole picture.
            damage = mse * share * (share >= _LEAST_DAMAGE_SHARE)
        return MapEstimate(mse, frame_estimate(models.interval, features, grid.mean(mse)), damage)
