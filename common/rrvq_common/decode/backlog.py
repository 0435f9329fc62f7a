"""The coded pictures since a clean start, kept so that they can be decoded after all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import av

from rrvq_common.bitstream.outline import Outline
from rrvq_common.bitstream.parameters import Parameters
from rrvq_common.bitstream.presentation import Presentation
from rrvq_common.decode.codec import Codec
from rrvq_common.media.picture import CodedPicture

# So many pictures before a difference can be had: a map draws on how they moved.
RUN_UP_FRAMES = 12
# Two GOPs or refresh waves of 10 s at 30 frames a second, and at 12 Mbit/s.
MOST_UNITS, MOST_BYTES = 640, 32 << 20


class Unit(NamedTuple):
    """An access unit with all that has been read from its headers."""

    coded: CodedPicture
    presentation: Presentation
    parameters: Parameters
    outline: Outline
    packet: av.Packet
    trail: int | None

    @property
    def turn(self) -> tuple[int, int]:
        """What puts pictures in display order, as long as nothing is lost."""
        turn = self.presentation.turn
        return (turn.period, turn.order_count or 0) if turn else (0, 0)


@dataclass(slots=True)
class _Start:
    """A unit at which a new decoder can begin.

    Its first right picture is `left` reference pictures away, then has the turn `ready`, and was
    the `shown`th on screen.
    """

    order: int
    left: int
    ready: tuple[int, int] | None = None
    shown: int | None = None


@dataclass
class Backlog:
    """The units from the latest start that gives the last RUN_UP_FRAMES pictures, in bounded size.

    `units` only ever grows or is replaced, so whoever holds on to one list can still decode it.
    `overflowed` says that the stream's starts were too far apart when they last came.
    """

    units: list[Unit] = field(default_factory=list)
    overflowed: bool = False
    _starts: list[_Start] = field(default_factory=list)
    _bytes: int = 0
    _shown: int = 0

    @property
    def usable(self) -> bool:
        """Whether decoding `units` gives the picture that was shown last."""
        return bool(self._starts) and self._starts[0].shown is not None and not self.overflowed

    @property
    def full(self) -> bool:
        return len(self.units) >= MOST_UNITS or self._bytes >= MOST_BYTES

    def add(self, unit: Unit) -> None:
        if self.full:
            self.clear()
            self.overflowed = True
        outline, second_field = unit.outline, unit.presentation.second_field
        for start in self._starts:
            if start.ready is None and outline.counts and not second_field:
                start.left -= 1
                start.ready = None if start.left else unit.turn
        # An intra picture without headers may have later ones predicted from before it.
        apart = unit.coded.extradata and unit.packet.is_keyframe
        has_headers = outline.sequence is not None or apart
        if has_headers and (outline.intra or outline.refresh is not None) and not second_field:
            left = outline.refresh or 0
            self._starts.append(_Start(unit.coded.order, left, None if left else unit.turn))
        if self._starts:
            self.units.append(unit)
            self._bytes += unit.packet.size

    def note_shown(self, unit: Unit) -> None:
        """The picture of this unit has been put out."""
        self._shown += 1
        for start in self._starts:
            if start.shown is None and start.ready is not None and unit.turn >= start.ready:
                start.shown = self._shown
        while len(self._starts) > 1 and (since := self._starts[1].shown) is not None:
            if self._shown - since < RUN_UP_FRAMES:
                break
            del self._starts[0]
            self.units = self.units[self._starts[0].order - self.units[0].coded.order :]
            self._bytes = sum(each.packet.size for each in self.units)
            self.overflowed = False

    def clear(self) -> None:
        self.units, self._starts, self._bytes = [], [], 0


def replay(codec: Codec, units: Sequence[Unit], *, drain: bool = False) -> Iterator[av.VideoFrame]:
    for unit in units:
        yield from codec.decode(unit.packet)
    if drain:
        yield from codec.decode(None)
