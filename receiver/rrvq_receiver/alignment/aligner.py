"""Gives every frame of the reference the picture that was on screen in its time."""

from __future__ import annotations

from collections.abc import Iterator

from rrvq_common.media.picture import Picture, black_picture
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.digest import digest
from rrvq_receiver.alignment.joining import ASK_EVERY_FRAMES, Joiner, is_damaged_key
from rrvq_receiver.alignment.pairing import Miss, Pairing
from rrvq_receiver.alignment.partial_match import has_contrast
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import FrameMatch, Slot

# For this long, pictures before the first clean one are put down to joining in mid-stream.
JOIN_FRAMES = 300
LONGEST_BLIND_GAP_S = 10
# An intra picture cannot have been damaged if no loss shows in it or in this many before it.
CLEAN_FRAMES = 8
# The decoder's delay lets this many right pictures follow the news of an overload.
OVERLOAD_FRAMES = 32
# After a pause at the headend, a home may take this many frames to find the stream again.
RESTART_FRAMES = 50


class Aligner:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._joiner = Joiner(link)
        self._pairing: Pairing | None = None
        self._epoch = link.epoch
        self._held: Picture | None = None
        self._held_digest: int | None = None
        self._source_digest: int | None = None
        self._next_pts: int | None = None
        self._skipped = 0
        self._since_loss = CLEAN_FRAMES
        self._silent_s = 0.0
        self._paused_s = 0.0
        self._since_pause = RESTART_FRAMES
        self._starved = 0
        self._overloaded = False
        self._since_overload = 0
        self._proven = False
        self._loss_unhealed = False

    @property
    def at_edge(self) -> bool:
        """Whether the receiver is as far on as a live headend lets it be, or is not paired."""
        return self._pairing is None or self._pairing.window.at_edge

    def place(self, picture: Picture, *, near_loss: bool) -> Iterator[Slot]:
        """The slots up to this picture's own: none for a picture that has no turn on screen."""
        self._follow_link()
        self._since_loss = 0 if picture.shows_loss else self._since_loss + 1
        self._loss_unhealed |= near_loss
        self._since_overload += 1
        self._note(overloaded=picture.overloaded)
        if self._silent_s:
            self._next_pts = None
        own = digest(picture.planes) if self._link.scheme else 0
        found = self._find(picture, own)
        if found is Miss.LATE:
            return
        if isinstance(found, Announced) and self._pairing is not None:
            yield from self._up_to(self._pairing, found, picture, own)
        elif self._still_joining(picture):
            return
        else:
            yield from self._without_reference(picture, near_loss=near_loss)
        self._held, self._held_digest, self._silent_s, self._skipped = picture, own, 0, 0
        self._paused_s, self._starved = 0, 0
        start = self._next_pts if picture.pts is None else picture.pts
        self._next_pts = None if start is None else start + picture.duration

    def hold(self, *, overloaded: bool) -> Slot:
        """The next slot while there is no signal: measured if the headend has a frame for it."""
        self._follow_link()
        self._note(overloaded=overloaded)
        if self._pairing is None and self._link.scheme:
            self._pairing = self._joiner.at_edge()
        due = self._due_in_silence()
        if self._held is None:
            self._held = black_picture(*((due.width, due.height) if due else (720, 576)))
        # A pause at the headend reaches every home.
        if self._pairing and due and self._paused_s >= due.pause_s:
            self._paused_s = 0
            slot = self._slot(self._held, self._pairing.advance(), None, silent=True)
        else:
            ours = self._overloaded
            slot = Slot(self._held, FrameMatch(None, fresh=False, silent=not ours, doubtful=ours))
            self._paused_s += slot.duration_s
        self._silent_s += slot.duration_s
        return slot

    def _due_in_silence(self) -> Announced | None:
        """A headend that is silent too is not waited for, but our place in its stream is kept."""
        if self._pairing is None:
            return None
        window, due = self._pairing.window, None
        if self._starved % ASK_EVERY_FRAMES == 0:
            due = window.get(window.first, wait=not self._starved)
        self._starved = 0 if due else self._starved + 1
        if due is None and window.exhausted:
            self._pairing, self._starved = None, 0
        return due

    def _note(self, *, overloaded: bool) -> None:
        if overloaded:
            self._overloaded, self._since_overload = True, 0

    def _heal(self, picture: Picture) -> None:
        """Whatever this receiver dropped itself is gone with a right intra picture."""
        self._overloaded &= not picture.key or self._since_overload < OVERLOAD_FRAMES

    def _follow_link(self) -> None:
        self._link.poll()
        if self._link.scheme is None or self._epoch != self._link.epoch:
            self._pairing, self._epoch = None, self._link.epoch

    def _find(self, picture: Picture, own: int) -> Announced | Miss:
        if self._link.scheme is None:
            return Miss.NO_REFERENCE
        clean = picture.kind == "I" and picture.key and self._since_loss >= CLEAN_FRAMES
        former = self._pairing
        if former is not None:
            found = former.find(own, picture.pts, lossy=picture.shows_loss)
            if found is Miss.UNANNOUNCED or (isinstance(found, Announced) and found.digest == own):
                return found
            if not (self._proven or self._loss_unhealed):
                former = None
            elif isinstance(found, Announced):
                # After a silence the stream may come back anywhere.
                placed = not self._silent_s or former.on_time(found, picture.pts)
                if placed and (found.doubtful or not clean):
                    return found
            elif found is Miss.LATE and not clean:
                return found
        self._pairing = self._joiner.join(picture, own, former, clean=clean)
        if self._pairing is None:
            return Miss.NO_REFERENCE
        self._proven &= self._pairing is former
        return self._pairing.find(own, picture.pts, lossy=False)

    def _still_joining(self, picture: Picture) -> bool:
        """Nothing is counted before the first key picture, at the start or after an outage."""
        if self._held is not None and not self._silent_s:
            return False
        self._skipped += 1
        opens = is_damaged_key(picture) or (picture.key and not picture.shows_loss)
        return self._skipped <= JOIN_FRAMES and not opens

    def _up_to(
        self, pairing: Pairing, due: Announced, picture: Picture, own: int
    ) -> Iterator[Slot]:
        while (announced := pairing.advance()) is not due:
            if self._held is not None:
                yield self._slot(self._held, announced, None, silent=self._silent_s > 0)
        if due.digest == own:
            self._heal(picture)
            self._loss_unhealed &= not picture.key
            self._proven = self._proven or has_contrast(picture.luma, picture.bit_depth)
        yield self._slot(picture, due, own, silent=False)

    def _slot(self, picture: Picture, due: Announced, own: int | None, *, silent: bool) -> Slot:
        """`own` is the digest of a fresh picture."""
        differs = due.digest != (self._held_digest if own is None else own)
        excused = due.doubtful or self._overloaded or self._link.scheme is None
        self._since_pause = 0 if due.pause_s else self._since_pause + 1
        excused |= silent and self._since_pause < RESTART_FRAMES
        doubtful = excused and (differs or own is None)
        silent &= not self._overloaded
        moved, self._source_digest = due.digest != self._source_digest, due.digest
        fresh = own is not None
        return Slot(
            picture, FrameMatch(due, fresh, differs and not doubtful, moved, silent, doubtful)
        )

    def _without_reference(self, picture: Picture, *, near_loss: bool) -> Iterator[Slot]:
        # With no sign of a loss, a gap in the timestamps is a variable frame rate.
        doubtful = self._overloaded or not near_loss
        if self._held is not None and self._next_pts is not None and picture.pts is not None:
            gap = ticks_between(self._next_pts, picture.pts)
            if gap < LONGEST_BLIND_GAP_S * CLOCK_HZ:
                for _ in range(round(gap / self._held.duration)):
                    yield Slot(self._held, FrameMatch(None, fresh=False, doubtful=doubtful))
        if not picture.shows_loss:
            self._heal(picture)
        yield Slot(picture, FrameMatch(None, fresh=True, doubtful=self._overloaded))
