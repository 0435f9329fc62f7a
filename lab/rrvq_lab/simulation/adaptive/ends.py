"""Both ends' real code on a virtual clock: from fetching segments to attributing seconds."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from itertools import groupby
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rrvq_common.clock import Clock
from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.media.timeline import second_of
from rrvq_common.results.second import Estimate, Second
from rrvq_common.results.settlement import ChannelState
from rrvq_common.sources.adaptive.renditions import worst_first
from rrvq_common.storage.store import Store
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.adaptive.following import Delivery, following
from rrvq_headend.channels.adaptive.reading import Lane, Reader
from rrvq_headend.channels.adaptive.served import ServedRendition
from rrvq_headend.channels.announcing import Extract
from rrvq_headend.channels.recorder import SAVE_EVERY_S, Recorder, save_and_settle
from rrvq_headend.rpc.limits import Account, Limits
from rrvq_headend.rpc.reference_service import ReferenceService
from rrvq_headend.rpc.segment_answers import Consultation
from rrvq_lab.simulation.adaptive.scenario import Kind
from rrvq_lab.simulation.adaptive.world import (
    HeadendFeed,
    HomeLine,
    ModelDecoder,
    ModelMeter,
    Packager,
    Truth,
    truth_of,
)
from rrvq_lab.simulation.headend import CHANNEL, EPOCH_S, SCHEME, runs
from rrvq_receiver.alignment.adaptive.aligner import SegmentAligner
from rrvq_receiver.alignment.screen import Screen
from rrvq_receiver.client import answers
from rrvq_receiver.client.connection import RETRY_INTERVAL_S
from rrvq_receiver.client.link import LIVE_ANSWER_TIMEOUT_S
from rrvq_receiver.client.segments import SegmentInquiry
from rrvq_receiver.frames import FrameResult, MapEstimate, Slot
from rrvq_receiver.metrics.playback import PlaybackMeter
from rrvq_receiver.playing.buffer import Buffer
from rrvq_receiver.playing.choice import Chooser
from rrvq_receiver.playing.fetching import fetching
from rrvq_receiver.playing.player import Player
from rrvq_receiver.playing.showing import Showing, Shown, Stall, time_of
from rrvq_receiver.scoring.origin import Observation, frame_result
from rrvq_receiver.scoring.seconds import summarise

HEAD_START_S = 15
_TICK_S, _ROUND_TRIP_S = 0.125, 0.02
_EXTRACT = Extract(0, np.zeros(SCHEME.projections, np.uint16), ChannelState.WHOLE)
# Pixels are not simulated: every picture looks the same, and every damaged one has this map.
_GRID = Grid(MACROBLOCK, MACROBLOCK, MACROBLOCK)
_MAP = MapEstimate(np.full((1, 1), 20, np.float32), Estimate(20.0))
_APPEARANCE: Any = SimpleNamespace(
    statistics=SimpleNamespace(variance=np.zeros((1, 1), np.float32)),
    **dict.fromkeys(("repeated", "black", "still"), False),
    quantiser=None,
)


class _Channel:
    """One run of the headend's channel, without its threads."""

    def __init__(self, packager: Packager, now_s: Callable[[], float]) -> None:
        self.recorder = Recorder(CHANNEL, Clock(lambda: 0, lambda: 0, boot="headend"))
        self.served: list[ServedRendition] = []
        self._lanes: dict[Lane, Iterator[Delivery | float]] = {}
        best, feed = worst_first(packager.renditions)[-1], HeadendFeed(packager, now_s)
        for index, rendition in enumerate(packager.renditions):
            served = ServedRendition(CHANNEL, SCHEME, self.recorder, threading.Event(), now_s)
            served.begin(rendition.name, index, lambda *_: _EXTRACT, is_best=rendition is best)
            meter = None if rendition is best else ModelMeter()
            lane = Lane(rendition.name, ModelDecoder(), served.segments, meter)
            self._lanes[lane] = following(feed, rendition, now_s, rendition.name)
            self.served.append(served)
        self._wakes_s = dict.fromkeys(self._lanes, -math.inf)
        self._reader = Reader(list(self._lanes), self.recorder, now_s())

    def tick(self, now_s: float) -> None:
        for lane, steps in self._lanes.items():
            while self._wakes_s[lane] <= now_s:
                if isinstance(step := next(steps), Delivery):
                    lane.deliver(step)
                else:
                    self._wakes_s[lane] = now_s + step
        while self._reader.step(now_s):
            pass


