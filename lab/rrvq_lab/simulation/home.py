"""The simulated home: its real clock, alignment, attribution, summary and outbox."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import grpc
import numpy as np

from rrvq_common.clock import Clock
from rrvq_common.decode.skimming import Witness, witnessed
from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.reference.projections import SAMPLED_PROJECTIONS
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.second import Estimate, Second
from rrvq_common.sources.live import Inbox, LiveEvents
from rrvq_common.storage.store import Store
from rrvq_common.transport.figures import BYTES
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.results_pb2 import UploadReply, UploadRequest
from rrvq_lab.simulation.headend import (
    CHANNEL,
    EPOCH_S,
    SCHEME,
    Headend,
    arrivals,
    content_sample,
    runs,
)
from rrvq_lab.simulation.scenario import Kind, Scenario
from rrvq_lab.simulation.world import Culprit, ModelDecoder, Truth, Unit, fates
from rrvq_receiver.alignment.aligner import Aligner
from rrvq_receiver.alignment.inquiry import Inquiry
from rrvq_receiver.alignment.questions import Likeness
from rrvq_receiver.client import answers
from rrvq_receiver.client.connection import RETRY_INTERVAL_S
from rrvq_receiver.client.link import LIVE_ANSWER_TIMEOUT_S
from rrvq_receiver.frames import FrameResult, MapEstimate, Slot
from rrvq_receiver.scoring.origin import Observation, frame_result, needs_marks
from rrvq_receiver.scoring.seconds import by_second, summarise, unfinished
from rrvq_receiver.scoring.summary import Summary
from rrvq_receiver.session import in_run_time
from rrvq_receiver.upload.outbox import Outbox

HOME = "home"
_CULPRITS = {
    Kind.UPSTREAM_LOSS: Culprit.UPSTREAM,
    Kind.HOME_LOSS: Culprit.DELIVERY,
    Kind.HIDDEN_LOSS: Culprit.DELIVERY,
    Kind.HOME_OUTAGE: Culprit.DELIVERY,
    Kind.OVERFLOW: Culprit.MONITOR,
}
_ROUND_TRIP_S = 0.02
# Pixels are not simulated: every picture looks the same, and every damaged one has this map.
_GRID = Grid(MACROBLOCK, MACROBLOCK, MACROBLOCK)
_MAP = MapEstimate(np.full((1, 1), 20, np.float32), Estimate(20.0))
_APPEARANCE: Any = SimpleNamespace(
    statistics=SimpleNamespace(variance=np.zeros((1, 1), np.float32)),
    **dict.fromkeys(("repeated", "black", "still"), False),
    quantiser=None,
)


@dataclass
class Run:
    """One run of the receiver, from and to these Unix times.

    `shown` has each picture that it put on screen, with its stamp in run time and the true time of
    its arrival. `shift_s` takes run time to the time of the stored results.
    """

    start_s: float
    end_s: float
    shown: list[tuple[float, float, Truth]] = field(default_factory=list)
    shift_s: int = 0
    undecoded: int = 0
    summary: Summary = field(default_factory=lambda: Summary(started=False))


class _Call(grpc.RpcError):
    """A call that is over. It stands for gRPC's future, with or without a reply."""

    def __init__(self, reply: UploadReply | None) -> None:
        self._reply = reply

    def code(self) -> grpc.StatusCode:
        return grpc.StatusCode.UNAVAILABLE if self._reply is None else grpc.StatusCode.OK

    def details(self) -> str:
        return ""

    def result(self) -> UploadReply:
        if self._reply is None:
            raise self
        return self._reply

    def add_done_callback(self, done: Callable[[object], None]) -> None:
        done(self)


class Line:
    """The home's way to the headend. It stands for both the Link and gRPC's connection."""

    recorded = without_grain = True

    def __init__(self, scenario: Scenario, headend: Headend) -> None:
        self.scheme: Scheme | None = None
        self.epoch = 0
        self.stop_s = math.inf
        self._headend = headend
        offset_s = EPOCH_S + scenario.delay_s
        self._down = [
            (f.start_s + offset_s, f.end_s + offset_s) for f in scenario.of(Kind.LINK_DOWN)
        ]
        self._chance = random.Random(scenario.seed + 2)
        self._tried_s, self._starts = -math.inf, 0

    @property
    def up(self) -> bool:
        now_s = self._headend.now_s
        return self._headend.running and not any(start <= now_s < end for start, end in self._down)

    def hurried(self) -> bool:
        return self._headend.now_s >= self.stop_s

    def poll(self) -> None:
        now_s = self._headend.now_s
        if self.scheme is None and now_s >= self._tried_s + RETRY_INTERVAL_S and not self.hurried():
            self._tried_s = now_s
            if self.up:
                self.scheme, self.epoch, self._starts = SCHEME, self.epoch + 1, self._headend.starts

    def ask(self, query: pb.Query) -> pb.Answer | None:
        headend, answer = self._headend, None
        if self.scheme is None:
            return None
        asked_s = headend.now_s
        if self.up and headend.starts == self._starts:
            answer = headend.answer(query)
            headend.run_to(headend.now_s + _ROUND_TRIP_S)
        if answer is None or not self.up:
            # A line that is down refuses nothing, so the receiver has to give up by itself.
            if headend.running and headend.starts == self._starts:
                headend.run_to(asked_s + LIVE_ANSWER_TIMEOUT_S)
            self.scheme, self._tried_s = None, headend.now_s
            return None
        assert answers.fault(query, answer) is None
        return answer

    def unary_unary(self, *_: object, **__: object) -> object:
        return SimpleNamespace(future=self._upload)

    def _upload(self, request: UploadRequest, **_: object) -> _Call:
        reply = self._headend.upload(request) if self.up else None
        lost = bool(request.seconds) and self._chance.random() < 0.2
        return _Call(None if lost else reply)


