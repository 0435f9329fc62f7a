"""Whether a copy's picture is similar to its frame, or damaged. It has no I/O and no clock."""

from __future__ import annotations

import numpy as np

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.media.picture import Picture, eight_bit_luma
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.digest import digest
from rrvq_common.reference.signature import coarse_errors, coarse_values, fine_mse
from rrvq_common.results.origin import Comparison, Condition
from rrvq_receiver.alignment.questions import Asking
from rrvq_receiver.copies.calibration import Calibration
from rrvq_receiver.copies.hiss import HISS_RATIO, Hiss, hiss_of, visible_hiss
from rrvq_receiver.copies.noise import (
    FROZEN_STEP,
    LASTING_RATIO,
    LEAST_ALARM,
    LOSS_RATIO,
    Noise,
    alarm_level,
    may_be_noise,
)
from rrvq_receiver.copies.stretch import Pairing
from rrvq_receiver.copies.surveying import Calibrated, inspect
from rrvq_receiver.frames import CopyView

# A sketch costs 400 bytes, and speaks for this many pictures.
SKETCH_EVERY = 20
# A frame's coarse MSE may be this many times what the undamaged cells of its sketch have.
_SKETCH_RATIO, _HISS_SKETCH_RATIO = 5, 2
# An encoder that a hiss has hidden does not come out with more than this.
_MOST_HIDDEN_MSE = 1
# An uneven error is damage from this many times the even part. If no cell is far off, it must also
# be more than an encoder does to something small that moves in a still.
_UNEVEN_RATIO, _LEAST_SPOTLESS_MSE = 3, 1
_LASTING_PICTURES = 6
# A hiss is listened for once in so many pictures, and forgotten if it has not been heard for long.
_LISTEN_EVERY, _HISS_LASTS, _START_PICTURES = 12, 144, 48
# Damage that a sketch has shown lasts while this share of its coarse MSE does.
_BLEMISH_SHARE = 0.4
# A picture is frozen if it moves by less than this share of what its frame does.
_FROZEN_SHARE = 0.1
# The steps of a signature leave no more than this of an identical picture.
_IDENTICAL_MSE = 0.02