class Headend:
    """It keeps the virtual time, `now_s`, which passes only through `run_to`."""

    def __init__(self, packager: Packager, store: Store) -> None:
        self.now_s = self._ticked_s = float(EPOCH_S - HEAD_START_S)
        self.channel: _Channel | None = None
        self._packager, self._store = packager, store
        self._runs = runs(-HEAD_START_S, math.inf, packager.scenario.of(Kind.HEADEND_RESTART))
        self._service = ReferenceService({}, Limits(), store, self._wait)
        self._account = Account(Limits())

    def run_to(self, until_s: float) -> None:
        until_s = max(until_s, self.now_s)
        while self._ticked_s + _TICK_S <= until_s:
            self.now_s = self._ticked_s = self._ticked_s + _TICK_S
            start_s, end_s = (EPOCH_S + each for each in self._runs[0])
            if self.now_s >= end_s:
                self.close()
                self._runs.pop(0)
            elif self.now_s >= start_s:
                self.channel = self.channel or _Channel(self._packager, lambda: self.now_s)
                self.channel.tick(self.now_s)
                # A headend that is killed loses the end of its record.
                if 0 <= self.now_s + SAVE_EVERY_S - end_s < _TICK_S:
                    self.save()
        self.now_s = until_s

    def save(self) -> None:
        if self.channel:
            save_and_settle(self._store, [self.channel.recorder], self.now_s)

    def answer(self, query: pb.Query) -> pb.Answer:
        assert self.channel is not None
        call = Consultation(self.channel.served, self._service.answer, self._wait)
        try:
            # Nothing in it waits but `_wait`, so it ends without an event loop.
            call.answer(query, self._account).send(None)
        except StopIteration as end:
            return end.value
        raise AssertionError("the reference service waited on a real clock")

    def close(self) -> None:
        for served in self.channel.served if self.channel else ():
            served.release()
        self.channel = None

    async def _wait(self, _: Any, ready: Callable[[], bool], wait_ms: int) -> pb.Progress:
        due_s, channel = self.now_s + wait_ms / 1000, self.channel
        while self.now_s < due_s and self.channel is channel and not ready():
            self.run_to(min(due_s, self.now_s + _TICK_S))
        return pb.PROGRESS_LIVE


class _Link:
    """The home's call to the headend."""

    without_grain = True

    def __init__(self, packager: Packager, headend: Headend) -> None:
        self.scheme: object = None
        self.renditions: tuple[str, ...] = ()
        self.epoch = 0
        self._scenario, self._headend = packager.scenario, headend
        self._channel: _Channel | None = None
        self._tried_s = -math.inf

    def hurried(self) -> bool:
        return False

    def poll(self) -> None:
        headend = self._headend
        if self.scheme is None and headend.now_s >= self._tried_s + RETRY_INTERVAL_S:
            self._tried_s, self._channel = headend.now_s, headend.channel
            if self._is_up():
                described = headend.answer(pb.Query(describe=pb.DescribeQuery())).describe
                self.scheme, self.renditions = SCHEME, tuple(described.renditions)
                self.epoch += 1

    def ask(self, query: pb.Query) -> pb.Answer | None:
        headend, asked_s = self._headend, self._headend.now_s
        if self.scheme is None:
            return None
        answer = headend.answer(query) if self._is_up() else None
        headend.run_to(headend.now_s + _ROUND_TRIP_S)
        if answer is None or not self._is_up():
            # A line that is down refuses nothing, so the receiver has to give up by itself.
            if headend.channel is self._channel:
                headend.run_to(asked_s + LIVE_ANSWER_TIMEOUT_S)
            self.scheme, self._tried_s = None, headend.now_s
            return None
        assert answers.fault(query, answer) is None
        return answer

    def _is_up(self) -> bool:
        down = self._scenario.at(self._headend.now_s - EPOCH_S, Kind.LINK_DOWN)
        return self._channel is not None and self._headend.channel is self._channel and not down


