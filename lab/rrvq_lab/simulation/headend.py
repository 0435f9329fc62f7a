"""The simulated headend: its real announcing, archive, answers, record and storage."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from rrvq_common.clock import Clock
from rrvq_common.decode.skimming import witnessed
from rrvq_common.media.picture import Picture
from rrvq_common.media.synopsis import Synopsis
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.codec import decode_second
from rrvq_common.results.settlement import ChannelState
from rrvq_common.sources.live import Arrival, Inbox, LiveEvents
from rrvq_common.storage.store import Store, Upload
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.results_pb2 import UploadReply, UploadRequest
from rrvq_headend.channels.announcing import Announcer, Extract
from rrvq_headend.channels.archive import Archive
from rrvq_headend.channels.recorder import SAVE_EVERY_S, Recorder, save_and_settle
from rrvq_headend.rpc.limits import Account, Limits
from rrvq_headend.rpc.reference_service import ReferenceService
from rrvq_lab.simulation.scenario import Kind, Scenario
from rrvq_lab.simulation.world import BLACK, Culprit, Fate, ModelDecoder, Truth, Unit, fates

# The Unix time at which the encoder starts, a minute before the tables' quarters of an hour turn.
EPOCH_S = 1_900_000_740
CHANNEL = "simulated"
SCHEME = Scheme.for_channel(CHANNEL, "default")
_CULPRITS = {
    Kind.UPSTREAM_LOSS: Culprit.UPSTREAM,
    Kind.HEADEND_LOSS: Culprit.HEADEND_FEED,
    Kind.HEADEND_OUTAGE: Culprit.HEADEND_FEED,
}
_TICK_S = 0.25


def runs(start_s: float, end_s: float, breaks: Iterable[Any]) -> list[tuple[float, float]]:
    """The stretches from `start_s` to `end_s` that these faults leave."""
    found = []
    for fault in sorted(breaks, key=lambda each: each.start_s):
        if fault.start_s > start_s:
            found.append((start_s, fault.start_s))
        start_s = max(start_s, fault.end_s)
    return [*found, (start_s, end_s)]


def arrivals(
    units: list[Unit], fate_of: dict[int, Fate], run: tuple[float, float], offset_s: float
) -> Iterator[Arrival]:
    """What a socket's reader would give an end in this run, on a clock that is `offset_s` ahead."""
    # Our own drops are told of as they happen, and again with the next datagram.
    at_s, dropped_s = run[0], (math.inf, -math.inf)
    for unit in [*(unit for unit in units if run[0] <= unit.sent_s < run[1]), None]:
        fate = fate_of.get(unit.number) if unit else None
        if unit and fate and fate.culprit is Culprit.MONITOR:
            dropped_s = min(dropped_s[0], unit.sent_s), unit.sent_s + _TICK_S
        if not (fate and fate.lost):
            due_s = max(at_s, unit.sent_s) if unit else run[1]
            while (at_s := at_s + _TICK_S) < due_s:
                dropping = dropped_s[0] <= at_s <= dropped_s[1]
                yield Arrival(at_s + offset_s, at_s + offset_s, overloaded=dropping)
            at_s = due_s
            if unit:
                when_s = at_s + offset_s
                yield Arrival(when_s, when_s, (unit, when_s), overloaded=dropped_s[1] > 0)
            dropped_s = math.inf, -math.inf


def content_sample(truth: Truth) -> np.ndarray:
    """What stands for a picture's projections."""
    return np.full(SCHEME.projections, truth.unit.content, np.uint16)


