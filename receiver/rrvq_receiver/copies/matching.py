"""Which frame of the reference a copy's picture is. It has no I/O and no clock.

The copy's own clock proposes a frame. The signatures overrule it only if the pictures that follow
fit clearly better elsewhere, so damage, a still or a repeat never moves the position.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rrvq_common.media.timeline import DARK_S
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.signature import COARSE
from rrvq_receiver.alignment.following import LONGEST_GAP_FRAMES
from rrvq_receiver.alignment.matches import Basis, Lock, Match, Miss
from rrvq_receiver.alignment.matching import Matcher
from rrvq_receiver.alignment.questions import Asking
from rrvq_receiver.copies.calibration import Calibration
from rrvq_receiver.copies.comparing import CopyComparer
from rrvq_receiver.copies.noise import FROZEN_STEP, alarm_level
from rrvq_receiver.copies.preview import Run
from rrvq_receiver.copies.stillness import has_repeat, is_frozen, is_near_pause
from rrvq_receiver.copies.stretch import Pairing, Stretch
from rrvq_receiver.copies.surveying import (
    LEAST_PICTURES,
    Calibrated,
    Failure,
    Survey,
    calibrate,
    is_credible,
    pair,
    survey,
    telling_picture,
)

# A survey costs about a kilobyte, so after one has failed the next waits for so many pictures.
SEARCH_EVERY, RECOVER_EVERY, FOREIGN_EVERY = 15, 60, 60
# Another place or calibration is adopted if it leaves less than this share of the coarse MSE.
_ADOPTED_SHARE = 0.3
# Signatures wrap, so unrelated pictures have a coarse MSE of 170 to 340. Damage seldom has this.
_UNRELATED_MSE = 80
_NEXT, _FAR = np.array([-1, 1]), np.array([-12, -6, 6, 12])


class Absence(Enum):
    """A picture came while the channel had none."""

    PAUSE = auto()


class Placed(NamedTuple):
    """A picture's frame, with the run and the frames that it was chosen among."""

    match: Match
    pairing: Pairing


