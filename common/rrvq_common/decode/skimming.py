"""Leaves coded pictures undecoded for as long as a witness vouches for them.

Every source is decoded in the thread that takes its pictures. So a witness is set for a stretch of
that thread's work, and no source has to hand it on. docs/method/light.md has the reasoning.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import av
import numpy as np

from rrvq_common.allocator import give_back_memory
from rrvq_common.decode.backlog import MOST_UNITS, RUN_UP_FRAMES, Backlog, Unit, replay
from rrvq_common.decode.codec import Codec, order_of
from rrvq_common.decode.healing import REORDERED_UNITS
from rrvq_common.media.picture import CodedPicture, Undecoded, Voucher, read_planes
from rrvq_common.reference.digest import digest

# The headers must have foretold the decoder's order for this many pictures in a row.
_FORETOLD_FRAMES = 8


class Witness(Protocol):
    """One who knows what the stream should be."""

    def confirms(self, coded: CodedPicture) -> bool:
        """Whether the pictures up to that of this unit have proved right for long enough."""

    def vouch(self, trail: int) -> Voucher | None:
        """For the picture that is shown next, if it should have this trail. It may wait."""

    def give_up(self, reason: str) -> None:
        """This stream cannot be left undecoded."""


_WITNESS: ContextVar[Witness | None] = ContextVar("witness", default=None)


@contextmanager
def witnessed(witness: Witness | None) -> Iterator[None]:
    """Let `witness` vouch for whatever this thread decodes within the block."""
    token = _WITNESS.set(witness)
    try:
        yield
    finally:
        _WITNESS.reset(token)


def current_witness() -> Witness | None:
    return _WITNESS.get()


class Skimmed(NamedTuple):
    """A picture that was not decoded, and its first unit."""

    unit: Unit
    undecoded: Undecoded


@dataclass(eq=False, slots=True)
class _Owed:
    """The pixels of an undecoded picture, which `units` would give."""

    order: int
    digest: int | None
    units: list[Unit]
    frame: av.VideoFrame | None = None


class Skimmer:
    """Stands between a stream's units and its `codec`, which it replaces whenever it rests it.

    It begins with the `earlier` units, which the codec has had. `astray` is set when decoding after
    all has not given the pictures that were vouched for.
    """

    def __init__(self, codec: Codec, witness: Witness, earlier: Sequence[Unit]) -> None:
        self.codec = codec
        self.astray = False
        self._witness = witness
        self._backlog = Backlog()
        # The units of each frame that is yet to be shown, by the first one's order.
        self._pending: dict[int, list[Unit]] = {}
        self._owed: deque[_Owed] = deque(maxlen=RUN_UP_FRAMES)
        # Pictures that were put out undecoded, though a decoder would still have held them.
        self._early: set[int] = set()
        self._before: Unit | None = None
        # The latest decoded picture, and its unit if that is known.
        self._on_screen: av.VideoFrame | None = None
        self._shown: Unit | None = None
        self._resting = self._rehearsed = self._hopeless = False
        self._depth = self._foretold = self._startless = 0
        self._sequence: int | None = None
        for unit in earlier:
            self._note(unit)

    def push(self, unit: Unit) -> list[av.VideoFrame | Skimmed]:
        """What is now due, in display order."""
        self._rest_if_confirmed()
        due: list[av.VideoFrame | Skimmed] = []
        if self._resting and (self._breaks(unit) or self._backlog.full):
            self._backlog.overflowed = self._backlog.full
            due += self._wake()
        elif self._resting and unit.coded.codec == "hevc" and self._opens_period(unit):
            # This decoder puts out all that it holds at once.
            due += self._skim(0)
        self._note(unit)
        if not self._resting:
            return due + self._showing(self.codec.decode(unit.packet))
        awaits_field = unit.presentation.field and not unit.presentation.second_field
        return due if awaits_field else due + self._skim(self._depth)

    def flush(self) -> list[av.VideoFrame | Skimmed]:
        due = self._skim(0) if self._resting else []
        return due if self._resting else due + self._showing(self.codec.decode(None))

    def _breaks(self, unit: Unit) -> bool:
        """Whether the decoder may not simply go on as it has."""
        turn, before = unit.presentation.turn, self._before
        unread = turn is None or turn.order_count is None or unit.trail is None
        if unit.coded.gaps or unit.packet.is_discard or turn is None or unread:
            return True
        last = before.presentation.turn if before else None
        changed = self._sequence is not None and unit.outline.sequence not in (None, self._sequence)
        return changed or (last is not None and last.run != turn.run)

    def _opens_period(self, unit: Unit) -> bool:
        return self._before is not None and self._before.turn[0] != unit.turn[0]

    def _note(self, unit: Unit) -> None:
        order, breaks = unit.coded.order, self._breaks(unit)
        if unit.outline.sequence not in (None, self._sequence):
            self._sequence, self._rehearsed = unit.outline.sequence, False
        if breaks:
            self._backlog.clear()
            self._foretold = 0
        if not unit.coded.gaps:
            self._backlog.add(unit)
        if unit.presentation.second_field:
            self._pending.get(order - 1, []).append(unit)
        else:
            self._pending[order] = [unit]
        if not self._resting:
            self._pending.pop(order - 2 * REORDERED_UNITS, None)
        self._before = unit
        self._startless = 0 if breaks or self._backlog.usable else self._startless + 1
        if self._startless == 2 * MOST_UNITS:
            self._witness.give_up("its clean starts are too far apart, or not marked")

    def _next(self) -> list[Unit]:
        return min(self._pending.values(), key=lambda units: units[0].turn)

    def _showing(self, frames: list[av.VideoFrame]) -> list[av.VideoFrame | Skimmed]:
        """Follow the decoder, and see whether the headers would have told its order."""
        frames = [frame for frame in frames if order_of(frame) not in self._early]
        for frame in frames:
            self._on_screen = frame
            if (units := self._pending.get(order_of(frame))) is None:
                self._foretold, self._shown = 0, None
                continue
            self._foretold = self._foretold + 1 if units is self._next() else 0
            # The decoder has dropped those that should have come before.
            turn = units[0].turn
            self._pending = {at: each for at, each in self._pending.items() if each[0].turn > turn}
            self._backlog.note_shown(units[0])
            self._shown = units[0]
        return list(frames)

    def _rest_if_confirmed(self) -> None:
        if self._resting or self._hopeless or self._shown is None:
            return
        unit, frame = self._shown, self._on_screen
        ready = self._backlog.usable and self._foretold >= _FORETOLD_FRAMES
        # The witness has seen nothing of a unit that came before this one and is shown later.
        ready &= all(order > unit.coded.order for order in self._pending)
        if not (ready and self._witness.confirms(unit.coded)):
            return
        first = self._backlog.units[0]
        if not (self._rehearsed or first.outline.restarts):
            self._rehearsed = True
            owed = _Owed(unit.coded.order, _digest_of(frame), self._backlog.units)
            if _digest_of(self._recall(owed)) != owed.digest:
                self._give_up()
                return
        self._depth, self._shown, self._on_screen = self.codec.reorder_depth, None, None
        self._resting, self.codec = True, self.codec.anew()
        give_back_memory()

    def _skim(self, depth: int) -> list[av.VideoFrame | Skimmed]:
        due: list[av.VideoFrame | Skimmed] = []
        while len(self._pending) > depth:
            first, *_, last = self._next() * 2
            voucher = None if last.trail is None else self._witness.vouch(last.trail)
            if voucher is None:
                return due + self._wake()
            del self._pending[first.coded.order]
            self._backlog.note_shown(first)
            self._owed.append(owed := _Owed(first.coded.order, voucher.digest, self._backlog.units))
            due.append(Skimmed(first, Undecoded(voucher, partial(self._recall, owed))))
        return due

    def _wake(self) -> list[av.VideoFrame | Skimmed]:
        """Bring a new decoder to where one would be that had never rested."""
        due = []
        for frame in _settling(self.codec, self._backlog.units, self._owed):
            self._on_screen = frame
            due += [frame] if order_of(frame) in self._pending else []
        self._early = {each.order for each in self._owed if each.frame is None}
        last = next((each for each in reversed(self._owed) if each.frame), None)
        if len(self._early) == RUN_UP_FRAMES or (last and last.digest != _digest_of(last.frame)):
            self.astray = True
            self._give_up()
        # Nothing is decoded over and over: the next rest needs a later start.
        self._backlog.clear()
        self._resting, self._owed = False, deque(maxlen=RUN_UP_FRAMES)
        return self._showing(due)

    def _recall(self, owed: _Owed) -> av.VideoFrame | None:
        """Decode one picture on the side, and with it the latest ones, which may be wanted next."""
        if owed.frame is None:
            deque(_settling(self.codec.anew(), owed.units, [owed, *self._owed], drain=True), 0)
        return owed.frame

    def _give_up(self) -> None:
        self._hopeless = True
        self._witness.give_up("decoding from its starts does not give the same pictures")


def _settling(
    codec: Codec, units: Sequence[Unit], owed: Sequence[_Owed], *, drain: bool = False
) -> Iterator[av.VideoFrame]:
    """The frames of these units. Those that are `owed` are kept there."""
    by_order = {each.order: each for each in owed}
    # Where data is lacking, a picture can show what was last in its buffer. So buffers must go
    # round as in a decoder that never rested, which has only the picture on screen taken from it.
    for frame in replay(codec, units, drain=drain):
        if each := by_order.get(order_of(frame)):
            each.frame = _copy_of(frame)
        yield frame


def _copy_of(frame: av.VideoFrame) -> av.VideoFrame:
    copy = av.VideoFrame(frame.width, frame.height, frame.format.name)
    for source, target in zip(frame.planes, copy.planes, strict=True):
        old, new = (
            np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)
            for plane in (source, target)
        )
        width = min(source.line_size, target.line_size)
        new[:, :width] = old[:, :width]
    return copy


def _digest_of(frame: av.VideoFrame | None) -> int | None:
    return None if frame is None else digest(read_planes(frame)[0])
