"""Lets the decoder of a light receiver rest while its coded pictures are the headend's."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from rrvq_common.decode.backlog import RUN_UP_FRAMES
from rrvq_common.media.picture import CodedPicture, Health, Picture, Voucher
from rrvq_common.media.synopsis import Synopsis
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Comparison
from rrvq_receiver.alignment.comparing import AGREED_FRAMES
from rrvq_receiver.frames import Slot

# A stream whose pictures are right for this long, but never its trails, has other bits.
_OTHER_BITS_FRAMES = 250
log = logging.getLogger(__name__)

# A frame of the reference by its number, for a picture that arrived at that moment if live.
Peek = Callable[[int, float | None], Announced | None]


class Vouching:
    """The decoder's witness. It is told how each picture has compared, and can `peek` ahead."""

    def __init__(self, peek: Peek) -> None:
        self._peek = peek
        self._agreed = self._untrailed = 0
        self._confirmed: CodedPicture | None = None
        self._next: int | None = None
        self._moment_s: float | None = None
        self._told: set[str] = set()

    def note(self, picture: Picture, same: Announced | None) -> None:
        """Take each picture in turn, with the frame that it is identical with, if any."""
        self._confirmed = None
        if picture.arrival_s is not None:
            self._moment_s = picture.arrival_s + picture.duration / CLOCK_HZ
        if same is None:
            self._agreed, self._untrailed, self._next = 0, 0, None
            return
        if picture.undecoded:
            return
        self._agreed, self._next = self._agreed + 1, same.frame + 1
        if picture.trail is None:
            self.give_up("it is not H.264, HEVC or MPEG-2")
        elif not same.synopsis:
            self.give_up("the headend is too old, or does not have this channel as such a stream")
        elif picture.trail != Synopsis.from_bytes(same.synopsis).trail:
            self._untrailed += 1
            if self._untrailed == _OTHER_BITS_FRAMES:
                self.give_up("its pictures are the headend's, but its coded pictures are not")
        else:
            self._untrailed = 0
            whole = picture.ancestry.health <= Health.SUSPECT and same.condition.sound
            self._confirmed = picture.coded if whole and self._agreed >= AGREED_FRAMES else None

    def confirms(self, coded: CodedPicture) -> bool:
        return coded is self._confirmed

    def vouch(self, trail: int) -> Voucher | None:
        frame = None if self._next is None else self._peek(self._next, self._moment_s)
        if frame and frame.synopsis and frame.condition.sound:
            synopsis = Synopsis.from_bytes(frame.synopsis)
            if synopsis.trail == trail:
                self._next = frame.frame + 1
                return Voucher(frame.digest, (frame.height, frame.width), synopsis)
        self._agreed, self._confirmed, self._next = 0, None, None
        return None

    def give_up(self, reason: str) -> None:
        if reason not in self._told:
            self._told.add(reason)
            tell_of_decoding(reason)


def tell_of_decoding(reason: str) -> None:
    log.warning("decoding all of this stream despite --light: %s", reason)


def with_run_up(slots: Iterable[Slot]) -> Iterator[Slot]:
    """The same slots. Only intact pictures stay undecoded, and not the last before any other slot.

    So the stages that follow see how the pictures moved before a difference, as they always do.
    """
    held: deque[Slot] = deque()
    for slot in slots:
        if slot.picture.undecoded and slot.fresh and slot.match.picture is Comparison.IDENTICAL:
            held.append(slot)
            if len(held) > RUN_UP_FRAMES:
                yield held.popleft()
            continue
        while held:
            yield _decoded(held.popleft())
        yield _decoded(slot)
    yield from held


def _decoded(slot: Slot) -> Slot:
    return slot._replace(picture=slot.picture.decoded()) if slot.picture.undecoded else slot