class _Channel:
    """One run of the headend's channel, with the fields that the reference service reads."""

    name, scheme, progress = CHANNEL, SCHEME, pb.PROGRESS_LIVE
    signatures = None

    def __init__(self, decoder: ModelDecoder, inputs: Iterator[Arrival], start_s: float) -> None:
        self.archive, self.age_s = Archive(live=True), math.inf
        self.recorder = Recorder(CHANNEL, Clock(lambda: 0, lambda: 0, boot="headend"))
        self._inputs = deque(inputs)
        self._events = LiveEvents(CHANNEL, Inbox(), lambda: decoder, start_s)
        self._announcer = Announcer(self._extract, self.recorder)
        self._fed_s = -math.inf

    def run_to(self, now_s: float) -> None:
        while self._inputs and self._inputs[0].until_s <= now_s:
            arrival = self._inputs.popleft()
            # Both ends run in one thread, and the home's witness may be waiting for us.
            with witnessed(None):
                events = list(self._events.take(arrival))
            for event in events:
                for kept in self._announcer.take(event):
                    self.archive.append(*kept)
                    self._fed_s = arrival.until_s
        self.age_s = now_s - self._fed_s

    def _extract(self, _: Announced, picture: Picture) -> Extract:
        truth: Any = picture.frame
        told = Synopsis(picture.trail or 0, picture.kind, textured=truth.unit.content != BLACK)
        return Extract(0, content_sample(truth), ChannelState.WHOLE, told)


class Headend:
    """It keeps the virtual time, `now_s`, which passes only through `run_to`.

    `starts` counts its runs. A restart kills it, so the end of its record is lost.
    """

    def __init__(self, scenario: Scenario, units: list[Unit], store: Store) -> None:
        self.now_s = EPOCH_S - 20.0
        self.starts = 0
        self.store = store
        self._scenario, self._units = scenario, units
        self._fates = fates(scenario, units, _CULPRITS)
        self._runs = deque(
            runs(scenario.headend_start_s, math.inf, scenario.of(Kind.HEADEND_RESTART))
        )
        self._channel: Any = None
        self._saved = False
        self._service = ReferenceService({}, Limits(), store, self._wait)
        self._account = Account(Limits())

    @property
    def running(self) -> bool:
        return self._channel is not None

    def run_to(self, now_s: float) -> None:
        self.now_s = max(self.now_s, now_s)
        while self.now_s >= EPOCH_S + self._runs[0][0]:
            start_s, end_s = self._runs[0]
            if self._channel is None:
                decoder = ModelDecoder(self._scenario, self._fates, salt=0, shift=0)
                run = start_s, min(end_s, self._units[-1].sent_s)
                inputs = arrivals(self._units, self._fates, run, EPOCH_S)
                self._channel = _Channel(decoder, inputs, EPOCH_S + start_s)
                self.starts, self._saved = self.starts + 1, False
            if not self._saved and self.now_s >= (last_s := EPOCH_S + end_s - SAVE_EVERY_S):
                self._channel.run_to(last_s)
                self.save()
                self._saved = True
            self._channel.run_to(min(self.now_s, EPOCH_S + end_s))
            if self.now_s < EPOCH_S + end_s:
                return
            self.close()
            self._runs.popleft()

    def save(self) -> None:
        """What a real headend does every few seconds."""
        if self._channel:
            save_and_settle(self.store, [self._channel.recorder], self.now_s)

    def answer(self, query: pb.Query) -> pb.Answer | None:
        """None if the headend was killed while it held the query."""
        starts, step = self.starts, self._service.answer(self._channel, query, self._account)
        try:
            # Nothing in it waits but `_wait`, so it ends without an event loop.
            step.send(None)
        except StopIteration as end:
            return end.value if self.running and self.starts == starts else None
        raise AssertionError("the reference service waited on a real clock")

    def upload(self, request: UploadRequest) -> UploadReply:
        seconds = [decode_second(each) for each in request.seconds]
        self.store.save_many([Upload(request.receiver, CHANNEL, seconds, to_settle=True)])
        return UploadReply(time_ms=round(1000 * self.now_s))

    def close(self) -> None:
        if self._channel:
            self._channel.archive.close()
        self._channel = None

    async def _wait(self, channel: Any, ready: Callable[[], bool], wait_ms: int) -> pb.Progress:
        due_s = self.now_s + wait_ms / 1000
        while self.now_s < due_s and self._channel is channel and not ready():
            self.run_to(min(due_s, self.now_s + _TICK_S))
        return pb.PROGRESS_LIVE