class Seen(NamedTuple):
    """A picture that was truly on screen at `at_s`, in the time of the segment at `place`."""

    at_s: float
    place: int
    truth: Truth


class Home:
    """One run of a receiver. Its times count from its start.

    `seen` is what the player showed, `stamps` the times that the results gave those pictures, and
    `fullest_s` the most that its buffer held.
    """

    def __init__(self, packager: Packager, headend: Headend) -> None:
        self.seen: list[Seen] = []
        self.stamps: dict[float, float] = {}
        self.fullest_s = 0.0
        self._packager, self._scenario, self._headend = packager, packager.scenario, headend
        self._meter = PlaybackMeter()

    def live(self) -> list[Second]:
        headend = self._headend
        headend.run_to(EPOCH_S)
        link: Any = _Link(self._packager, headend)
        link.poll()
        aligner = SegmentAligner(link, SegmentInquiry(link, lambda: headend.now_s), Screen(None))
        results = list(map(self._result, aligner.run(self._events(self._filled()))))
        return [
            summarise(list(frames), self._meter.take(start), live=True)
            for start, frames in groupby(results, lambda frame: second_of(frame.time_s))
        ]

    def _filled(self) -> Buffer:
        """Nothing that the player does depends on the measuring, so it can run first."""
        scenario, renditions = self._scenario, self._packager.renditions
        line, buffer = HomeLine(self._packager), Buffer(EPOCH_S)
        player = Player(Chooser(worst_first(renditions), renditions[0]), buffer, scenario.buffer_s)
        player.pinned = next((it for it in renditions if it.height == scenario.pinned), None)
        for wait_s in fetching(player, line, line.now_s, "home"):
            self.fullest_s = max(self.fullest_s, buffer.level_s(line.now_s()))
            if line.time_s > scenario.length_s + LIVE_ANSWER_TIMEOUT_S + 2 * scenario.segment_s:
                break
            line.wait(max(wait_s, 1e-3))
        return buffer

    def _events(self, buffer: Buffer) -> Iterator[Shown | Stall]:
        headend, scenario = self._headend, self._scenario
        showing = Showing(ModelDecoder(), EPOCH_S, live=True)
        for event in showing.follow(buffer, lambda: headend.now_s):
            if (due_s := time_of(event)) > EPOCH_S + scenario.length_s:
                return
            headend.run_to(due_s)
            while asleep := scenario.at(headend.now_s - EPOCH_S, Kind.SUSPENSION):
                headend.run_to(EPOCH_S + asleep.end_s + 1e-3)
            if isinstance(event, Shown):
                index = round(event.cue.segment.start_s / scenario.segment_s)
                self.seen.append(Seen(event.due_s - EPOCH_S, index, truth_of(event)))
            if isinstance(event, Shown | Stall):
                yield event

    def _result(self, slot: Slot) -> FrameResult:
        self._meter.push(slot, second_of(slot.time_s))
        if slot.fresh and isinstance(slot.picture, Shown):
            self.stamps[slot.picture.due_s - EPOCH_S] = slot.time_s - EPOCH_S
        timing = (slot.time_s, slot.duration_s, slot.channel_time_s)
        seen = Observation(0, slot.match, *timing, _APPEARANCE, _GRID, {})
        return frame_result(seen, _MAP if slot.differs else None)