class CopyMatcher(Matcher):
    """Gives each frame to at most one picture, in order, by signatures.

    While no picture comes it behaves as any matcher does.
    """

    def __init__(self, seed: int, *, live: bool, calibration: Calibration | None = None) -> None:
        super().__init__(live=live)
        self.comparer = CopyComparer(seed)
        self.calibration = calibration
        self._seed = seed
        self._unsurveyed = FOREIGN_EVERY
        self._surveyed_mse = 0.0
        # Frames are lost only between two places that are both sure: to the frame for a slip, and
        # among all the reference for a leap.
        self._exact = self._unique = False
        self._anew = self._still_is_over = False
        self._leapt: list[Announced] = []
        # The coarse values of the picture that would be on screen in a freeze.
        self._held = np.zeros(COARSE)
        self._before: Run = ()
        self._latest: Run = ()

    def place(self, run: Run) -> Asking[Placed | Miss | Absence]:
        """For the run's first picture."""
        self._unsurveyed += 1
        self._before, self._latest = self._latest, run[:1]
        if self.lock is Lock.GUESSED:
            self.release()
            self._unsurveyed = FOREIGN_EVERY
        if self._window is None:
            yield from self._acquire(run)
        pairing = yield from self._pair(run)
        if pairing and self._has_slipped(pairing):
            pairing = yield from self._pair(run)
        if pairing and self._is_lost(pairing):
            yield from self._recover(pairing)
            pairing = yield from self._pair(run)
        if pairing is None or not isinstance(stretch := self._window, Stretch):
            return Miss.NO_REFERENCE
        if not pairing.reached[0]:
            return self._between_frames(stretch, pairing)
        frame = pairing.frames[pairing.columns[0]]
        if frame.frame < stretch.first or pairing.yields_its_frame():
            return Miss.LATE
        if not np.isfinite(pairing.own[0]):
            # The reference has changed its size, or the frame is from before it was signed.
            self.release()
            self._unsurveyed = FOREIGN_EVERY
            return Miss.NO_REFERENCE
        return Placed(self._take(stretch, pairing, frame), pairing)

    def stands_still(self, run: Run) -> bool:
        """Whether the run's first picture repeats the one before it, or the next repeats it."""
        return has_repeat([*self._before, *run[:2]], self.calibration, self._seed)

    def is_near_pause(self, pairing: Pairing) -> bool:
        return is_near_pause(pairing, absent=bool(self._window and self._window.absent))

    def _pair(self, run: Run) -> Asking[Pairing | None]:
        if isinstance(self._window, Stretch) and self.calibration:
            return (yield from pair(run, self._window, self.calibration, self._seed))
        return None

    def _acquire(self, run: Run) -> Asking[None]:
        rest = FOREIGN_EVERY if self.lock is Lock.FOREIGN else SEARCH_EVERY
        if self._unsurveyed < rest or (self._still_is_over and self._is_frozen(run)):
            return
        self._unsurveyed, self._still_is_over = 0, False
        near = None if self._live else self._not_before
        found = yield from survey(run, self._seed, near, self.calibration)
        if not isinstance(found, Survey):
            if found is Failure.FOREIGN and all(each.whole for each in run):
                self.lock = Lock.FOREIGN
            return
        pairing = found.pairing
        if self.lock is Lock.FOREIGN and pairing.own[0] > alarm_level(pairing.typical):
            # The run's first pictures are still the other channel's.
            self._unsurveyed = FOREIGN_EVERY - LEAST_PICTURES
        else:
            self._adopt(found)

    def _adopt(self, found: Survey) -> None:
        self._window, self._anew, self._exact = found.stretch, True, False
        self._unique = not found.ambiguous
        self.lock = Lock.LOCKED if self._unique else Lock.AMBIGUOUS
        self._recalibrate(found.found, found.pairing)

    def _recalibrate(self, found: Calibrated, pairing: Pairing) -> None:
        self.comparer.restart(found, pairing, keep=found.calibration == self.calibration)
        self.calibration = found.calibration

    def _has_slipped(self, pairing: Pairing) -> bool:
        stretch, level = self._window, self.comparer.level(pairing)
        assert isinstance(stretch, Stretch)
        if pairing.own[0] <= 2 * level or not (slip := pairing.slip(level, alarm_level(level))):
            return False
        column = int(pairing.columns[0])
        stretch.at -= pairing.times[min(column + slip, len(pairing.times) - 1)]
        stretch.at += pairing.times[column]
        if not self._exact or pairing.repeats(slip, level):
            self._anew = True
            while stretch.past and stretch.first > pairing.frames[0].frame + column + slip:
                stretch.rewind()
        return True

    def _is_lost(self, pairing: Pairing) -> bool:
        """Whether most of the run does not fit, and it is time to ask why."""
        run, own = pairing.run, pairing.own
        most = alarm_level(self.comparer.level(pairing))
        if own[0] <= most:
            self._held = pairing.coarse[0]
            if pairing.typical <= most:
                # Only a trouble that goes on has to wait for its next survey.
                self._unsurveyed = RECOVER_EVERY
        if own[0] <= most or len(run) < LEAST_PICTURES or pairing.typical <= most:
            return False
        if not np.isfinite(own).any():
            moving = not self._is_frozen(run)
            return moving and self._unsurveyed >= SEARCH_EVERY
        if self.lock is Lock.AMBIGUOUS or self._follower.given_up:
            return self._unsurveyed >= SEARCH_EVERY
        if np.mean((pairing.coarse[0] - self._held) ** 2) <= 2 * FROZEN_STEP:
            return False
        worse = np.median(own) > _UNRELATED_MSE > 2 * self._surveyed_mse
        return run[0].whole and (worse or self._unsurveyed >= RECOVER_EVERY)

    def _is_frozen(self, run: Run) -> bool:
        return is_frozen(run, self.calibration, self._seed)

    def _recover(self, pairing: Pairing) -> Asking[None]:
        """The pictures lie otherwise, or are elsewhere, or are another channel's, or damaged."""
        run, stretch, calibration = pairing.run, self._window, self.calibration
        assert isinstance(stretch, Stretch) and calibration
        before = pairing.typical
        self._unsurveyed, self._surveyed_mse = 0, before
        here: Calibrated | Failure = Failure.UNKNOWN
        if len(rows := np.flatnonzero(np.isfinite(pairing.own))):
            row = telling_picture(run, rows)
            frame = pairing.frames[pairing.columns[row]].frame
            here = yield from calibrate(run, row, frame, calibration)
        if isinstance(here, Calibrated) and self._mends(here, pairing):
            return
        placed = isinstance(here, Calibrated) and is_credible(pairing, 0)
        if placed and self.lock is Lock.LOCKED:
            return
        due = pairing.frames[pairing.columns[0]].frame
        found = yield from survey(run, self._seed, due, calibration)
        if isinstance(found, Survey) and found.pairing.typical < _ADOPTED_SHARE * before:
            self._surveyed_mse = 0
            yield from self._leap(stretch, found)
        elif self.lock is Lock.AMBIGUOUS:
            self.release()
        elif self._is_frozen(run[:LEAST_PICTURES]):
            # A box that has no signal shows black, or a notice.
            self._held, self._unsurveyed = pairing.coarse[0], RECOVER_EVERY - LEAST_PICTURES
        elif here is Failure.FOREIGN and not isinstance(found, Survey):
            self.release(Lock.FOREIGN if found is Failure.FOREIGN else Lock.SEARCHING)

    def _mends(self, here: Calibrated, pairing: Pairing) -> bool:
        """Take a new calibration if the run fits under it."""
        run, frames, times = pairing.run, pairing.frames, pairing.times
        after = Pairing(run, frames, times, here.calibration, self._seed)
        mends = after.typical <= min(4 * here.spread.even + 0.02, _ADOPTED_SHARE * pairing.typical)
        if mends:
            self._surveyed_mse = 0
            self._recalibrate(here, after)
        return mends

    def _leap(self, stretch: Stretch, found: Survey) -> Asking[None]:
        frames = found.stretch.first - stretch.first
        if frames < 0 and found.ambiguous and self._is_frozen(found.pairing.run):
            # A frozen picture would fit the same still of the reference for ever.
            self.release()
            self._still_is_over = True
            return
        sure = self._exact and (frames == 0 or (self._unique and not found.ambiguous))
        goes_on = sure and 0 <= frames <= LONGEST_GAP_FRAMES
        if goes_on and frames and (yield from stretch.get(found.stretch.first - 1)):
            self._leapt = [stretch.pop() for _ in range(frames)]
        self._adopt(found)
        self._anew = not goes_on

    def _between_frames(self, stretch: Stretch, pairing: Pairing) -> Miss | Absence:
        """For a picture whose time is no frame's."""
        at, times = pairing.run[0].at, pairing.times
        after = int(np.searchsorted(times, at))
        if after == len(times) and not stretch.absent:
            self.release()
            return Miss.NO_REFERENCE
        if after == len(times) or pairing.frames[after].pause_s >= DARK_S / 2:
            # How long the pause was on the copy's clock is anyone's guess.
            self._exact = False
            return Absence.PAUSE
        if after == 0 and not np.isfinite(pairing.own).any() and len(pairing.run) >= LEAST_PICTURES:
            self.release()
            return Miss.NO_REFERENCE
        return Miss.UNANNOUNCED if after and pairing.frames[after].pause_s else Miss.LATE

    def _take(self, stretch: Stretch, pairing: Pairing, frame: Announced) -> Match:
        skipped = [stretch.pop() for _ in range(frame.frame - stretch.first)]
        stretch.pop()
        # At another rate, a picture's time is its frame's only on average.
        stretch.at += (pairing.run[0].at - stretch.at) * (1 if pairing.same_rate else 0.02)
        match = Match(frame, Basis.RECOGNISED, [*self._leapt, *skipped], self._anew)
        if self._anew:
            match = match._replace(skipped=())
        self._leapt, self._anew = [], False
        self._follower.given_up.clear()
        if not (self._exact and self.lock is Lock.LOCKED):
            self._exact |= self._stands_out(pairing, _NEXT)
            if self._exact or self._stands_out(pairing, _FAR):
                self.lock = Lock.LOCKED
        return match

    def _stands_out(self, pairing: Pairing, slips: np.ndarray) -> bool:
        """Whether the run fits its place clearly better than those slips."""
        level = self.comparer.level(pairing)
        gains = pairing.advantages(slips, level, alarm_level(level), len(pairing.run))
        return bool(gains.mean(axis=1).max() < -np.log(1.3))
