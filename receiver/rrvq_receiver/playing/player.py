"""What a plain player fetches next: a state machine without I/O or clock.

docs/method/adaptive.md states its rules.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from rrvq_common.sources.adaptive.model import Fault, Fetched, Listing, Progress, Rendition, Segment
from rrvq_receiver.playing.buffer import Buffer, Cue
from rrvq_receiver.playing.choice import Chooser

BUFFER_S = 30.0
RETRY_S = 0.5
# A segment is given up after so many failures, once the buffer is down to so little.
_LEAST_TRIES, _LAST_MOMENT_S = 2, 1.0
# These are in target durations: the least size of a buffer, how much more than the playlist's
# hold-back a stalled player may be behind, and when a playlist that stands still has failed.
_LEAST_BUFFER, _MOST_BEHIND, _STALE = 3, 3, 2
_LIST_PATIENCE_S, _SEGMENT_PATIENCE_S = 4, 10


class Reload(NamedTuple):
    """Load this rendition's list of segments."""

    rendition: Rendition


class Wait(NamedTuple):
    """Nothing is to be fetched before this time."""

    until_s: float


class _Listed(NamedTuple):
    listing: Listing
    at_s: float


class Player:
    """Fills a buffer of `size_s`. Ask `next_step`, do what it says, and tell it the outcome.

    It plays no other rendition than a `pinned` one. Unless `endless`, it ends with its list.
    While it `keeps_up`, it returns to the live edge.
    """

    def __init__(
        self, chooser: Chooser, buffer: Buffer, size_s: float = BUFFER_S, *, endless: bool = True
    ) -> None:
        self.pinned: Rendition | None = None
        self.keeps_up = True
        self._chooser = chooser
        self._buffer = buffer
        self._size_s = size_s
        self._endless = endless
        self._lists: dict[str, _Listed] = {}
        self._last: Segment | None = None
        self._last_at_s = buffer.began_s
        self._not_before_s = -math.inf
        self._target_s = 1.0
        # What is known of the segment that is being fetched.
        self._asked: Cue | None = None
        self._failed: list[Cue] = []
        self._abandoned = self._returning = False
        self._failures = self._returns = 0

    @property
    def goal_s(self) -> float:
        """What the buffer holds at a start, so that a segment may be late by its own length."""
        return 2 * self._target_s + RETRY_S

    def next_step(self, now_s: float) -> Reload | Segment | Wait | None:
        """None at the end."""
        self._pulse(now_s)
        if now_s < self._not_before_s:
            return Wait(self._not_before_s)
        rendition = self.pinned or self._chooser.choose(now_s)
        if (listed := self._lists.get(rendition.name)) is None:
            return Reload(rendition)
        listing, age_s = listed.listing, now_s - listed.at_s
        # The list has come, so the line is up and it is the segment that fails.
        if len(self._failed) >= _LEAST_TRIES and self._buffer.level_s(now_s) < _LAST_MOMENT_S:
            self._accept(max(reversed(self._failed), key=lambda it: len(it.fetched.data)), now_s)
        segment = self._following(listing, now_s)
        if segment is None:
            if listing.ended and not self._endless:
                return None
            due_s = listed.at_s + min(listing.refresh_s, listing.target_s / 2)
            return Wait(due_s) if now_s < due_s else Reload(rendition)
        size_s = max(self._size_s, _LEAST_BUFFER * listing.target_s)
        level_s = self._buffer.level_s(now_s)
        if level_s and (excess_s := level_s + segment.duration_s - size_s) > 1e-3:
            return Wait(now_s + min(excess_s, level_s))
        if age_s > listing.target_s and not listing.ended:
            return Reload(rendition)
        aired_s = listed.at_s - (listing.edge_s - segment.end_s) if self._endless else None
        best_height = self._chooser.renditions[-1].height
        self._asked = Cue(Fetched(segment), rendition, best_height, aired_s)
        self._abandoned = False
        return segment

    def listed(self, rendition: Rendition, listing: Listing | None, now_s: float) -> None:
        """The outcome of a `Reload`: None if it failed."""
        if listing is None:
            self._retry_later(now_s)
            self._chooser.shun(rendition.name, now_s)
            return
        self._lists[rendition.name], self._target_s = _Listed(listing, now_s), listing.target_s
        stale = now_s - self._last_at_s > _STALE * listing.target_s and not listing.ended
        if stale and self._following(listing, now_s) is None:
            self._chooser.shun(rendition.name, now_s)

    def fetched(self, got: Fetched, now_s: float) -> None:
        """The outcome of fetching a segment."""
        assert self._asked is not None
        asked = self._asked
        cue = replace(asked, fetched=got)
        measured = got.fault is None or self._abandoned
        if measured and got.throughput_kbps is not None:
            too_slow = self._abandoned or got.elapsed_s > got.segment.duration_s
            self._chooser.note_throughput(got.throughput_kbps, too_slow=too_slow)
        if got.fault in (None, Fault.GAP):
            self._accept(cue, now_s)
        elif not self._abandoned:
            self._failed.append(cue)
            self._retry_later(now_s)
            # A segment may be listed a moment before it is there.
            urgent = self._buffer.level_s(now_s) < self._target_s + _LAST_MOMENT_S
            if len(self._failed) >= _LEAST_TRIES and urgent:
                self._chooser.shun(asked.rendition.name, now_s)

    def gives_up_list(self, progress: Progress, now_s: float) -> bool:
        """A connection that has hung through an outage may take long to notice its end."""
        self._pulse(now_s)
        patience_s = max(_LIST_PATIENCE_S, 2 * self._target_s)
        return not progress.received_bytes and progress.elapsed_s > patience_s

    def gives_up_segment(self, progress: Progress, now_s: float) -> bool:
        """Whether it will not come in time and a lower rendition might, or its request hangs."""
        assert self._asked is not None
        self._pulse(now_s)
        rendition, duration_s = self._asked.rendition, self._asked.segment.duration_s
        least = self._chooser.usable(now_s)[0]
        if self.pinned or (least.bandwidth_bps or 0) >= (rendition.bandwidth_bps or 0):
            patience_s = max(_SEGMENT_PATIENCE_S, _LEAST_BUFFER * duration_s)
            return not progress.received_bytes and progress.elapsed_s > patience_s
        if progress.elapsed_s > max(duration_s, 2 * RETRY_S):
            size_bytes = progress.size_bytes or (rendition.bandwidth_bps or 0) * duration_s / 8
            left_bytes = size_bytes - progress.received_bytes
            worth_it = left_bytes > (least.bandwidth_bps or 0) * duration_s / 8
            in_time_bytes = (
                self._buffer.level_s(now_s) * progress.received_bytes / progress.elapsed_s
            )
            self._abandoned |= worth_it and left_bytes > in_time_bytes
        return self._abandoned

    def _following(self, listing: Listing, now_s: float) -> Segment | None:
        """The segment to go on with: one near the live edge, if the player is too far behind."""
        if self._last is None:
            return listing.first()
        segment, self._returning = listing.after(self._last), False
        if segment is None or listing.ended or not self.keeps_up:
            return segment
        lost = segment is listing.segments[0] and segment.start_s > self._last.end_s + RETRY_S
        behind_s = listing.edge_s - segment.start_s - listing.hold_back_s
        too_far = behind_s > _MOST_BEHIND * listing.target_s and not self._buffer.level_s(now_s)
        if lost or too_far:
            self._returning = True
            return max(segment, listing.first() or segment, key=lambda each: each.start_s)
        return segment

    def _accept(self, cue: Cue, now_s: float) -> None:
        self._returns += self._returning
        counted = replace(cue, failures=self._failures, returns=self._returns)
        self._buffer.add(counted, now_s, self.goal_s)
        self._last, self._last_at_s, self._failed = cue.segment, now_s, []

    def _retry_later(self, now_s: float) -> None:
        self._failures += 1
        self._not_before_s = now_s + RETRY_S
        self._lists.clear()

    def _pulse(self, now_s: float) -> None:
        self._buffer.pulse(now_s, self.goal_s + _LIST_PATIENCE_S)
