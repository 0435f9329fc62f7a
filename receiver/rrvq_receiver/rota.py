"""Decides which of a receiver's channels are watched when. It is told the time."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.reloading import cause_of
from rrvq_receiver.settings import ChannelSettings, Lineup
from rrvq_receiver.shift import TUNING_S, Shift

# A turn's end waits for its last answers, and the next one's start for the headend's first.
SWITCH_S = 5
FIRST_RETRY_S, LAST_RETRY_S = 2, 60
log = logging.getLogger(__name__)


@dataclass
class _Place:
    """A channel that waits to be watched, from `ready_s` on. `problem` is its last failure."""

    channel: ChannelSettings
    ready_s: float = -math.inf
    retry_s: float = FIRST_RETRY_S
    problem: str | None = None


class Rota:
    """The channels' queue, and the shifts that are under way. One thread calls it.

    A channel that fails is tried again while the others go on. One that has ended is left.
    """

    def __init__(self, lineup: Lineup, begin: Callable[[ChannelSettings], Shift]) -> None:
        self.lineup = lineup
        self.shifts: dict[str, Shift] = {}
        self._begin = begin
        self._began_s: dict[str, float] = {}
        # In the order in which they will have their turns.
        self._places = {name: _Place(channel) for name, channel in lineup.channels.items()}

    @property
    def finished(self) -> bool:
        return not self.shifts and all(p.ready_s == math.inf for p in self._places.values())

    @property
    def failed(self) -> list[str]:
        return [name for name, place in self._places.items() if place.problem]

    def away_s(self) -> int:
        """The longest time from the end of a channel's turn to the first result of its next."""
        lineup = self.lineup
        turns = math.ceil(len(lineup.channels) / lineup.seats) - 1
        if not turns or not lineup.turn_s:
            return 0
        return math.ceil(turns * (lineup.turn_s + SWITCH_S)) + SWITCH_S + TUNING_S

    def change(self, lineup: Lineup) -> None:
        """Equal channels are not touched, but those that have failed are tried again at once."""
        self.lineup, channels = lineup, lineup.channels
        kept = {name: p for name, p in self._places.items() if channels.get(name) == p.channel}
        # Newcomers queue last, so that nobody waits for longer than its results have announced.
        self._places = kept | {n: _Place(each) for n, each in channels.items() if n not in kept}
        for place in kept.values():
            if place.problem:
                place.ready_s, place.problem = -math.inf, None
        for name, shift in self.shifts.items():
            if name not in kept and not shift.stopped:
                shift.finish()

    def tend(self, now_s: float, *, may_begin: bool = True) -> None:
        """Note the shifts that have ended, end the turns that are over, and fill the free seats."""
        for name, shift in list(self.shifts.items()):
            if shift.ended:
                self._note_end(self.shifts.pop(name), now_s)
        if not may_begin:
            return
        places = self._places.items()
        waiting = [name for name, p in places if p.ready_s <= now_s and name not in self.shifts]
        while waiting and len(self.shifts) < self.lineup.seats:
            name = waiting.pop(0)
            self.shifts[name], self._began_s[name] = self._begin(self._places[name].channel), now_s
        going_on = [name for name, shift in self.shifts.items() if not shift.stopped]
        wanted = len(waiting) + len(going_on) - self.lineup.seats
        due_s = now_s - (self.lineup.turn_s or math.inf)
        # A file is read to its end: another turn would begin it anew.
        over = [
            n for n in going_on if self._began_s[n] <= due_s and self.shifts[n].live is not False
        ]
        for name in over[: max(wanted, 0)]:
            self.shifts[name].finish()

    def _note_end(self, shift: Shift, now_s: float) -> None:
        name, error = shift.channel.name, shift.error
        began_s = self._began_s.pop(name)
        if (place := self._places.get(name)) is None or place.channel is not shift.channel:
            return
        self._places[name] = self._places.pop(name)
        if error is None or now_s - began_s > LAST_RETRY_S:
            place.retry_s, place.problem = FIRST_RETRY_S, None
        if error is None:
            place.ready_s = now_s if shift.stopped else math.inf
            return
        # A file would fail in the same way again.
        again = shift.channel.may_be_live if shift.live is None else shift.live
        place.ready_s = now_s + place.retry_s if again else math.inf
        place.retry_s = min(2 * place.retry_s, LAST_RETRY_S)
        if (problem := cause_of(error)) != place.problem:
            expected = isinstance(error, click.ClickException | RrvqError | OSError)
            then = "; trying again" if again else ""
            log.error("%s: %s%s", name, problem, then, exc_info=None if expected else error)
        place.problem = problem
