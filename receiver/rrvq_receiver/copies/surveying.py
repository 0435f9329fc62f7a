"""Finds where a run of a copy's pictures is in the reference, and how it lies. No I/O, no clock."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.reference.seeking import MOST_OFFSET_FRAMES
from rrvq_common.reference.signature import sketch_edges
from rrvq_receiver.copies.calibration import GREY, UNCHANGED, Calibration, Levels, Size
from rrvq_receiver.copies.fitting import (
    Cells,
    Fit,
    guesses,
    is_better,
    macroblocks_per_cell,
    misfit,
)
from rrvq_receiver.copies.noise import LEAST_ALARM, Spread
from rrvq_receiver.copies.preview import Previewed, Run
from rrvq_receiver.copies.questions import Asking, Seek, Sketch, Sought
from rrvq_receiver.copies.stretch import Pairing, Stretch

LEAST_PICTURES = 8
# A picture with less contrast, such as a black one, may be any channel's.
LEAST_CONTRAST = 4
# A smaller reference has too few macroblocks to tell anything by.
LEAST_SIDE = 80
_SOUGHT_PICTURES = 12
# A picture is unrelated to a sketch if this share of the sketch's own contrast is left as misfit.
_UNRELATED_SHARE = 0.25
# The place that the search gives may be this many frames off in a slow scene.
_NEIGHBOURS = 4
# A plainer calibration is kept if it leaves no more than this times the coarse MSE.
_PLAINER_RATIO, _SLIGHT_GAIN = 1.5, 0.05


class Failure(Enum):
    """Why a run has no place."""

    UNKNOWN = auto()
    # The headend has nothing like it.
    FOREIGN = auto()


class Calibrated(NamedTuple):
    """A calibration, the spread of the error that it leaves, and its picture's row in the run."""

    calibration: Calibration
    spread: Spread
    row: int


class Survey(NamedTuple):
    """A run's place. The `stretch` begins with the frame of its first picture."""

    found: Calibrated
    stretch: Stretch
    pairing: Pairing
    ambiguous: bool


def pair(run: Run, stretch: Stretch, calibration: Calibration, seed: int) -> Asking[Pairing | None]:
    frames, times = yield from stretch.around(run)
    return Pairing(run, frames, times, calibration, seed) if frames else None


def survey(
    run: Run, seed: int, near: int | None, known: Calibration | None = None
) -> Asking[Survey | Failure]:
    """Search the whole reference, under the `known` calibration and then under each guess."""
    if len(run) < LEAST_PICTURES or max(each.contrast for each in run[::4]) < LEAST_CONTRAST:
        return Failure.UNKNOWN
    form: Sought | None = yield Seek(near)
    if form is None or min(form.size) < LEAST_SIDE:
        return Failure.UNKNOWN
    failure = Failure.FOREIGN
    for each in _guesses(run, form.size, known):
        guess = replace(each, interlaced=form.interlaced)
        for start in range(2 if form.duration > 1.5 * run[0].picture.usual_duration else 1):
            found = yield from _attempt(run, start, guess, form, seed, near)
            if isinstance(found, Survey):
                return found
            failure = found if found is Failure.UNKNOWN else failure
    return failure


def _guesses(run: Run, reference: Size, known: Calibration | None) -> list[Calibration]:
    """The known calibration first, and each way for the pictures to lie once."""
    size = Size.of(run[0].picture)
    lumas = [each.luma for each in run[::4] if Size.of(each.picture) == size]
    found = guesses(lumas, reference)
    if known is None or known.reference != reference:
        return found
    known = known.for_size(size)
    others = (each for each in found if (each.crop, each.place) != (known.crop, known.place))
    return [known, *(replace(each, interlaced=known.interlaced) for each in others)]


def _attempt(
    run: Run, start: int, guess: Calibration, form: Sought, seed: int, near: int | None
) -> Asking[Survey | Failure]:
    """`start` is the first picture that is on a frame's time, which a faster copy leaves open."""
    offsets = np.array([(each.at - run[start].at) / form.duration for each in run])
    rows = _on_frames(offsets)
    if len(rows) < LEAST_PICTURES // 2:
        return Failure.UNKNOWN
    picked = rows[np.unique(np.linspace(0, len(rows) - 1, _SOUGHT_PICTURES).round().astype(int))]
    coarse = np.array([run[row].coarse(guess, seed) for row in picked])
    sought: Sought | None = yield Seek(near, coarse, tuple(round(offsets[row]) for row in picked))
    if sought is None or sought.frame is None:
        return Failure.UNKNOWN
    row = telling_picture(run, rows)
    found = yield from calibrate(run, row, sought.frame + round(offsets[row]), guess, unsure=True)
    if isinstance(found, Failure):
        return found if sought.conclusive else Failure.UNKNOWN
    stretch = Stretch(max(0, sought.frame - _NEIGHBOURS))
    if (yield from stretch.get(sought.frame)) is None:
        return Failure.UNKNOWN
    lead = (sought.frame - stretch.first) * form.duration
    stretch.at = run[start].at - lead + run[found.row].at - run[row].at
    pairing = yield from _refined(run, stretch, found, seed)
    if pairing is None or not is_credible(pairing, found.spread.even):
        return Failure.UNKNOWN
    found, pairing = plainest(found, pairing, guess, seed)
    for _ in range(pairing.columns[0]):
        stretch.pop()
    return Survey(found, stretch, pairing, sought.ambiguous)


def _on_frames(offsets: np.ndarray) -> np.ndarray:
    """The pictures that are near a frame's time, one for each frame and in order."""
    rows, latest = [], -1
    for row, offset in enumerate(offsets.tolist()):
        if abs(offset - round(offset)) < 0.26 and latest < round(offset) <= MOST_OFFSET_FRAMES:
            rows.append(row)
            latest = round(offset)
    return np.array(rows, int)