class CopyComparer:
    """Compares the pictures of one copy, in order."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._noise = Noise()
        self._unsketched = SKETCH_EVERY
        # What the latest sketch has excused, or the coarse MSE at which it has shown damage.
        self._excused_mse = self._blemish_mse = 0.0
        self._before: tuple[np.ndarray, Announced] | None = None
        self._hiss_mse: float | None = None
        self._unheard = 0
        self._alarmed = self._frozen = self._parted = False

    def level(self, pairing: Pairing) -> float:
        """The coarse MSE that is usual for this run."""
        whole = [each.whole for each in pairing.run]
        return self._noise.level(pairing.own[whole])

    def restart(self, found: Calibrated, pairing: Pairing, *, keep: bool) -> None:
        """After a survey. Unless it is to `keep` what it has learnt, the noise is learnt anew."""
        if not keep:
            self._noise, self._hiss_mse, self._unheard = Noise(), None, 0
        row = found.row if np.isfinite(pairing.own[found.row]) else int(pairing.own.argmin())
        picture = pairing.run[row].calibrated(found.calibration)
        fine = self._fine_mse(picture, pairing.frames[pairing.columns[row]])
        self._noise.bound(found.spread.even, float(pairing.own[row]), fine)
        if found.spread.blemished:
            self._unsketched, self._blemish_mse = SKETCH_EVERY, float(pairing.own[row])

    def compare(
        self, pairing: Pairing, calibration: Calibration
    ) -> Asking[tuple[Comparison, CopyView]]:
        """For the run's first picture."""
        each, frame = pairing.run[0], pairing.frames[pairing.columns[0]]
        picture, coarse = each.calibrated(calibration), float(pairing.own[0])
        frozen = self._is_frozen(pairing.coarse[0], frame, calibration)
        self._unsketched += 1
        if coarse < _IDENTICAL_MSE and picture is each.picture and _is_identical(picture, frame):
            self._noise.learn(coarse, 0)
            return Comparison.IDENTICAL, CopyView(picture, self._noise.steady_mse, 0, 0)
        fine = self._fine_mse(picture, frame)
        alarm = yield from self._is_alarming(pairing, calibration, fine, frozen=frozen)
        self._alarmed = alarm
        if each.whole and not alarm and frame.condition.sound:
            self._noise.learn(coarse, fine)
        view = CopyView(each.picture, self._noise.steady_mse, fine, coarse, alarm and frozen)
        if self._has_parted(pairing, alarm=alarm) or alarm:
            return Comparison.DIFFERENT, view
        if each.whole or coarse < LEAST_ALARM / 2:
            return Comparison.SIMILAR, view
        # A loss may have reached it, and the tracker will say whether it has.
        raised = coarse > LOSS_RATIO * self.level(pairing)
        return Comparison.DIFFERENT, view._replace(faint=True, raised=raised)

    def held(self, picture: Picture, view: CopyView, frame: Announced) -> CopyView:
        """For a picture that stays on screen in another frame's time."""
        if not frame.signature or picture.luma.shape != (frame.height, frame.width):
            return view
        luma = eight_bit_luma(picture.luma, picture.bit_depth)
        errors = _errors(coarse_values(luma, self._seed), frame)
        fine = self._fine_mse(picture, frame)
        return view._replace(measured_mse=fine, coarse_mse=float(np.mean(errors**2)))

    def _is_alarming(
        self, pairing: Pairing, calibration: Calibration, fine: float, *, frozen: bool
    ) -> Asking[bool]:
        """Where the signature leaves a doubt, a sketch decides.

        An encoder that is short of bits errs all over a picture, and damage is local.
        """
        coarse, level = float(pairing.own[0]), self.level(pairing)
        hiss_mse = self._listen(pairing, calibration)
        loud = coarse > (HISS_RATIO * hiss_mse if hiss_mse else alarm_level(level))
        # A quiet scene may have hidden an encoder behind a hiss, but only a good one.
        plausible = may_be_noise(coarse, fine) and not (hiss_mse and coarse > _MOST_HIDDEN_MSE)
        if not pairing.run[0].whole or (loud and (frozen or not plausible)):
            return loud
        if not (loud or self._lasts(pairing, level)):
            return False
        outgrown = not self._blemish_mse and 0 < self._excused_mse < coarse
        if self._unsketched >= SKETCH_EVERY or (outgrown and not self._alarmed):
            yield from self._take_sketch(pairing, calibration, fine)
        return self._blemish_mse > 0 or (loud and coarse > self._excused_mse)

    def _lasts(self, pairing: Pairing, level: float) -> bool:
        """Whether the error is raised for longer than an encoder's bad frames are."""
        least = LASTING_RATIO * level
        if self._blemish_mse and self._unsketched < 2 * SKETCH_EVERY:
            least = min(least, max(_BLEMISH_SHARE * self._blemish_mse, LOSS_RATIO * level))
        raised = pairing.own[:_LASTING_PICTURES] > max(LEAST_ALARM, least)
        return bool(raised[0] and (raised.mean() > 0.8 or self._alarmed))

    def _take_sketch(self, pairing: Pairing, calibration: Calibration, fine: float) -> Asking[None]:
        coarse, frame = float(pairing.own[0]), pairing.frames[pairing.columns[0]].frame
        self._unsketched, self._excused_mse, self._blemish_mse = 0, 0, 0
        if spread := (yield from inspect(pairing.run[0], frame, calibration)):
            ratio = _SKETCH_RATIO if self._hiss_mse is None else _HISS_SKETCH_RATIO
            slight = spread.spotless and self._hiss_mse is None
            least = _LEAST_SPOTLESS_MSE * spread.spotless
            damaged = spread.blemished or (
                spread.uneven and coarse > max(_UNEVEN_RATIO * spread.even, least)
            )
            self._blemish_mse = coarse * damaged
            self._excused_mse = max(ratio * spread.even, 2 * coarse * slight)
            if coarse <= ratio * spread.even and not damaged:
                self._noise.bound(spread.even, 0, fine)

    def _listen(self, pairing: Pairing, calibration: Calibration) -> float | None:
        """The coarse MSE of the copy's noise, if that is a hiss."""
        if has_slices(pairing.run[0].picture):
            return None
        if self._unheard == _HISS_LASTS:
            self._hiss_mse = None
        self._unheard += 1
        if self._unheard % _LISTEN_EVERY == 1 and (hiss := self._hear(pairing, calibration)):
            if self._hiss_mse is None:
                self._noise.settle_at(*hiss)
                # What a sketch has excused was taken for an encoder's.
                self._unsketched, self._excused_mse = SKETCH_EVERY, 0
            self._unheard = 1
            # The mean of the latest few is steadier than any one.
            known = self._hiss_mse or hiss.coarse_mse
            self._hiss_mse = known + (min(hiss.coarse_mse, 3 * known) - known) / 4
        return self._hiss_mse

    def _hear(self, pairing: Pairing, calibration: Calibration) -> Hiss | None:
        rows = np.flatnonzero(np.isfinite(pairing.own))
        columns = pairing.columns[rows]

        def fine_of(index: int) -> float:
            picture = pairing.run[rows[index]].calibrated(calibration)
            return self._fine_mse(picture, pairing.frames[columns[index]])

        hiss = hiss_of(pairing.differences[rows, columns], fine_of)
        # One picture is the weaker evidence. It only bridges the start, and so renews nothing.
        if (
            hiss is None
            and self._hiss_mse is None
            and self._unheard < _START_PICTURES
            and len(rows)
        ):
            return visible_hiss(pairing.run[0].luma, float(pairing.own[rows].min()))
        return hiss

    def _has_parted(self, pairing: Pairing, *, alarm: bool) -> bool:
        """Whether the copy lacks the damage that the headend has now.

        Then a picture that is similar says only that this damage is slight in its frame.
        """
        damaged = [pairing.frames[at].condition is Condition.DAMAGED for at in pairing.columns]
        if not damaged[0]:
            self._parted = False
            return False
        own = pairing.own[damaged]
        most = alarm_level(self.level(pairing))
        self._parted |= alarm or bool((own[np.isfinite(own)] > most).any())
        return self._parted

    def _is_frozen(self, ours: np.ndarray, frame: Announced, calibration: Calibration) -> bool:
        before, self._before = self._before, (ours, frame)
        if before is None or (before[1].width, before[1].height) != calibration.reference:
            return False
        theirs = _errors(before[0], before[1]) - _errors(before[0], frame)
        most = max(
            _FROZEN_SHARE * np.mean(theirs**2), FROZEN_STEP * (self._frozen and self._alarmed)
        )
        self._frozen = bool(np.mean((ours - before[0]) ** 2) < most)
        return self._frozen

    def _fine_mse(self, picture: Picture, frame: Announced) -> float:
        luma = eight_bit_luma(picture.luma, picture.bit_depth)
        return fine_mse(luma, self._seed, frame.frame, frame.signature)


def _errors(ours: np.ndarray, frame: Announced) -> np.ndarray:
    theirs = np.frombuffer(frame.signature, np.uint8, len(ours))
    return coarse_errors(ours, theirs, frame.height, frame.width)


def _is_identical(picture: Picture, frame: Announced) -> bool:
    return digest(picture.planes) == frame.digest
