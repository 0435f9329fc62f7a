"""Which frame of the reference a picture is: a state machine without I/O or clock.

While the position is known, following.py goes on from it. Here the headend's search by digest finds
a position, and the lock says how far it can be trusted.
"""

from __future__ import annotations

import math

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.media.timeline import DARK_S, LOST_TIME_S
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Condition, Reception
from rrvq_common.results.settlement import LONGEST_DELAY_S, LONGEST_LEAD_S
from rrvq_receiver.alignment.following import LONGEST_GAP_FRAMES, SEARCH_FRAMES, Follower, early_s
from rrvq_receiver.alignment.matches import Basis, Lock, Match, Miss, Outlook
from rrvq_receiver.alignment.questions import Asking, Guess, Locate, Location, Sighting
from rrvq_receiver.alignment.reference_window import ReferenceWindow

# A search costs a round trip, so after one has failed the next waits for so many frames.
ASK_EVERY_FRAMES = 15
# Where the delay is known, a guess holds once the headend has gone this long without a pause.
_STEADY_S = 3
# A live headend may have lost one picture or two on its own feed.
_MISSES_TO_DISOWN = 3
# Other timestamps than the known ones are believed once no better match has shown for this long.
# At first it takes less, if they are too far off for another lap that the headend could still have.
CONFIRM_S, CONFIRM_FAR_S, _LONGEST_LAP_S = 15, 1, 120


