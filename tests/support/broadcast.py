"""A live broadcast on a simulated clock, between a real gRPC headend and a real receiver."""

import math
from collections import deque
from concurrent import futures
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace

import grpc

from rrvq_common.clock import Clock
from rrvq_common.media.picture import SignalLoss
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend import server
from rrvq_headend.channels.announcing import announce
from rrvq_headend.channels.archive import Archive
from rrvq_headend.channels.extraction import PixelExtractor
from rrvq_headend.channels.recorder import Recorder
from rrvq_headend.channels.signing import Signatures
from rrvq_headend.rpc import reference_service
from rrvq_receiver import session
from rrvq_receiver.client import link
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure
from support.processes import TIMEOUT_S
from support.streams import small_stream

FPS = 10
START_S = 1_900_000_000
SCHEME = Scheme.for_channel("test", "default")


def tiny_stream(name="h264", clip="carphone_pristine", **changes):
    return small_stream(name, clip, **{"width": 176, "height": 144, "bit_rate": 200_000} | changes)


def decoded(path):
    with open_video(str(path), motion=True) as video:
        return list(video)


def arriving(pictures, start_s=0):
    """(time, picture) pairs. Timestamps keep their gaps."""
    times = [start_s + (picture.pts - pictures[0].pts) / 90_000 for picture in pictures]
    return list(zip(times, pictures, strict=True))


def timed_events(arrivals, until_s=0):
    """With the `SignalLoss` events that a live source would give, from time 0 on."""
    last_s = 0
    for time_s, picture in [*arrivals, (until_s, None)]:
        for half in range(2, math.ceil(2 * (time_s - last_s))):
            yield last_s + half / 2, SignalLoss(START_S + last_s, START_S + last_s + half / 2)
        if picture:
            yield time_s, replace(picture, arrival_s=START_S + time_s)
        last_s = time_s


class _Feed:
    """A headend's channel whose input arrives by the broadcast's clock."""

    progress, scheme, name = pb.PROGRESS_LIVE, SCHEME, "test"
    renditions = ()

    def __init__(self, arrivals, until_s):
        self.archive, self.age_s, self._fed_s = Archive(live=True), math.inf, -math.inf
        self.recorder = Recorder("test", Clock(lambda: START_S, lambda: 0))
        clock = {}
        since_s = arrivals[0][0]
        timed = (pair for pair in timed_events(arrivals, until_s) if pair[0] >= since_s)
        events = (clock.update(s=s) or event for s, event in timed)
        self.signatures = Signatures(SCHEME.seed, live=True, now_s=lambda: self._fed_s)
        # The frames are announced beforehand, but signed only when they are due.
        self._pictures = {}
        later = SimpleNamespace(offer=lambda each, p: self._pictures.update({each.frame: p}))
        frames = announce(events, PixelExtractor(SCHEME, signatures=later), self.recorder)
        self._due = deque((clock["s"], *each) for each in frames)

    def run_to(self, now_s):
        while self._due and self._due[0][0] <= now_s:
            self._fed_s, *each = self._due.popleft()
            self.signatures.offer(each[0], self._pictures[each[0].frame])
            self.archive.append(*each)
        self.age_s = now_s - self._fed_s

    def close(self):
        self.archive.close()


class Broadcast:
    """Time passes as the home's pictures arrive, and while the headend holds a query."""

    live = True

    def __init__(self, monkeypatch, copy=False):
        self._copy = copy
        self.now_s = self.longest_backlog_s = self.backlog_s = 0
        self.stalled = False
        self.frames, self.seconds, self.written_s = [], [], {}
        self._headend, self._feed, self._port = ExitStack(), None, 0
        self._connection = None
        clock = SimpleNamespace(monotonic=lambda: self.now_s, time=lambda: START_S + self.now_s)
        monkeypatch.setattr(link, "time", clock)
        monkeypatch.setattr(link, "futures", SimpleNamespace(wait=self._await))
        monkeypatch.setattr(session, "CLOCK", Clock(clock.time, clock.monotonic))
        monkeypatch.setattr(reference_service, "_wait", self._wait)
        monkeypatch.setattr(server, "STOP_GRACE_S", 0.05)
        monkeypatch.setattr(server, "_open_channel", lambda *_, **__: self._feed)

    def start_headend(self, arrivals):
        self._feed = _Feed(arrivals, arrivals[-1][0] + 2)
        sources = {"test": ("", SCHEME)}
        listen = f"127.0.0.1:{self._port}"
        self._port = self._headend.enter_context(server.serve(sources, listen, None))
        if self._connection:
            grpc.channel_ready_future(self._connection).result(20)

    def stop_headend(self):
        self._headend.close()
        self._feed = None

    def receive(self, arrivals, *, since_s=0, until_s=0, actions=(), work_s=lambda _: 0):
        """`actions` are (time, function) pairs; `work_s(now_s)` is what a picture costs."""
        self._script = (arrivals, since_s, until_s, deque(actions), work_s)
        with (
            link.connect(f"127.0.0.1:{self._port}") as self._connection,
            closing(link.Link(self._connection, "test")) as self.link,
        ):
            measure(self, self.link, None, OutputPaths(), self._keep, copy=self._copy)
        return self

    def events(self):
        arrivals, since_s, until_s, actions, work_s = self._script
        for time_s, event in timed_events(arrivals, until_s):
            if time_s < since_s:
                continue
            while actions and actions[0][0] <= time_s:
                actions.popleft()[1]()
            self._run_to(max(self.now_s + work_s(time_s), time_s))
            self.backlog_s = self.now_s - time_s
            self.longest_backlog_s = max(self.longest_backlog_s, self.backlog_s)
            if self.link._greeting and not self.stalled:
                futures.wait([self.link._greeting], TIMEOUT_S)
            yield event

    def runs(self):
        """The statuses in order, each with how many frames in a row have it."""
        return [(key.value, len(list(run))) for key, run in groupby(f.status for f in self.frames)]

    def statuses(self):
        return [status for status, _ in self.runs()]

    def count(self, status):
        return sum(frame.status == status for frame in self.frames)

    def causes(self):
        return {frame.cause.value for frame in self.frames}

    def _keep(self, second, frames):
        self.seconds.append(second)
        self.frames.extend(frames)
        self.written_s[second.start - START_S] = self.now_s

    def _run_to(self, now_s):
        self.now_s = now_s
        if self._feed:
            self._feed.run_to(now_s)

    def _await(self, pending, timeout_s):
        """Only a stalled headend takes time to answer."""
        if self.stalled and self.link.scheme:
            self._run_to(self.now_s + timeout_s)
        else:
            futures.wait(pending, TIMEOUT_S)

    async def _wait(self, channel, ready, wait_ms):
        if self.stalled:
            await reference_service.asyncio.sleep(60)
        deadline_s = self.now_s + wait_ms / 1000
        while not ready() and self.now_s < deadline_s:
            self._run_to(self.now_s + 0.05)
        return channel.progress
