"""What a player has on screen: the buffer's segments as pictures, and the stalls between them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.sources.adaptive.model import Decoded, Decoder, Segment
from rrvq_receiver.playing.buffer import Buffer, Cue

STEP_S = 0.25
# A start-up that takes longer than this is a loss of signal, from its first moment.
LONGEST_STARTUP_S = 15
# Segments whose time passed this long ago are dropped, so that a slow machine's backlog is bounded.
MOST_BACKLOG_S = 30
log = logging.getLogger(__name__)


class Quality(NamedTuple):
    """A picture's luma MSE against the channel's best rendition, and its segment's VMAF."""

    mse: float | None = None
    vmaf: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Shown(Picture):
    """A player's picture. It is due at `due_s`, and the player began at `began_s`, on its clock.

    It has a `quality` once it has been aligned with a channel of renditions.
    """

    cue: Cue
    due_s: float
    began_s: float
    quality: Quality | None = None


@dataclass(frozen=True, kw_only=True)
class Stall(SignalLoss):
    """The player has had nothing to show from `began_s` to `end_s`, on its own clock.

    It waits for the segment `after` that one, or for its first. Or it lets the time of a segment
    pass that it has given up, the `hole`.
    """

    began_s: float
    end_s: float
    after: Segment | None = None
    hole: Cue | None = None


class Showing:
    """Turns cues into events, each stamped with its time on screen, which may be yet to come."""

    def __init__(self, decoder: Decoder, began_s: float, *, live: bool) -> None:
        self._decoder = decoder
        self._began_s = began_s
        self._live = live
        # The cues whose pictures may still be shown, of which the last is the newest.
        self._cues: list[Cue] = []
        self._shown: Cue | None = None
        self._refusal = ""

    def follow(self, buffer: Buffer, now_s: Callable[[], float]) -> Iterator[Shown | Stall | float]:
        """A live buffer's events. A number is a time before which there is nothing more."""
        last: Cue | None = None
        since_s = reached_s = self._began_s
        while not buffer.exhausted:
            yield reached_s
            cue = buffer.take(at_s := now_s())
            until_s = cue.at_s if cue else at_s
            begun = last is not None or until_s - since_s > LONGEST_STARTUP_S
            if begun and until_s > reached_s:
                yield from self._pause()
                for end_s in _steps(reached_s, until_s):
                    ours = buffer.was_held_up(end_s, now_s())
                    yield _stall(since_s, end_s, ours=ours, after=last.segment if last else None)
                reached_s = until_s
            if cue is None:
                yield at_s + STEP_S
                continue
            if at_s - cue.at_s > MOST_BACKLOG_S:
                yield from self._pause()
                yield _stall(cue.at_s, cue.end_s, ours=True, after=cue.segment)
            else:
                yield from self._play_or_pass(cue)
            last, since_s, reached_s = cue, cue.end_s, cue.end_s
        yield from self.finish()

    def play(self, cue: Cue) -> Iterator[Shown | Stall]:
        self._cues = [*self._cues[-1:], cue]
        yield from self._pictures(self._decoder.push(cue.fetched))
        if self._shown is not cue:
            yield from self._pictures(self._decoder.pause())
        if self._shown is not cue:
            self._cues.clear()
            for end_s in _steps(cue.at_s, cue.end_s):
                yield _stall(cue.at_s, end_s, after=cue.segment, hole=cue)

    def finish(self) -> Iterator[Shown | Stall]:
        """The last pictures, and then an empty stall that says where they should have ended."""
        yield from self._pictures(self._decoder.flush())
        for cue in self._cues[-1:]:
            yield _stall(cue.end_s, cue.end_s, after=cue.segment)

    def _play_or_pass(self, cue: Cue) -> Iterator[Shown | Stall]:
        """A segment that we refuse, such as an encrypted advert, is no fault of the line's."""
        try:
            yield from self.play(cue)
        except RrvqError as error:
            if self._shown is None:
                raise
            if self._refusal != str(error):
                log.warning("a segment cannot be measured: %s", error)
            self._refusal = str(error)
            self._cues.clear()
            yield _stall(cue.at_s, cue.end_s, ours=True, after=cue.segment)

    def _pause(self) -> Iterator[Shown]:
        """What the decoder still holds after this has missed its time."""
        if self._cues:
            yield from self._pictures(self._decoder.pause())
        self._cues.clear()

    def _pictures(self, decoded: Iterable[Decoded]) -> Iterator[Shown]:
        for picture, segment, time_s in decoded:
            if cue := next((each for each in self._cues if each.segment == segment), None):
                # After a loss a picture may come out among the next segment's, which is too late.
                self._cues, self._shown = self._cues[self._cues.index(cue) :], cue
                due_s = cue.at_s + min(max(0, time_s - segment.start_s), segment.duration_s)
                fields: dict[str, Any] = vars(picture) | {
                    "arrival_s": due_s if self._live else None
                }
                yield Shown(**fields, cue=cue, due_s=due_s, began_s=self._began_s)


def time_of(event: Shown | Stall | float) -> float:
    """When an event of `Showing.follow` is due."""
    if isinstance(event, Shown):
        return event.due_s
    return event.end_s if isinstance(event, Stall) else event


def _steps(since_s: float, until_s: float) -> Iterator[float]:
    while since_s < until_s:
        yield (since_s := min(since_s + STEP_S, until_s))


def _stall(
    since_s: float,
    until_s: float,
    *,
    after: Segment | None,
    ours: bool = False,
    hole: Cue | None = None,
) -> Stall:
    return Stall(since_s, until_s, ours, began_s=since_s, end_s=until_s, after=after, hole=hole)
