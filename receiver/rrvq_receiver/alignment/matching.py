"""Which frame of the reference a picture is: a state machine without I/O or clock.

An equal digest decides. Timestamps match the other pictures, for as long as they keep being right,
and the headend's search by digest those that timestamps cannot.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.media.timeline import DARK_S, LONGEST_GAP_S
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Condition, Reception
from rrvq_common.results.settlement import LONGEST_DELAY_S, LONGEST_LEAD_S
from rrvq_receiver.alignment.questions import Asking, Guess, Locate, Location, Sighting
from rrvq_receiver.alignment.reference_window import ReferenceWindow

SEARCH_FRAMES = 128
NEAR_FRAMES = 16
LONGEST_GAP_FRAMES = 20_000
# A search costs a round trip, so after one has failed the next waits for so many frames.
ASK_EVERY_FRAMES = 15
# One jump of the timestamps leaves them trusted; two in close succession do not.
TRUST_DECAY = 0.9
TRUST_NEEDED = 0.85
# A picture that is out of order is no further than this from its turn.
_DISORDER_S = 2
# Two frames that are more frame times apart than this have a hole between them.
_WIDEST_STEP = 3
# Where the delay is known, a guess holds once the headend has gone this long without a pause.
_STEADY_S = 3
# A live headend may have lost one picture or two on its own feed.
_MISSES_TO_DISOWN = 3
# Other timestamps than the known ones are believed once no better match has shown for this long.
# At first it takes less, if they are too far off for another lap that the headend could still have.
CONFIRM_S, CONFIRM_FAR_S, _LONGEST_LAP_S = 15, 1, 120


class Lock(Enum):
    """How sure the receiver is of its position in the reference."""

    SEARCHING = auto()
    # Searching too, after whole pictures that the headend does not have.
    FOREIGN = auto()
    # Without any picture: the frames that the headend has at the same time.
    GUESSED = auto()
    # At one of several equal pictures, so a jump is a correction and no loss.
    AMBIGUOUS = auto()
    # At an equal picture with the same timestamp. A still would be that under other timestamps too,
    # so it is certain only once the picture has changed in step.
    PRESUMED = auto()
    LOCKED = auto()

    @property
    def holds(self) -> bool:
        return self in (Lock.PRESUMED, Lock.LOCKED)


class Basis(Enum):
    """What a match rests on."""

    DIGEST = auto()
    # The headend has recognised the coded picture, or some of the picture's blocks.
    RECOGNISED = auto()
    TIMESTAMP = auto()
    # It was the next frame, and there is no timestamp to go by.
    ORDER = auto()
    # It was the next frame, though its timestamp says otherwise.
    NOTHING = auto()


class Match(NamedTuple):
    """A picture's frame, and the frames before it that no picture came for.

    `anew` says that it does not go on from the match before.
    """

    announced: Announced
    basis: Basis
    skipped: Sequence[Announced] = ()
    anew: bool = False


class Miss(Enum):
    """Why a picture has no frame."""

    LATE = auto()  # Its turn on screen has passed.
    UNANNOUNCED = auto()  # The headend's own input lacked it.
    NO_REFERENCE = auto()


class Outlook(NamedTuple):
    """What the reference has in store for a home that gets nothing.

    `absent` says that the headend's own input ends at or soon after the frame that is `due`.
    """

    due: Announced | None = None
    absent: bool = False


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
        self._not_before: int | None = None
        self._offset: int | None = None
        self._trust = 1.0
        self._recent: deque[int] = deque(maxlen=SEARCH_FRAMES)
        self._given_up: deque[Announced] = deque(maxlen=LONGEST_GAP_FRAMES)
        self._unasked = ASK_EVERY_FRAMES
        self._misses = 0
        self._unannounced_s = 0.0
        self._unannounced: deque[int | None] = deque(maxlen=LONGEST_GAP_FRAMES)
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
        if self.lock is Lock.AMBIGUOUS:
            self._ambiguous_s += sighting.picture.duration / CLOCK_HZ
        if (window := self._window) is None:
            return (yield from self._search(sighting))
        found = yield from self._follow(window, sighting)
        if found is Miss.UNANNOUNCED:
            self._unannounced.append(sighting.picture.pts)
            self._unannounced_s += sighting.picture.duration / CLOCK_HZ
            # No more pictures can be lacking than fit into the headend's pauses.
            lacking_s = sum(frame.pause_s for frame in window.at_hand(NEAR_FRAMES))
            found = Miss.NO_REFERENCE if self._unannounced_s > lacking_s + DARK_S else found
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

    def give_up(self) -> Announced:
        """The time of the frame that is due has passed without its picture."""
        assert self._window is not None
        self._given_up.append(frame := self._pop(self._window))
        return frame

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
        if not self._on_time(frame, sighting.picture.pts):
            return Lock.AMBIGUOUS
        if basis is Basis.DIGEST:
            changed = frame.condition.sound and sighting.digest not in self._recent
            return Lock.LOCKED if changed else Lock.PRESUMED
        explained = sighting.home is not Reception.WHOLE or not frame.condition.sound
        return Lock.PRESUMED if explained else Lock.AMBIGUOUS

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
        novel = sighting.digest not in self._recent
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
        goes_on = window is self._window and self._on_time(frame, pts)
        off_s = (
            math.inf
            if pts is None
            else abs(ticks_between(frame.pts + (self.known_offset or 0), pts)) / CLOCK_HZ
        )
        as_known = off_s == 0
        if self._cautious and not as_known and where.frame < (self._unaccounted or 0):
            # The home has shown that frame already, so this is the next lap of a loop.
            return None
        far = self.known_offset is None and off_s > _LONGEST_LAP_S
        needed_s = CONFIRM_FAR_S if far else CONFIRM_S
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
            self._window, self._offset, self._trust, self._ambiguous_s = window, None, 1.0, 0
        if anew or sure:
            self.lock = Lock.LOCKED if sure else Lock.AMBIGUOUS
        if self._cautious and sure and as_known and self.known_offset is None:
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

    def _follow(
        self, window: ReferenceWindow, sighting: Sighting
    ) -> Asking[tuple[Announced, Basis] | Miss]:
        digest, pts, lossy = sighting.digest, sighting.picture.pts, sighting.picture.shows_loss
        if self._given_up and self._is_late(window, pts):
            return Miss.LATE
        if (expected := (yield from window.get(window.first))) is None:
            return Miss.NO_REFERENCE
        # A picture that was seen before may be a still, a loop or a concealment: it proves little.
        if digest == expected.digest and self._on_time(expected, pts):
            return expected, Basis.DIGEST
        novel = digest not in self._recent
        telling = novel and (not lossy or digest == expected.digest)
        if telling and (near := self._by_digest(window, digest, pts)):
            return near, Basis.DIGEST
        trusted = self._trust >= TRUST_NEEDED and self._lead(expected, pts) is not None
        timed = (yield from self._by_time(window, pts)) if trusted else None
        if isinstance(timed, Announced) and timed.digest == digest:
            return timed, Basis.DIGEST
        if digest == expected.digest and timed is not Miss.UNANNOUNCED:
            return expected, Basis.DIGEST
        if novel and not (lossy and isinstance(timed, Announced)):
            yield from window.get(expected.frame + NEAR_FRAMES)
            if near := self._by_digest(window, digest, pts):
                return near, Basis.DIGEST
        if timed is not None:
            return timed if isinstance(timed, Miss) else (timed, Basis.TIMESTAMP)
        if trusted and expected.pause_s:
            return Miss.UNANNOUNCED
        return expected, Basis.NOTHING if trusted else Basis.ORDER

    def _is_late(self, window: ReferenceWindow, pts: int | None) -> bool:
        """A decoder holds pictures back over an outage, and a line may deliver them late."""
        return (
            pts is not None
            and self._offset is not None
            and any(self._on_time(frame, pts) for frame in self._given_up)
            and not any(self._on_time(frame, pts) for frame in window.at_hand(SEARCH_FRAMES))
        )

    def _by_digest(self, window: ReferenceWindow, digest: int, pts: int | None) -> Announced | None:
        """An equal frame at another time is believed only where the reference is sound.

        Otherwise the picture may be one that the headend lacks, and the frame a repeat of it.
        """
        frames = list(window.at_hand(SEARCH_FRAMES))
        equal = [frame for frame in frames if frame.digest == digest]
        if not equal or (on_time := [frame for frame in equal if self._on_time(frame, pts)]):
            return on_time[0] if equal else None
        between = frames[: equal[0].frame - window.first + 1]
        sound = all(frame.condition.sound and not frame.pause_s for frame in between)
        return equal[0] if sound or self._trust < TRUST_NEEDED else None

    def _by_time(self, window: ReferenceWindow, pts: int | None) -> Asking[Announced | Miss | None]:
        """None if the timestamp is far off, and no splice in the reference explains that."""
        index = window.first
        before: tuple[int, Announced] | None = None
        # No home is so far ahead of a live headend that more would be worth waiting for.
        near = LONGEST_LEAD_S * CLOCK_HZ
        while frame := (yield from window.get(index, patient=before is None or before[0] < near)):
            lead = self._lead(frame, pts) or 0
            if 2 * abs(lead) < frame.duration:
                return frame
            hole = frame.pause_s or not frame.condition.sound
            if hole and -(frame.pause_s + _DISORDER_S) * CLOCK_HZ < lead < 0:
                return Miss.UNANNOUNCED
            if -_DISORDER_S * CLOCK_HZ < lead < 0:
                if before is None:
                    return Miss.LATE
                if before[0] - lead > _WIDEST_STEP * frame.duration:
                    return Miss.UNANNOUNCED
                return frame if -lead < before[0] else before[1]
            if 0 < lead < LONGEST_GAP_S * CLOCK_HZ:
                before = lead, frame
            elif index - window.first >= NEAR_FRAMES:
                return None
            index += 1
        return Miss.NO_REFERENCE if before else None

    def _lead(self, frame: Announced, pts: int | None) -> int | None:
        """How many ticks later than this frame the timestamp is."""
        if pts is None or self._offset is None:
            return None
        return ticks_between(frame.pts + self._offset, pts)

    def _on_time(self, frame: Announced, pts: int | None) -> bool:
        lead = self._lead(frame, pts)
        return lead is None or 2 * abs(lead) < frame.duration

    def _advance(
        self, window: ReferenceWindow, frame: Announced, basis: Basis, sighting: Sighting
    ) -> Match:
        pts = sighting.picture.pts
        on_time = self._on_time(frame, pts)
        novel = sighting.digest not in self._recent
        skipped = [self._pop(window) for _ in range(frame.frame - window.first)]
        self._pop(window)
        # The headend's decoder may hold a picture over a loss, and give it out after later ones.
        shown = self._unannounced
        skipped = [each for each in skipped if not any(self._lead(each, at) == 0 for at in shown)]
        if basis is Basis.DIGEST:
            shown.clear()
        if basis in (Basis.DIGEST, Basis.RECOGNISED):
            self._trust = TRUST_DECAY * self._trust + (1 - TRUST_DECAY) * on_time
            # Next to a loss, the headend may have had to guess its timestamp.
            sound = frame.condition.sound
            # In a still, one picture that is out of order looks like a jump of the timestamps.
            telling = sound and (novel or on_time or self._trust < TRUST_NEEDED)
            if pts is not None and (telling or self._offset is None):
                self._offset = pts - frame.pts
                if self.lock is Lock.LOCKED and sound:
                    self.known_offset = self._offset
        if self.lock is Lock.AMBIGUOUS and not on_time:
            skipped = []
        self._given_up.clear()
        self._unannounced_s = 0
        return Match(frame, basis, skipped)

    def _pop(self, window: ReferenceWindow) -> Announced:
        frame = window.pop()
        self._recent.append(frame.digest)
        return frame
