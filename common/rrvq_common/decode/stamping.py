"""Gives a timestamp to each picture that came without one.

MPEG-TS needs a PTS only every 0.7 s, and a loss may take any. A picture that plainly follows
another is stamped at once. After a loss the order counts tell how many frames are lacking, but
they wrap and restart unseen, so pictures wait for the next PTS to bear them out.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from rrvq_common.decode.durations import SENSIBLE_DURATIONS
from rrvq_common.media.picture import Picture, SignalLoss, Turn
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between

LIVE_WAIT_S, FILE_WAIT_S, WAITING_PIXELS = 1, 10, 150_000_000
# B pictures put a picture up to so many frames from where it is decoded, in the usual structures.
_REORDERED_FRAMES = 8
# A rate that was never declared, or wrongly, is no further than this factor from the true one.
_PACE_FACTOR = 3
_REMEMBERED = 16
# H.264 counts fields, as a rule.
_USUAL_STEPS = {"h264": 2}


@dataclass(slots=True, eq=False)
class _Frame:
    """The timing of a picture, without its pixels."""

    turn: Turn
    kind: str
    pts: int | None
    duration: int


def with_timestamps(
    events: Iterable[Picture | SignalLoss], *, live: bool
) -> Generator[Picture | SignalLoss]:
    """The same events in the same order. A `pts` stays None only where there is no telling."""
    stamper = _Stamper(LIVE_WAIT_S if live else FILE_WAIT_S)
    for event in events:
        if isinstance(event, Picture):
            yield from stamper.push(event)
        else:
            yield from stamper.flush()
            yield event
    yield from stamper.flush()


class _Stamper:
    def __init__(self, wait_s: float) -> None:
        self._wait_ticks = wait_s * CLOCK_HZ
        self._waiting: deque[tuple[_Frame, Picture]] = deque()
        self._passed: deque[_Frame] = deque(maxlen=_REMEMBERED)
        self._latest = Turn(-1, 0, None, near_loss=False)
        # How far the order count has lately risen from one picture to the next.
        self._rises: deque[int] = deque(maxlen=_REMEMBERED)
        self._step, self._usual, self._has_p = 1.0, 1, False
        # Whether a PTS has borne the durations out, and whether one is worth waiting for.
        self._paced, self._patient = False, True

    def push(self, picture: Picture) -> Iterator[Picture]:
        before, turn = self._latest, picture.turn or self._latest._replace(order_count=None)
        if (rise := _rise(before, turn)) is not None and rise > 0:
            self._learn_step(rise, picture.coded.codec if picture.coded else "")
        self._latest, self._usual = turn, picture.usual_duration
        self._has_p |= picture.kind == "P"
        frame = _Frame(turn, picture.kind, picture.pts, picture.duration)
        if picture.pts is not None:
            self._patient = True
            if not self._waiting:
                self._check_pace(frame, picture.pts)
                self._passed.append(frame)
                yield picture
                return
        self._waiting.append((frame, picture))
        self._infer(last_chance=False)
        while self._waiting and self._waiting[0][0].pts is not None:
            yield self._release()
        count = len(self._waiting)
        if (
            count * picture.duration > self._wait_ticks
            or count * math.prod(picture.shape) > WAITING_PIXELS
        ):
            self._patient = False
        if not self._patient:
            yield from self.flush()

    def flush(self) -> Iterator[Picture]:
        if self._waiting:
            self._infer(last_chance=True)
        while self._waiting:
            yield self._release()

    def _release(self) -> Picture:
        frame, picture = self._waiting.popleft()
        if frame.pts is None:
            self._passed.clear()
            return picture
        self._passed.append(frame)
        if picture.pts is not None:
            return picture
        return replace(picture, pts=frame.pts, duration=frame.duration)

    def _check_pace(self, frame: _Frame, pts: int) -> None:
        last = self._passed[-1] if self._passed else None
        if last and last.pts is not None and last.turn.run == frame.turn.run:
            self._paced = 2 * abs(ticks_between(last.pts + last.duration, pts)) < last.duration

    def _infer(self, *, last_chance: bool) -> None:
        """Stamp what can be stamped; at the `last_chance`, also what no later PTS has borne out."""
        # A decoder may put a picture from before a loss out after some that came later.
        frames = [*self._passed, *(frame for frame, _ in self._waiting)]
        frames.sort(key=lambda frame: frame.turn.run)
        known = [index for index, frame in enumerate(frames) if frame.pts is not None]
        if not known:
            return
        for earlier, later in reversed(list(pairwise(frames[: known[0] + 1]))):
            assert later.pts is not None
            earlier.pts = later.pts - self._ticks(earlier, later)
        for begin, end in pairwise(known):
            if end - begin > 1:
                self._bridge(frames[begin : end + 1])
        for earlier, later in pairwise(frames[known[-1] :]):
            assert earlier.pts is not None
            if self._paced and self._is_plain(earlier, later):
                ticks = earlier.duration
            elif not last_chance:
                break
            elif not later.turn.near_loss:
                # Without a loss, the decoder's order is right whatever the counts say.
                ticks = max(self._ticks(earlier, later), earlier.duration)
            elif self._frames(earlier, later) < -_REORDERED_FRAMES:
                break
            else:
                ticks = self._ticks(earlier, later)
            later.pts = earlier.pts + ticks

    def _bridge(self, frames: list[_Frame]) -> None:
        """Stamp the frames between the first and the last, which have timestamps."""
        first, last, links = frames[0], frames[-1], list(pairwise(frames))
        assert first.pts is not None and last.pts is not None
        span, usual = ticks_between(first.pts, last.pts), self._usual
        steps = [self._ticks(*link) for link in links]
        plain = [frame.duration for frame in frames[:-1]]
        slack, scale = span - sum(steps), span / sum(plain)
        whole = first.turn.run == last.turn.run
        whole_frames = slack > 0 and abs(slack / usual - round(slack / usual)) < 0.25
        doubts = [self._doubt(*link, slack) for link in links]
        if 2 * abs(slack) < usual:
            self._paced = True
            steps[doubts.index(max(doubts))] += slack * (steps != plain)
        elif whole and 2 * abs(span - sum(plain)) < usual:
            # Order counts need not rise evenly.
            steps, self._paced = plain, True
        elif not whole or steps != plain or (whole_frames and any(max(doubts))):
            steps[doubts.index(max(doubts))] += slack
        elif 1 / _PACE_FACTOR < scale < _PACE_FACTOR:
            # The rate is variable, or not what it was taken for.
            steps, self._paced = [round(step * scale) for step in plain], False
            for frame, step in zip(frames[1:-1], steps[1:], strict=True):
                frame.duration = step if step in SENSIBLE_DURATIONS else frame.duration
        for frame, ticks in zip(frames[1:-1], accumulate(steps), strict=False):
            frame.pts = first.pts + ticks

    def _is_plain(self, earlier: _Frame, later: _Frame) -> bool:
        """Whether no frame can be lacking between two, as far as the bitstream tells."""
        if (earlier.turn.run, earlier.turn.period) != (later.turn.run, later.turn.period):
            return False
        if _rise(earlier.turn, later.turn) is None:
            return not later.turn.near_loss
        return self._frames(earlier, later) == 1

    def _doubt(self, earlier: _Frame, later: _Frame, slack: int) -> tuple[int, ...]:
        """A rank for how likely it is between these two that the order counts missed `slack`."""
        frames, lossy = self._frames(earlier, later), earlier.turn.run != later.turn.run
        # The count cannot tell of frames that are lacking just before it restarts. Where it ends
        # on a B picture, some are.
        restarts = _rise(earlier.turn, later.turn) is None and slack > 0
        few = earlier.kind == "B" and slack <= _REORDERED_FRAMES / 2 * self._usual
        backwards = frames < -_REORDERED_FRAMES
        return backwards, restarts and (lossy or few), lossy, abs(frames - 1), restarts

    def _frames(self, earlier: _Frame, later: _Frame) -> int:
        """How many frames the order counts put the one after the other."""
        if rise := _rise(earlier.turn, later.turn):
            return round(rise / self._step) or 1
        if earlier.turn.period != later.turn.period and later.turn.near_loss:
            # Where a stream has P pictures, one must follow the last B picture of a period.
            return (
                1
                + (earlier.kind == "B" and self._has_p)
                + max(round((later.turn.order_count or 0) / self._step), 0)
            )
        return 1

    def _learn_step(self, rise: int, codec: str) -> None:
        self._rises.append(rise)
        # The first few rises may all span a loss.
        few = len(self._rises) < _REMEMBERED / 2
        least = min(*self._rises, _USUAL_STEPS.get(codec, 1) if few else rise)
        # Counts that follow film's fields rise by two and three in turn.
        steps = [each for each in self._rises if each < 1.6 * least] or [least]
        self._step = sum(steps) / len(steps)

    def _ticks(self, earlier: _Frame, later: _Frame) -> int:
        frames = self._frames(earlier, later)
        first = earlier if frames > 0 else later
        # Where fields are repeated, any two frames in a row last twice the usual time.
        pairs, odd = divmod(abs(frames), 2)
        ticks = 2 * pairs * self._usual + odd * first.duration
        return ticks if frames > 0 else -ticks


def _rise(earlier: Turn, later: Turn) -> int | None:
    if earlier.order_count is None or later.order_count is None or earlier.period != later.period:
        return None
    return later.order_count - earlier.order_count