class Matcher:
    """Gives each frame of the reference to at most one picture, in order.

    `known_offset` is how far the home's timestamps were from the headend's when it was last
    locked, and 0 is presumed before that. A `cautious` matcher is sure at once only at that
    distance: in a loop, an equal picture at another one may be of another lap, and the channel's
    condition there would be the wrong one.
    """

    def __init__(
        self, *, live: bool, cautious: bool = False, known_offset: int | None = None
    ) -> None:
        self.lock = Lock.SEARCHING
        self.known_offset = known_offset
        self._live = live
        self._cautious = cautious
        self._ambiguous_s = 0.0
        self._window: ReferenceWindow | None = None
        self._follower = Follower()
        self._not_before: int | None = None
        self._unasked = ASK_EVERY_FRAMES
        self._misses = 0
        self._steady_from = 0

    def release(self, lock: Lock = Lock.SEARCHING) -> None:
        """Give the position up."""
        self._not_before, self.lock, self._window = self._unaccounted, lock, None

    def doubt_the_start(self) -> None:
        """The channel may have paused before the headend's first frame, so no guess spans that."""
        self._steady_from = 1

    @property
    def _unaccounted(self) -> int | None:
        """The first frame after those that a firm lock has accounted for."""
        return self._window.first if self._window and self.lock.holds else self._not_before

    def match(self, sighting: Sighting) -> Asking[Match | Miss]:
        if self.lock is Lock.GUESSED:
            self.release()
            self._unasked = ASK_EVERY_FRAMES
        self._unasked += 1
        if self._cautious and not self._steady_from:
            # A home that has had pictures can wait for the record, which reaches further back.
            self.doubt_the_start()
        if self.lock is Lock.AMBIGUOUS:
            self._ambiguous_s += sighting.picture.duration / CLOCK_HZ
        if (window := self._window) is None:
            return (yield from self._search(sighting))
        found = yield from self._follower.follow(window, sighting)
        if found is Miss.LATE and self._cautious and self.lock is Lock.AMBIGUOUS:
            found = Miss.NO_REFERENCE
        if self.lock is Lock.PRESUMED and isinstance(found, tuple):
            self.lock = self._tested(*found, sighting)
        if self._wants_search(found, sighting):
            basis = found[1] if isinstance(found, tuple) else None
            founded = basis is Basis.DIGEST or (basis is Basis.TIMESTAMP and self.lock.holds)
            patient = not founded or self.lock is Lock.AMBIGUOUS
            where: Location = yield self._locate(sighting, patient=patient)
            if match := (yield from self._jump(where, sighting, only_if_sure=founded)):
                return match
        if found is Miss.NO_REFERENCE:
            self.release()
        return found if isinstance(found, Miss) else self._advance(window, *found, sighting)

    def look_ahead(self, *, delay_known: bool) -> Asking[Outlook]:
        """While no picture comes. Without a position, it tries to guess one from the time."""
        if self.lock is Lock.AMBIGUOUS and self._live:
            self.release()
        self._unasked += 1
        # A home whose pictures the headend never had may be further behind than the headend knows.
        guessable = self._window is None and self._live and self.lock is not Lock.FOREIGN
        if guessable and self._unasked >= ASK_EVERY_FRAMES:
            self._unasked = 0
            yield from self._guess(_STEADY_S if delay_known else LONGEST_DELAY_S)
        if (window := self._window) is None:
            return Outlook()
        guessed = self.lock is Lock.GUESSED
        ahead_s = LONGEST_LEAD_S if guessed and not delay_known else DARK_S
        paused = False
        due = last = yield from window.get(window.first)
        if due is not None:
            count = round(ahead_s * CLOCK_HZ / due.duration)
            last = yield from window.get(due.frame + count)
            paused = any(frame.pause_s >= DARK_S / 2 for frame in window.at_hand(count + 1))
        if guessed and (paused or last is None):
            self.release()
            return Outlook()
        if last is None and not window.absent and due is None:
            self.release()
        return Outlook(due, paused or (last is None and window.absent))

    def peek(self, frame: int) -> Asking[Announced | None]:
        """A frame that is due or soon will be. The position stays as it is."""
        if self._window is None or not 0 <= frame - self._window.first <= SEARCH_FRAMES:
            return None
        return (yield from self._window.get(frame))

    def give_up(self) -> Announced:
        """The time of the frame that is due has passed without its picture."""
        assert self._window is not None
        return self._follower.give_up(self._window)

    def _search(self, sighting: Sighting) -> Asking[Match | Miss]:
        intra = sighting.picture.kind == "I"
        if self._unasked < ASK_EVERY_FRAMES and not intra:
            return Miss.NO_REFERENCE
        where: Location = yield self._locate(sighting, patient=True)
        if match := (yield from self._jump(where, sighting, only_if_sure=False)):
            return match
        if where.conclusive and sighting.home is Reception.WHOLE:
            self._misses += 1
            if self._misses >= (_MISSES_TO_DISOWN if self._live else 1):
                self.lock = Lock.FOREIGN
        return Miss.NO_REFERENCE

    def _tested(self, frame: Announced, basis: Basis, sighting: Sighting) -> Lock:
        """What becomes of a presumed lock with this match."""
        if not self._follower.on_time(frame, sighting.picture.pts):
            return Lock.AMBIGUOUS
        if basis is Basis.DIGEST:
            changed = frame.condition.sound and sighting.digest not in self._follower.recent
            return Lock.LOCKED if changed else Lock.PRESUMED
        explained = sighting.home is not Reception.WHOLE or not frame.condition.sound
        # The still is over, and has not shown whether the home was in step.
        recent = self._follower.recent
        missed = len(recent) > 1 and recent[-2] == recent[-1] != frame.digest
        return Lock.PRESUMED if explained and not missed else Lock.AMBIGUOUS

    def _locate(self, sighting: Sighting, *, patient: bool) -> Locate:
        self._unasked = 0
        pts = sighting.picture.pts
        return Locate(
            sighting,
            None if pts is None else pts - (self.known_offset or 0),
            self._unaccounted,
            patient,
        )

    def _wants_search(self, found: tuple[Announced, Basis] | Miss, sighting: Sighting) -> bool:
        """Whether the headend may know better than the window does."""
        picture = sighting.picture
        if isinstance(found, Miss):
            return found is Miss.NO_REFERENCE
        # A picture without a bitstream is intra by name only.
        intra = picture.kind == "I" and has_slices(picture)
        if picture.shows_loss or (self._unasked < ASK_EVERY_FRAMES and not intra):
            return False
        frame, basis = found
        novel = sighting.digest not in self._follower.recent
        if self.lock is Lock.AMBIGUOUS:
            promising = novel or self._ambiguous_s < CONFIRM_S
            rested = self._unasked >= ASK_EVERY_FRAMES * (1 if promising else 4)
            return basis is not Basis.DIGEST or rested
        if basis is Basis.TIMESTAMP:
            # Nothing explains why it differs, unless it is another frame.
            return novel and sighting.home is Reception.WHOLE and frame.condition is Condition.WHOLE
        return basis is not Basis.DIGEST

    def _jump(
        self, where: Location, sighting: Sighting, *, only_if_sure: bool
    ) -> Asking[Match | None]:
        """Go to the frame that the headend has found."""
        if where.frame is None:
            return None
        window, pts = self._window, sighting.picture.pts
        if window is None or not 0 <= where.frame - window.first <= LONGEST_GAP_FRAMES:
            window = ReferenceWindow(where.frame)
        if (frame := (yield from window.get(where.frame))) is None:
            return None
        goes_on = window is self._window and self._follower.on_time(frame, pts)
        ahead_s = (
            math.inf
            if pts is None
            else ticks_between(pts, frame.pts + (self.known_offset or 0)) / CLOCK_HZ
        )
        as_known = ahead_s == 0
        if self._cautious and not as_known and where.frame < (self._unaccounted or 0):
            # The home has shown that frame already, so this is the next lap of a loop.
            return None
        far = self.known_offset is None and abs(ahead_s) > _LONGEST_LAP_S
        # A splice may lie between the home and the first frame of a headend that has just begun.
        far &= frame.frame * frame.duration > LONGEST_DELAY_S * CLOCK_HZ
        needed_s: float = CONFIRM_FAR_S if far else CONFIRM_S
        if 0 < ahead_s <= _LONGEST_LAP_S:
            # The headend may lack the home's own lap, so the home has to get to this one first.
            needed_s += ahead_s
        confirmed = goes_on and (self.lock is Lock.LOCKED or self._ambiguous_s >= needed_s)
        sure = not where.ambiguous and (as_known or confirmed or not self._cautious)
        if only_if_sure and not sure:
            return None
        # Frames are missing only between two matches that are both sure.
        anew = window is not self._window or not (goes_on or (sure and self.lock is Lock.LOCKED))
        if anew:
            self._not_before = self._unaccounted
            while window.first < frame.frame:
                window.pop()
            self._window, self._ambiguous_s = window, 0
            self._follower.begin_anew()
        if anew or sure:
            self.lock = Lock.LOCKED if sure else Lock.AMBIGUOUS
        # An encoder that starts again may give an equal picture an earlier one's timestamp.
        untried = self.known_offset is None or (
            anew and abs(early_s(frame, sighting)) > LOST_TIME_S
        )
        if self._cautious and sure and as_known and untried:
            self.lock = Lock.PRESUMED
        self._misses, self._unasked = 0, ASK_EVERY_FRAMES * sure
        basis = Basis.DIGEST if frame.digest == sighting.digest else Basis.RECOGNISED
        return self._advance(window, frame, basis, sighting)._replace(anew=anew)

    def _guess(self, back_s: float) -> Asking[None]:
        """A home of unknown delay may be showing any moment of a long stretch of the channel.

        So the guess stands only if the channel has had no pause in all of it.
        """
        if (frames := (yield Guess(back_s))) is None or frames[0] < self._steady_from:
            return
        since, now, last = frames
        window = ReferenceWindow(since)
        if (frame := (yield from window.get(max(now, last)))) is None:
            return
        for each in window.at_hand(LONGEST_GAP_FRAMES):
            if each.pause_s >= DARK_S / 2:
                self._steady_from = each.frame + 1
        if since >= self._steady_from and now * frame.duration >= _STEADY_S * CLOCK_HZ:
            for _ in range(now - since):
                window.pop()
            self.lock, self._window = Lock.GUESSED, window

    def _advance(
        self, window: ReferenceWindow, frame: Announced, basis: Basis, sighting: Sighting
    ) -> Match:
        follower = self._follower
        corrected = self.lock is Lock.AMBIGUOUS and not follower.on_time(
            frame, sighting.picture.pts
        )
        match = follower.advance(window, frame, basis, sighting)
        if self.lock is Lock.LOCKED and follower.sound_offset is not None:
            self.known_offset = follower.sound_offset
        return match._replace(skipped=()) if corrected else match