def telling_picture(run: Run, rows: np.ndarray) -> int:
    """One of these to calibrate by: whole, of the first one's size, and rich in contrast."""
    size = Size.of(run[0].picture)

    def merit(row: int) -> tuple[bool, bool, int]:
        each = run[row]
        return Size.of(each.picture) == size, each.whole, round(4 * np.log(1 + each.contrast))

    # The pictures at the ends lack a neighbour, and an encoder's first ones are not typical.
    return max(rows[len(rows) // 4 : -1].tolist() or rows.tolist(), key=merit)


def calibrate(
    run: Run, row: int, frame: int, guess: Calibration, *, unsure: bool = False
) -> Asking[Calibrated | Failure]:
    """From one picture and its frame's sketch.

    If the frame is `unsure`, the pictures next to it are tried too: in a pan, a place that is one
    frame off would pass for a shift.
    """
    if (sketch := (yield from _sketch(frame, guess.reference))) is None:
        return Failure.UNKNOWN
    best: tuple[Fit, int] | None = None
    for index in (row, row - 1, row + 1)[: 3 if unsure else 1]:
        if 0 <= index < len(run):
            own = guess.for_size(Size.of(run[index].picture))
            fit = Cells(run[index].luma, own).fit(sketch)
            moved = best is not None and best[0].calibration.place != guess.place
            plainer = moved and fit.calibration.place == guess.place
            if best is None or (
                not is_better(best[0], fit) if plainer else is_better(fit, best[0])
            ):
                best = fit, index
    assert best is not None
    fit, index = best
    # Thin bars do not keep the search from the right place, so its guess may still be wrong.
    for other in _guesses(run, guess.reference, guess)[1:]:
        own = other.for_size(Size.of(run[index].picture))
        if is_better(found := Cells(run[index].luma, own).fit(sketch), fit):
            fit = found
    if fit.misfit > _UNRELATED_SHARE * misfit(sketch - np.median(sketch)) + 0.3:
        return Failure.FOREIGN
    spread = _spread(run[index], fit.errors, guess)
    return Calibrated(fit.calibration, spread, index)


def inspect(each: Previewed, frame: int, calibration: Calibration) -> Asking[Spread | None]:
    """The spread of one picture's error, under the calibration as it is."""
    if (sketch := (yield from _sketch(frame, calibration.reference))) is None:
        return None
    errors = Cells(each.luma, calibration.for_size(Size.of(each.picture))).errors(sketch)
    return _spread(each, errors, calibration)


def _spread(each: Previewed, errors: np.ndarray, calibration: Calibration) -> Spread:
    cell = macroblocks_per_cell(calibration.reference)
    return Spread.of(errors, cell, guarded=has_slices(each.picture))


def _sketch(frame: int, size: Size) -> Asking[np.ndarray | None]:
    sketch: np.ndarray | None = yield Sketch(frame)
    down, across = sketch_edges(size.height, size.width)
    fits = sketch is not None and len(sketch) == (len(down) - 1) * (len(across) - 1)
    return sketch if fits else None


def _refined(run: Run, stretch: Stretch, found: Calibrated, seed: int) -> Asking[Pairing | None]:
    """With the calibration and all of the run, neighbouring places can be told apart better."""
    if (pairing := (yield from pair(run, stretch, found.calibration, seed))) is None:
        return None
    slips = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    most = 10 * found.spread.even + LEAST_ALARM
    merit = pairing.advantages(slips, 0.004, most, len(run)).mean(axis=1)
    if merit.max() > 0.02 and (slip := int(slips[merit.argmax()])):
        stretch.at -= slip * pairing.frames[pairing.columns[0]].duration
        return (yield from pair(run, stretch, found.calibration, seed))
    return pairing


def plainest(
    found: Calibrated, pairing: Pairing, guess: Calibration, seed: int
) -> tuple[Calibrated, Pairing]:
    """Drop what the whole run does not bear out. An encoder may lag in a fade or a pan."""
    gain, offset = found.calibration.levels
    rounded = Levels(1, round(offset + (gain - 1) * GREY))
    slight = abs(gain - 1) < _SLIGHT_GAIN
    changes: list[dict[str, Any]] = [{"crop": guess.crop, "place": guess.place}]
    changes += [{"levels": rounded}] * slight + [{"levels": UNCHANGED}] * (abs(offset) < 4)
    for change in changes:
        if (plainer := replace(found.calibration, **change)) != found.calibration:
            other = Pairing(pairing.run, pairing.frames, pairing.times, plainer, seed)
            if other.typical < _PLAINER_RATIO * pairing.typical:
                found, pairing = found._replace(calibration=plainer), other
    return found, pairing


def is_credible(pairing: Pairing, even: float) -> bool:
    """A scene may look alike at another time, so a related sketch is not enough.

    Either the pictures fit their frames, or they move as those do, as damaged ones still will.
    """
    own = pairing.own[np.isfinite(pairing.own)]
    if len(own) < max(LEAST_PICTURES // 2, len(pairing.run) // 2):
        return False
    ours, theirs, apart = pairing.steps()
    moving = ours + theirs > 8 * min(even, 1) + 0.05
    agreement = np.quantile(apart[moving] / (ours + theirs)[moving], 0.4) if moving.any() else 1
    if np.quantile(own, 0.4) <= 4 * min(even, 1) + 0.02:
        return bool(2 * moving.sum() < len(moving) or agreement < 0.5)
    return bool(4 * moving.sum() >= len(moving) and agreement < 0.2)
