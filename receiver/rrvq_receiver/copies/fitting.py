"""Finds a calibration, from one of the copy's pictures and the sketch of its frame."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.reference.signature import sketch_edges
from rrvq_receiver.copies.calibration import (
    TO_FULL_RANGE,
    TO_LIMITED_RANGE,
    UNCHANGED,
    Area,
    Calibration,
    Levels,
    Size,
)

# A line of a black bar is no brighter than this on average, in any of the pictures.
_BAR_LEVEL, _LEAST_BAR = 24, 4
_GAINS = 0.6, 1.6
# No edge is looked for further from the guess than this share of the picture.
_REACH = 0.04
_ROUNDS = 8
# A model with more parameters has to leave less than this share of the misfit, by a margin.
_BETTER_SHARE, _BETTER_BY = 0.7, 0.015
# Damage may take the other cells.
_TRUSTED_SHARE = 0.7
_SHIFTS, _EDGES = np.array([[1, 0, 1, 0], [0, 1, 0, 1]], float), np.eye(4)


class Fit(NamedTuple):
    """A calibration, and what it leaves of each cell's error, in grey levels."""

    calibration: Calibration
    errors: np.ndarray

    @property
    def misfit(self) -> float:
        return misfit(self.errors)


def misfit(errors: np.ndarray) -> float:
    """The mean size of the smaller errors."""
    sizes = np.sort(np.abs(errors), axis=None)
    return float(sizes[: max(1, round(_TRUSTED_SHARE * len(sizes)))].mean())


def guesses(lumas: Sequence[np.ndarray], reference: Size) -> list[Calibration]:
    """The ways in which such pictures may show the reference, the likeliest first."""
    size = Size(lumas[0].shape[1], len(lumas[0]))
    areas = [(size.whole, reference.whole), (_inside_bars(lumas), reference.whole)]
    if abs(size.width * reference.height / (size.height * reference.width) - 1) > _REACH:
        # Bars have been added to those that the reference has, or its own have been cut off.
        areas += [(_fitted_in(reference, size), reference.whole)]
        areas += [(size.whole, _fitted_in(size, reference))]
    return [Calibration(size, reference, *pair) for pair in dict.fromkeys(areas)]


def _inside_bars(lumas: Sequence[np.ndarray]) -> Area:
    edges = []
    for axis in (0, 1):
        thinned = (luma[::8] if axis == 0 else luma[:, ::8] for luma in lumas)
        lit = np.max([each.mean(axis) for each in thinned], axis=0) > _BAR_LEVEL
        # Bars come in pairs, and a dark side of the scene does not.
        bar = min(int(lit.argmax()), int(lit[::-1].argmax()))
        bar *= _LEAST_BAR <= bar < len(lit) / 3
        edges.append((bar, len(lit) - bar))
    return Area(edges[0][0], edges[1][0], edges[0][1], edges[1][1])


def _fitted_in(inner: Size, outer: Size) -> Area:
    scale = min(outer.width / inner.width, outer.height / inner.height)
    left, top = (round((room - scale * side) / 2) for room, side in zip(outer, inner, strict=True))
    return Area(left, top, outer.width - left, outer.height - top)


def macroblocks_per_cell(reference: Size) -> float:
    down, across = sketch_edges(reference.height, reference.width)
    return float(np.diff(down).mean() * np.diff(across).mean()) / MACROBLOCK**2


