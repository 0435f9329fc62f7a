"""Follows faults through a stream until they have healed, alike at the headend and in a home."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from rrvq_common.bitstream.outline import Outline
from rrvq_common.media.picture import Ancestry, Health, Picture

# A decoder holds back at most 16 frames, of two fields each.
REORDERED_UNITS = 32
# Headers that are repeated in a stream without intra pictures or recovery points mark the waves of
# an intra refresh, as x265 writes it. No wave is shorter than this.
_SHORTEST_WAVE_UNITS = 8
# A stream that has had a declared start within this many units is taken at its word.
_LONGEST_GOP_UNITS = 300
# A stream with no mark at all is presumed to heal within this many units. The starts for that are
# picked by their digests, so that both ends pick the same ones.
_LONGEST_HEALING_UNITS, _PICK_ONE_IN = 600, 64
_DIGEST_MASK = 0xFFFFFFFF
_FAULTS_KEPT = 256


@dataclass(slots=True)
class _Start:
    """A unit from which decoding can begin. `total` sums the digests of all the units before it.

    Its first right picture is that of the unit `ready`, which is `left` counted units away.
    """

    order: int
    total: int
    left: float
    ready: float = math.inf
    shown: bool = False


class Healing:
    """The ancestry of each picture of one decoder. Units go in decoding order.

    A picture descends from the latest start whose first right picture has been shown. So the
    leading pictures of an open GOP, and those within a refresh, descend from the start before.
    """

    def __init__(self) -> None:
        self._units: dict[int, tuple[Outline, int]] = {}
        self._total = 0
        self._starts: list[_Start] = []
        self._wave: _Start | None = None
        self._declared_at = -math.inf
        self._faults: deque[tuple[float, Health]] = deque(maxlen=_FAULTS_KEPT)

    def push(self, order: int, unit: Outline) -> None:
        """Take the next unit, before its faults and its picture."""
        for start in self._starts:
            if start.ready == math.inf and unit.counts:
                start.left -= 1
                start.ready = order if start.left <= 0 else math.inf
        if unit.intra or unit.refresh is not None:
            self._declared_at = order
            self._begin(order, unit.refresh or 0)
        elif unit.headers and order - self._declared_at > _LONGEST_GOP_UNITS:
            self._next_wave(order)
        elif unit.digest is not None and unit.digest % _PICK_ONE_IN == 0:
            self._begin(order, _LONGEST_HEALING_UNITS)
        self._total += unit.digest or 0
        self._units[order] = unit, self._total
        self._units.pop(order - 2 * REORDERED_UNITS, None)

    def fault(self, order: float, health: Health) -> None:
        """A fault in the unit of this order; or, half way to the next, between the two."""
        self._faults.append((order, health))

    def ancestry(self, order: int, last: int, least_size: int) -> Ancestry:
        """For the picture that is shown next, from the units `order` to `last`.

        Slice data of less than `least_size` bytes gets no coded digest.
        """
        if order not in self._units:
            return Ancestry(Health.UNSEEN, order)
        unit, total = self._units[order][0], self._units.get(last, self._units[order])[1]
        own = None if unit.digest is None or unit.size < least_size else unit.digest & _DIGEST_MASK
        if (start := self._start_of(order)) is None:
            return Ancestry(Health.UNSEEN, order, own)
        health = Health.WHOLE
        for at, fault in self._faults:
            if start.order <= at <= last and fault > health:
                health = fault
        lineage = None if unit.digest is None else (total - start.total) & _DIGEST_MASK
        return Ancestry(health, order - start.order, own, lineage)

    def _begin(self, order: int, left: float) -> _Start:
        start = _Start(order, self._total, left, order if left == 0 else math.inf)
        self._starts.append(start)
        # Pictures may never come to clear the list, as when the stream cannot be decoded.
        del self._starts[: -4 * REORDERED_UNITS]
        return start

    def _next_wave(self, order: int) -> None:
        wave = self._wave
        if wave and order - wave.order >= _SHORTEST_WAVE_UNITS:
            wave.ready = order
        elif wave in self._starts:
            self._starts.remove(wave)
        self._wave = self._begin(order, math.inf)

    def _start_of(self, order: int) -> _Start | None:
        for index in reversed(range(len(self._starts))):
            start = self._starts[index]
            # The decoder may have dropped the picture that we wait for.
            start.shown |= order == start.ready or order > start.ready + REORDERED_UNITS
            if start.shown and order >= start.ready:
                if index:
                    self._forget_before(index)
                return start
        return None

    def _forget_before(self, index: int) -> None:
        del self._starts[:index]
        while self._faults and self._faults[0][0] < self._starts[0].order:
            self._faults.popleft()


class OwnDrops:
    """Tells which pictures may have suffered from input that this machine dropped itself."""

    def __init__(self) -> None:
        self._since: float = math.inf

    @property
    def recent(self) -> bool:
        """Whether the pictures that the latest drop hit may be still to come."""
        return self._since < REORDERED_UNITS

    def note(self) -> None:
        """This machine has just dropped input."""
        self._since = 0

    def reach(self, picture: Picture) -> bool:
        """For each picture in turn: whether a drop may lie in its ancestry.

        The news of a drop comes early, with a picture that the decoder had held back.
        """
        self._since = 0 if picture.overloaded else self._since + 1
        return self._since - picture.ancestry.age < REORDERED_UNITS
