"""Judges a player's stored seconds from the truth alone. It shares no rule with the product."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from rrvq_common.results.second import Second, psnr_db
from rrvq_lab.simulation.adaptive.ends import Home
from rrvq_lab.simulation.adaptive.scenario import FPS, Kind
from rrvq_lab.simulation.adaptive.world import SHRUNK, Packager, true_mse

_FRAME_S = 1 / FPS
# A second's stamp may be this far off.
_SLACK_S = 0.6
_OF_CDN = (Kind.CDN_MISSING, Kind.CDN_SHORT, Kind.CDN_STALE, Kind.CDN_WRONG)
_OF_DELIVERY = (Kind.NARROW, Kind.DEAD, *_OF_CDN)
_OF_ORIGIN = (Kind.ORIGIN_STALL, Kind.DEAD_AIR, Kind.ORIGIN_MISSING, Kind.ORIGIN_DAMAGE)
_OF_HEADEND = (Kind.HEADEND_OUTAGE, Kind.HEADEND_RESTART)


class Bad(NamedTuple):
    """A stretch in which the screen was frozen, or showed a picture that `spoilt_by` has spoilt.

    `place` is the segment that was on screen, and `awaited` the one that a frozen player needed.
    """

    start_s: float
    end_s: float
    place: int
    awaited: int | None = None
    spoilt_by: Kind | None = None


class Oracle:
    """The truth of one run. All times count from the receiver's start."""

    def __init__(self, packager: Packager, home: Home) -> None:
        self._packager, self._scenario, self._home = packager, packager.scenario, home
        self._times_s = [each.at_s for each in home.seen]
        self._bad = list(self._bad_stretches())
        # How long after a fault its traces may still be on screen, or in the player's buffer.
        self._wake_s = 8 * self._scenario.segment_s + 5

    def complaints(
        self, verdicts: Mapping[int, str], seconds: Mapping[int, Second]
    ) -> Iterator[str]:
        if not self._home.seen:
            yield "the player showed nothing"
            return
        for start in range(math.ceil(self._times_s[0]), math.floor(self._scenario.length_s) - 1):
            if start not in verdicts:
                yield f"second {start} is lost"
            elif wrong := self._wrong_verdict(start, verdicts[start]):
                yield f"second {start} is {verdicts[start]}, but {wrong}"
            elif wrong := self._wrong_figures(start, seconds[start], verdicts[start]):
                yield f"second {start} has {wrong}"
        for at_s, stamp_s in self._home.stamps.items():
            if abs(stamp_s - at_s) > _SLACK_S:
                yield f"the picture of {at_s:.2f} s is stamped {stamp_s:.2f}"
        yield from self._of_the_player()

    def _bad_stretches(self) -> Iterator[Bad]:
        last_frame = FPS * self._scenario.segment_s - 1
        ends_s = [*self._times_s[1:], max(self._scenario.length_s, *self._times_s[-1:], 0)]
        for (at_s, index, truth), next_s in zip(self._home.seen, ends_s, strict=False):
            if truth.spoilt_by:
                yield Bad(at_s, at_s + _FRAME_S, index, spoilt_by=truth.spoilt_by)
            if next_s - at_s > 1.6 * _FRAME_S and next_s != self._scenario.length_s:
                yield Bad(at_s + _FRAME_S, next_s, index, index + (truth.frame == last_frame))

    def _wrong_verdict(self, start: int, verdict: str) -> str | None:
        near = [
            it
            for it in self._bad
            if it.start_s - _SLACK_S < start + 1 and start < it.end_s + _SLACK_S
        ]
        inside = [it for it in near if min(it.end_s, start + 1) - max(it.start_s, start) > 0.15]
        bad = sum(min(it.end_s, start + 1) - max(it.start_s, start) for it in inside) > _SLACK_S
        if verdict == "errored" and not any(self._may_be_delivery(each, start) for each in near):
            return "delivery did nothing wrong"
        if verdict == "upstream" and not (
            near and self._lately(start, *_OF_ORIGIN, Kind.HEADEND_OUTAGE)
        ):
            return "the origin did nothing wrong"
        if verdict == "clean" and bad and not all(self._may_go_unseen(it) for it in inside):
            return "the screen was frozen or wrong"
        if self._is_beyond_judging(start):
            return None
        if not near:
            return None if verdict == "clean" else "all was well"
        origins, deliveries = self._lately(start, *_OF_ORIGIN), self._lately(start, *_OF_DELIVERY)
        if bad and not origins and verdict != "errored":
            return None if any(map(self._may_go_unjudged, inside)) else "delivery was at fault"
        if bad and not deliveries and verdict != "upstream" and not self._out_of_touch(start):
            return None if any(map(self._may_go_unjudged, inside)) else "the origin was at fault"
        return None

    def _may_be_delivery(self, bad: Bad, start: int) -> bool:
        if bad.awaited is None:
            return bad.spoilt_by in _OF_CDN
        # No line can bring what the origin has yet to publish.
        unpublished = self._packager.published_s[bad.awaited] > start + 1 + _SLACK_S
        return not unpublished and self._lately(start, *_OF_DELIVERY)

    def _may_go_unseen(self, bad: Bad) -> bool:
        """Only a digest shows wrong bytes that have the right timestamps."""
        return bad.spoilt_by is Kind.CDN_WRONG and self._out_of_touch(bad.start_s)

    def _may_go_unjudged(self, bad: Bad) -> bool:
        """What begins the run or follows a discontinuity may be the home's own advert."""
        epoch = bad.place // self._scenario.epoch_segments
        proven = any(
            each.at_s < bad.start_s
            and each.place // self._scenario.epoch_segments == epoch
            and each.truth.spoilt_by not in _OF_CDN
            for each in self._home.seen
        )
        spliced = bad.awaited is not None and self._scenario.epoch_segments < 1000
        wrong_bytes = bad.spoilt_by in _OF_CDN
        return (wrong_bytes and (not proven or self._out_of_touch(bad.start_s))) or (
            spliced and self._lately(bad.start_s, *_OF_ORIGIN)
        )

    def _is_beyond_judging(self, start: int) -> bool:
        """Whether the monitor itself, or the channel's record, may rightly leave it unjudged."""
        if self._lately(start, *_OF_HEADEND, Kind.SUSPENSION):
            return True
        # A fault of a segment is settled only if the channel was whole at any possible delay.
        troubles = self._scenario.of(*_OF_ORIGIN, *_OF_HEADEND)
        troubled = any(it.start_s - 14 < start < it.end_s + self._wake_s + 62 for it in troubles)
        spliced = self._scenario.epoch_segments < 1000 or self._lately(start, *_OF_CDN)
        return (troubled and (spliced or self._out_of_touch(start))) or (
            spliced and self._out_of_touch(start)
        )

    def _out_of_touch(self, time_s: float) -> bool:
        """A segment is asked for when it begins, and a lost headend is called every few seconds."""
        after_s = self._scenario.segment_s + 8
        faults = self._scenario.of(Kind.LINK_DOWN, *_OF_HEADEND)
        wake_s = {Kind.LINK_DOWN: after_s}
        return any(
            it.start_s - after_s < time_s < it.end_s + wake_s.get(it.kind, self._wake_s)
            for it in faults
        )

    def _lately(self, time_s: float, *kinds: Kind) -> bool:
        faults = self._scenario.of(*kinds)
        # A home that has fallen behind shows a segment later still.
        behind_s = sum(
            it.end_s - it.start_s for it in self._bad if it.awaited and it.start_s < time_s
        )
        return any(it.start_s - 2 < time_s < it.end_s + self._wake_s + behind_s for it in faults)

    def _wrong_figures(self, start: int, second: Second, verdict: str) -> str | None:
        metrics, seen = second.metrics, self._home.seen
        low = max(0, bisect_left(self._times_s, start - _SLACK_S) - 1)
        heights = {
            it.truth.height for it in seen[low : bisect_right(self._times_s, start + 1 + _SLACK_S)]
        }
        if (height := SHRUNK * round(metrics.get("height", 0))) not in heights:
            return f"the height {height}, and not {heights}"
        found_db = metrics.get("rendition_psnr_db")
        if found_db is None:
            known = verdict == "clean" and not self._out_of_touch(start)
            known &= not self._lately(start, *_OF_ORIGIN)
            if known and height != max(self._scenario.heights):
                return "no PSNR for its rendition"
        elif not self._lately(start, *_OF_CDN) and abs(found_db - psnr_db(true_mse(height))) > 0.13:
            return f"a PSNR of {found_db} dB"
        frozen_s = sum(
            max(0, min(it.end_s, start + 1) - max(it.start_s, start))
            for it in self._bad
            if it.awaited
        )
        if (stalled := metrics["stalled_share"]) > frozen_s + _SLACK_S or (
            stalled < frozen_s - _SLACK_S
            and not self._lately(start, Kind.SUSPENSION, Kind.CDN_SHORT, Kind.DEAD)
        ):
            return f"a stalled share of {stalled}, and not {frozen_s:.2f}"
        return None

    def _of_the_player(self) -> Iterator[str]:
        """It plays in order, within its buffer, and ends at its best and near the live edge."""
        scenario, seen = self._scenario, self._home.seen
        for before, after in pairwise(seen):
            if after.at_s < before.at_s + _FRAME_S - 1e-3 or after.place < before.place:
                yield f"the player is out of order at {after.at_s:.2f} s"
        if any(each.at_s < self._packager.published_s[each.place] for each in seen):
            yield "the player shows what is not yet published"
        if self._home.fullest_s > max(scenario.buffer_s, 3 * scenario.segment_s) + 0.01:
            yield f"the buffer held {self._home.fullest_s:.1f} s"
        if scenario.pinned and {each.truth.height for each in seen} != {scenario.pinned}:
            yield "the player has left the pinned rendition"
        if seen[-1].at_s < scenario.length_s - 1:
            yield "the player has not recovered"
        behind_s = seen[-1].at_s - self._packager.published_s[seen[-1].place]
        if behind_s > 9 * scenario.segment_s + 3 + 30 * bool(scenario.of(Kind.ORIGIN_STALL)):
            yield f"the player ends {behind_s:.0f} s behind the live edge"
        best = scenario.pinned or max(scenario.heights)
        if seen[-1].truth.height != best and behind_s < 5 * scenario.segment_s:
            yield f"the player ends at {seen[-1].truth.height}p"
