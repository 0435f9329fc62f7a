"""Puts pictures back in the order of their timestamps, which decoders upset after a loss."""

from __future__ import annotations

from collections.abc import Iterator

from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between

DEPTH = 4
# Without a recent loss the decoder's order is right, whatever the timestamps say.
LOSS_MEMORY_FRAMES = 32


class Ordering:
    """A short queue that holds a picture back only when its timestamp does not follow."""

    def __init__(self) -> None:
        self._held: list[Picture] = []
        self._last: Picture | None = None
        self._since_loss = LOSS_MEMORY_FRAMES

    @property
    def near_loss(self) -> bool:
        """Whether a loss showed lately, or shows in a picture that is still held."""
        return self._since_loss < LOSS_MEMORY_FRAMES

    def push(self, picture: Picture) -> Iterator[Picture]:
        self._since_loss = 0 if picture.shows_loss else self._since_loss + 1
        self._held.append(picture)
        while self._held and (len(self._held) > DEPTH or self._follows(self._held[0])):
            yield from self._release()

    def flush(self) -> Iterator[Picture]:
        while self._held:
            yield from self._release()

    def _follows(self, picture: Picture) -> bool:
        if self._last is None or self._last.pts is None or picture.pts is None:
            return self._last is None
        return 0 < ticks_between(self._last.pts, picture.pts) < 1.5 * self._last.duration

    def _release(self) -> Iterator[Picture]:
        chosen = head = self._held[0]
        if self.near_loss:
            if head.pts is not None:
                chosen = min(self._held, key=lambda picture: _lead(head, picture))
            elif any(map(self._follows, self._held)):
                # The next frame is here with its timestamp, so this one belongs later or nowhere.
                chosen = next(filter(self._follows, self._held))
        self._held.remove(chosen)
        self._last = chosen
        yield chosen


def _lead(head: Picture, picture: Picture) -> int:
    """Negative for a picture that belongs shortly before the head; a splice jumps further."""
    if head.pts is None or picture.pts is None:
        return 1
    ticks = ticks_between(head.pts, picture.pts)
    return ticks if ticks > -CLOCK_HZ // 2 else 1