class Home:
    """Runs the receiver through a scenario, once for each stretch between its restarts."""

    def __init__(
        self, scenario: Scenario, units: list[Unit], headend: Headend, store: Store
    ) -> None:
        self.fates = fates(scenario, units, _CULPRITS)
        self._scenario, self._units, self._headend, self._store = scenario, units, headend, store
        self._offset_s = EPOCH_S + scenario.delay_s
        self._chance = random.Random(scenario.seed + 3)
        self._steps = [(f.start_s + self._offset_s, f.amount) for f in scenario.of(Kind.CLOCK_STEP)]

    def live(self) -> list[Run]:
        scenario = self._scenario
        stretches = runs(
            scenario.receiver_start_s, scenario.length_s, scenario.of(Kind.RECEIVER_RESTART)
        )
        return [self._run(stretch, last=stretch is stretches[-1]) for stretch in stretches]

    def _run(self, stretch: tuple[float, float], *, last: bool) -> Run:
        headend, offset_s = self._headend, self._offset_s
        # The run before may have taken a moment to end.
        headend.run_to(stretch[0] + offset_s)
        run = Run(headend.now_s, max(headend.now_s, stretch[1] + offset_s))
        clock = Clock(self._local_s, lambda: headend.now_s - EPOCH_S, boot="home")
        line: Any = Line(self._scenario, headend)
        line.stop_s = run.end_s
        outbox = Outbox(self._store, HOME, CHANNEL, line, clock=clock, threaded=False)
        outbox.upload()
        aligner = Aligner(
            line, Inquiry(line, clock.run_s, _likeness), None, light=self._scenario.light
        )
        slots = aligner.run(self._events(run, clock, aligner.witness))
        results = (self._result(slot, run, clock) for slot in slots)
        waiting: list[Second] = []
        due_s = run.start_s + self._chance.uniform(10, 60)
        for frames, cut_short in by_second(results):
            run.summary.add(second := summarise(frames, {}, live=True))
            waiting.append(unfinished(second) if cut_short else second)
            # A real outbox tries every few seconds, which would be most of a run's cost.
            if headend.now_s >= due_s or (line.up and not clock.checked):
                due_s = headend.now_s + self._chance.uniform(10, 60)
                outbox.add(waiting)
                outbox.upload()
                waiting.clear()
                if self._chance.random() < 0.5:
                    headend.save()
        outbox.add(waiting)
        for _ in range(100 if last else 0):
            outbox.upload()
            if not self._store.pending(HOME, 1):
                break
        # What a run could not tell the time of, a later one does.
        run.shift_s = clock.shift_s if clock.checked else round(EPOCH_S - clock.base_s)
        return run

    def _local_s(self) -> float:
        now_s = self._headend.now_s
        steps_s = sum(step_s for at_s, step_s in self._steps if at_s <= now_s)
        return now_s + self._scenario.clock_error_s + steps_s

    def _events(
        self, run: Run, clock: Clock, witness: Witness | None
    ) -> Iterator[Picture | SignalLoss]:
        scenario, offset_s, lead_s = self._scenario, self._offset_s, clock.base_s - EPOCH_S
        decoder = ModelDecoder(
            scenario, self.fates, int(scenario.on_another_processor), scenario.pts_shift
        )
        events = LiveEvents(HOME, Inbox(), lambda: decoder, run.start_s + lead_s)
        pauses = [(f.start_s + offset_s, f.end_s + offset_s) for f in scenario.of(Kind.SUSPENSION)]
        stretch = run.start_s - offset_s, run.end_s - offset_s
        for arrival in arrivals(self._units, self.fates, stretch, offset_s + lead_s):
            self._headend.run_to(arrival.until_s - lead_s)
            for start_s, end_s in pauses:
                if start_s <= self._headend.now_s < end_s:
                    self._headend.run_to(min(end_s, run.end_s))
            taken = events.take(arrival)
            while event := _next_witnessed(taken, witness):
                run.undecoded += isinstance(event, Picture) and event.undecoded is not None
                yield in_run_time(event, clock)

    def _result(self, slot: Slot, run: Run, clock: Clock) -> FrameResult:
        truth: Any = slot.picture.frame
        if slot.fresh:
            arrival_s = (slot.picture.arrival_s or 0) - clock.trim_s - clock.base_s + EPOCH_S
            run.shown.append((slot.time_s, arrival_s, truth))
        timing = (slot.time_s, slot.duration_s, slot.channel_time_s)
        seen = Observation(0, slot.match, *timing, _APPEARANCE, _GRID, {BYTES: 1000 * slot.fresh})
        if needs_marks(slot.match) and not slot.picture.shows_loss:
            # The tracker follows the losses that the transport saw.
            fates = (self.fates.get(number) for number, _ in truth.flaws)
            seen.top_mark = float(any(not (fate and fate.hidden) for fate in fates))
        return frame_result(seen, _MAP if slot.differs else None)


def _next_witnessed(
    events: Iterator[Picture | SignalLoss], witness: Witness | None
) -> Picture | SignalLoss | None:
    with witnessed(witness):
        return next(events, None)


def _likeness(picture: Picture, _: Scheme, __: int, theirs: bytes) -> Likeness:
    truth: Any = picture.frame
    if theirs != content_sample(truth)[:SAMPLED_PROJECTIONS].tobytes():
        return Likeness.UNRELATED
    return (
        Likeness.PARTLY_EQUAL if len(truth.flaws) < 3 and truth.unit.content else Likeness.SIMILAR
    )
