"""The models around the real code: a packager, the lines from it, and a decoder."""

from __future__ import annotations

import json
import math
import random
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rrvq_common.media.picture import Ancestry, Health, Picture
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.sources.adaptive import model
from rrvq_common.sources.adaptive.model import Decoded, Fetched, GiveUp, Listing, Rendition, Segment
from rrvq_common.sources.web_client import WebError
from rrvq_lab.simulation.adaptive.scenario import AMPLE_KBPS, FPS, HISTORY_S, LADDER, Kind, Scenario
from rrvq_lab.simulation.headend import EPOCH_S

_STEP_S, _ROUND_TRIP_S, _TIMEOUT_S = 0.1, 0.03, 10
_LIST_KBIT = 4
# Pictures are this many times smaller than their rendition, and a decoder holds so many back.
SHRUNK, _HELD = 72, 2


class Truth(NamedTuple):
    """What a picture really is: of which segment's bytes, and who has spoilt it."""

    height: int
    segment: int
    frame: int
    spoilt_by: Kind | None = None


class Packager:
    """The origin. Its times count from the receiver's start."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.renditions = [
            Rendition(f"{height}p", height=height, bandwidth_bps=1100 * LADDER[height])
            for height in scenario.heights
        ]
        self.published_s: list[float] = []
        chance, time_s = random.Random(scenario.seed), -HISTORY_S + scenario.seed % 10 / 10
        while time_s < scenario.length_s + 60:
            before_s, time_s = time_s, time_s + scenario.segment_s
            for pause in scenario.of(Kind.DEAD_AIR):
                time_s += (pause.end_s - pause.start_s) * (before_s <= pause.start_s < time_s)
            at_s = time_s + chance.uniform(0, scenario.jitter_s)
            for stall in scenario.of(Kind.ORIGIN_STALL):
                at_s = stall.end_s if stall.covers(at_s) else at_s
            self.published_s.append(max([at_s, *self.published_s[-1:]]))

    def strikes(self, index: int, *kinds: Kind) -> Kind | None:
        fault = self.scenario.at(self.published_s[index], *kinds)
        return fault.kind if fault else None

    def listing(self, rendition: Rendition, time_s: float, renumbered: int) -> Listing:
        scenario, end = self.scenario, bisect_right(self.published_s, time_s)
        length_s, nowhere = scenario.segment_s, model.Resource("")
        segments = tuple(
            Segment(
                *(rendition.name, 100 + index + renumbered, index * length_s, length_s, nowhere),
                epoch=index // scenario.epoch_segments,
            )
            for index in range(max(0, end - scenario.window), end)
        )
        return Listing(
            segments, ended=False, target_s=length_s, refresh_s=length_s, hold_back_s=3 * length_s
        )

    def content(self, segment: Segment) -> list[Truth]:
        """A segment's pictures, or none if it is missing."""
        index, height = index_of(segment), int(segment.rendition.removesuffix("p"))
        kind = self.strikes(index, Kind.ORIGIN_MISSING) or self.strikes(index, Kind.ORIGIN_DAMAGE)
        count = 0 if kind is Kind.ORIGIN_MISSING else FPS * self.scenario.segment_s
        return [Truth(height, index, n, kind if n >= count // 3 else None) for n in range(count)]


def index_of(segment: Segment) -> int:
    return round(segment.start_s / segment.duration_s)


class HeadendFeed:
    """The headend's way to the origin, which takes no time."""

    def __init__(self, packager: Packager, now_s: Callable[[], float]) -> None:
        self._packager, self._now_s = packager, now_s

    def listing(self, rendition: Rendition, give_up: GiveUp | None = None) -> Listing:
        if self._is_down():
            raise WebError("the server cannot be reached")
        return self._packager.listing(rendition, self._now_s() - EPOCH_S, 0)

    def fetch(self, segment: Segment, give_up: GiveUp | None = None) -> Fetched:
        return _fetched(segment, [] if self._is_down() else self._packager.content(segment))

    def _is_down(self) -> bool:
        return bool(self._packager.scenario.at(self._now_s() - EPOCH_S, Kind.HEADEND_OUTAGE))


class HomeLine:
    """The home's way to the origin, through a CDN. It keeps the player's time, `time_s`."""

    def __init__(self, packager: Packager) -> None:
        self.time_s = 0.0
        self._packager, self._scenario = packager, packager.scenario

    def now_s(self) -> float:
        return EPOCH_S + self.time_s

    def wait(self, length_s: float) -> None:
        self.time_s += length_s
        while asleep := self._scenario.at(self.time_s, Kind.SUSPENSION):
            self.time_s = asleep.end_s

    def listing(self, rendition: Rendition, give_up: GiveUp | None = None) -> Listing:
        if self._carry(_LIST_KBIT, give_up) < _LIST_KBIT:
            raise WebError("the server does not answer")
        return self._packager.listing(rendition, self.time_s, self._scenario.renumbered)

    def fetch(self, segment: Segment, give_up: GiveUp | None = None) -> Fetched:
        content, began_s = self._through_cdn(segment), self.time_s
        whole = FPS * self._scenario.segment_s
        size_kbit = LADDER[int(segment.rendition[:-1])] * segment.duration_s * len(content) / whole
        got_kbit = self._carry(size_kbit, give_up)
        if got_kbit < size_kbit:
            cut = content[: int(len(content) * got_kbit / size_kbit)]
            got = replace(_fetched(segment, cut), fault=model.Fault.LATE)
        else:
            got = _fetched(segment, content)
            got = replace(got, fault=model.Fault.SHORT) if 0 < len(content) < whole else got
        timing = {"first_byte_s": _ROUND_TRIP_S, "elapsed_s": self.time_s - began_s}
        return replace(got, size_bytes=round(125 * got_kbit), **timing)  # type: ignore[arg-type]

    def _through_cdn(self, segment: Segment) -> list[Truth]:
        content = self._packager.content(segment)
        kinds = Kind.CDN_MISSING, Kind.CDN_SHORT, Kind.CDN_STALE, Kind.CDN_WRONG
        match kind := self._packager.strikes(index_of(segment), *kinds):
            case Kind.CDN_MISSING:
                return []
            case Kind.CDN_SHORT:
                return content[: len(content) // 2]
            case Kind.CDN_STALE:
                start_s = self._scenario.of(kind)[0].start_s
                old = bisect_right(self._packager.published_s, start_s) - 2
                return [each._replace(segment=old, spoilt_by=kind) for each in content]
            case Kind.CDN_WRONG:
                return [each._replace(spoilt_by=kind) for each in content]
        return content

    def _carry(self, size_kbit: float, give_up: GiveUp | None) -> float:
        """Let a request's time pass, and return how much of the answer has come."""
        began_s, got_kbit, silent_s = self.time_s, 0.0, 0.0
        self.wait(_ROUND_TRIP_S)
        while silent_s < _TIMEOUT_S:
            fault = self._scenario.at(self.time_s, Kind.NARROW)
            kbps = (
                0
                if self._scenario.at(self.time_s, Kind.DEAD)
                else fault.kbps
                if fault
                else AMPLE_KBPS
            )
            if kbps and got_kbit + kbps * _STEP_S >= size_kbit:
                self.wait((size_kbit - got_kbit) / kbps)
                return size_kbit
            self.wait(_STEP_S)
            got_kbit, silent_s = got_kbit + kbps * _STEP_S, 0 if kbps else silent_s + _STEP_S
            progress = model.Progress(self.time_s - began_s, round(125 * got_kbit), None)
            if give_up and give_up(progress):
                break
        return got_kbit


def _fetched(segment: Segment, content: list[Truth]) -> Fetched:
    if not content:
        return Fetched(segment, fault=model.Fault.MISSING, problem="404")
    return Fetched(segment, json.dumps(content).encode())


class ModelDecoder:
    """Each segment is a closed GOP. A picture's pixels are a hash of what it truly is."""

    def __init__(self) -> None:
        self._held: list[Decoded] = []

    def push(self, fetched: Fetched) -> Iterator[Decoded]:
        segment = fetched.segment
        for height, index, frame, kind in json.loads(fetched.data or b"[]"):
            truth = Truth(height, index, frame, kind and Kind(kind))
            picture = _picture(truth, round(FPS * segment.duration_s))
            self._held.append(Decoded(picture, segment, segment.start_s + truth.frame / FPS))
            if len(self._held) > _HELD:
                yield self._held.pop(0)

    def pause(self) -> Iterator[Decoded]:
        while self._held:
            yield self._held.pop(0)

    flush = pause


def _picture(truth: Truth, frames: int) -> Picture:
    damaged = truth.spoilt_by is Kind.ORIGIN_DAMAGE
    value = hash((*truth[:3], 2 * damaged + (truth.spoilt_by is Kind.CDN_WRONG))) & 2**56 - 1
    # The product looks at pixels 0 and 8 to see whether a picture is flat.
    row = (value << 8).to_bytes(8, "little") + bytes([200])
    rows = truth.height // SHRUNK
    stand_in: Any = truth
    return Picture(
        planes=(np.frombuffer(rows * row, np.uint8).reshape(rows, -1),),
        bit_depth=8,
        pts=(truth.segment * frames + truth.frame) * CLOCK_HZ // FPS,
        duration=CLOCK_HZ // FPS,
        kind="P" if truth.frame else "I",
        key=not truth.frame,
        coded=None,
        frame=stand_in,
        corrupt=damaged,
        ancestry=Ancestry(Health.DAMAGED if damaged else Health.WHOLE),
    )


class ModelMeter:
    """Gives each rendition its own error, and a wild one against another moment's picture."""

    vmaf: float | None = None

    def measure(self, picture: Picture, best: Picture, time_s: float) -> float:
        ours, theirs = truth_of(picture), truth_of(best)
        return true_mse(ours.height) if ours[1:3] == theirs[1:3] else 255.0**2


def true_mse(height: int) -> float:
    return 255**2 / 10 ** (2.5 + math.log2(height / 144) / 2)


def truth_of(picture: Picture) -> Truth:
    stand_in: Any = picture.frame
    return stand_in