class Cells:
    """A picture of the copy's, from which the mean of any rectangle can be read."""

    def __init__(self, luma: np.ndarray, guess: Calibration) -> None:
        left, top, right, bottom = guess.crop
        if guess.interlaced and guess.size.height == guess.reference.height:
            luma = np.repeat(luma[::2], 2, axis=0)
        part = luma[top:bottom, left:right]
        self._sums = np.zeros((len(part) + 1, part.shape[1] + 1), np.int64)
        np.cumsum(part, axis=1, dtype=np.int64, out=self._sums[1:, 1:])
        np.cumsum(self._sums, axis=0, out=self._sums)
        self._guess = guess
        self._edges = sketch_edges(guess.reference.height, guess.reference.width)

    def fit(self, sketch: np.ndarray) -> Fit:
        """The simplest calibration that explains the sketch. `sketch` is flat, in grey levels."""
        best = None
        for place in self._places(sketch):
            means = self._means(np.array(place, float))
            for levels in _levels(means, sketch):
                calibration = replace(self._guess, place=place, levels=levels)
                fit = Fit(calibration, _errors(means, levels, sketch))
                if best is None or is_better(fit, best):
                    best = fit
        assert best is not None
        return best

    def _places(self, sketch: np.ndarray) -> Iterator[Area]:
        start = np.array(self._guess.place, float)
        yield self._guess.place
        reach = max(8, _REACH * max(self._guess.reference))
        for moves in (_SHIFTS, _EDGES):
            place = start
            for _ in range(_ROUNDS):
                means = self._means(place)
                slopes = [self._means(place + m / 2) - self._means(place - m / 2) for m in moves]
                columns = [sketch, np.ones_like(sketch), *(-slope for slope in slopes)]
                step = _regression(np.stack(columns, axis=1), means)[2:] @ moves
                place = np.clip(place + step, start - reach, start + reach)
                if np.abs(step).max() < 0.05:
                    break
            area = Area(*np.rint(place).astype(int).tolist())
            if min(area.size) >= MACROBLOCK:
                yield area

    def _means(self, place: np.ndarray) -> np.ndarray:
        """Of the sketch's cells, flat. NaN for those that the copy does not show whole."""
        corners, sides = self._sums, []
        for axis, edges in enumerate(self._edges):
            start, end, length = place[1 - axis], place[3 - axis], corners.shape[axis] - 1
            at = (edges - start) * length / (end - start)
            whole = np.clip(at.astype(int), 0, length - 1)
            part = np.expand_dims(at - whole, 1 - axis)
            corners = corners.take(whole, axis) * (1 - part) + corners.take(whole + 1, axis) * part
            sides.append(np.diff(np.where((at < -2) | (at > length + 2), np.nan, at)))
        return (np.diff(np.diff(corners, axis=0), axis=1) / np.outer(*sides)).ravel()

    def errors(self, sketch: np.ndarray) -> np.ndarray:
        """Each cell's error under the guess as it is."""
        means = self._means(np.array(self._guess.place, float))
        return _errors(means, self._guess.levels, sketch)


def _errors(means: np.ndarray, levels: Levels, sketch: np.ndarray) -> np.ndarray:
    """Of the cells that the copy shows. If those are too few, nothing fits."""
    errors = ((means - levels.offset) / levels.gain - sketch)[np.isfinite(means)]
    return errors if len(errors) > len(sketch) / 3 else np.full(len(sketch), 255.0)


def is_better(fit: Fit, than: Fit) -> bool:
    return fit.misfit < _BETTER_SHARE * than.misfit - _BETTER_BY


def _levels(means: np.ndarray, sketch: np.ndarray) -> Iterator[Levels]:
    yield UNCHANGED
    if np.isnan(means).all():
        return
    offset = float(np.nanmedian(means - sketch))
    yield from (Levels(1, round(offset)), TO_FULL_RANGE, TO_LIMITED_RANGE)
    yield Levels(1, round(offset, 2))
    gain, offset = _regression(np.stack([sketch, np.ones_like(sketch)], axis=1), means).tolist()
    if _GAINS[0] < gain < _GAINS[1]:
        yield Levels(round(gain, 4), round(offset, 2))


def _regression(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares, reweighted so that damaged cells count for little."""
    known = np.isfinite(values) & np.isfinite(columns).all(axis=1)
    columns, values = columns[known], values[known]
    weights, found = np.ones(len(values)), np.zeros(columns.shape[1])
    for _ in range(_ROUNDS if len(values) else 0):
        found = np.linalg.lstsq(columns * weights[:, None], values * weights, rcond=None)[0]
        errors = values - columns @ found
        weights = (1 + (errors / (3 * misfit(errors) + 0.02)) ** 2) ** -0.5
    return found
