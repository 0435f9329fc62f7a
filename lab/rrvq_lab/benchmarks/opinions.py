"""The fit of the score's coefficients to viewers' opinions, and its cross-validation."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import spearmanr

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Second
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.rig.truth import pearson
from rrvq_receiver.scoring.score import FITTED, Coefficients, Part, Run, second_score

# A run as its stretches of even quality: each is a second's result, and how many seconds it lasts.
Stretches = Sequence[tuple[Second, float]]
Change = Callable[[Second], Second]
# A weak pull towards the start holds a coefficient that the runs say nothing about.
_PULL = 0.1
_TOLERANCE = 1e-4


def read_table(
    path: Path, columns: Sequence[str], numbers: Collection[str] = ()
) -> list[dict[str, str]]:
    """The rows of a CSV file that has these `columns`, and finite `numbers` in some of them."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            entries = list(csv.DictReader(file, restval=""))
    except OSError as error:
        raise RrvqError(f"cannot read {path}: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error):
        raise RrvqError(f"{path} is not a CSV file in UTF-8") from None
    if not entries or not set(columns) <= entries[0].keys():
        raise RrvqError(f"{path} needs the columns {', '.join(columns[:-1])} and {columns[-1]}")
    for line, entry in enumerate(entries, 2):
        for name in numbers:
            if not _is_number(entry[name]):
                raise RrvqError(f"{path}, line {line}: {name} is {entry[name]!r}, not a number")
    return entries


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def score(stretches: Stretches, fitted: Coefficients) -> float:
    """A run's score, by the functions that a receiver uses."""
    run = Run(fitted)
    for second, duration_s in stretches:
        run.add(Part.of(second, second_score(second, fitted), fitted), duration_s)
    return run.score


def fit(
    runs: Sequence[Stretches], opinions: Sequence[float], start: Mapping[str, float]
) -> dict[str, float]:
    """The values for the coefficients in `start` that fit best. The others stay as shipped.

    They are fitted as logarithms, which keeps each positive and so the score monotone.
    """
    first = np.log(list(start.values()))

    def named(logarithms: np.ndarray) -> dict[str, float]:
        return dict(zip(start, np.exp(logarithms).tolist(), strict=True))

    def misses(logarithms: np.ndarray) -> np.ndarray:
        fitted = replace(FITTED, **named(logarithms))
        found = np.array([score(each, fitted) for each in runs])
        return np.concatenate([found - opinions, _PULL * (logarithms - first)])

    # The bounds keep a trial step from overflowing.
    return named(least_squares(misses, first, bounds=(first - 5, first + 5), ftol=_TOLERANCE).x)


def crossed(
    runs: Sequence[Stretches],
    opinions: Sequence[float],
    groups: Sequence[str],
    start: Mapping[str, float],
    scored: Sequence[Stretches] | None = None,
) -> list[float]:
    """Each run's score, or that of its stand-in in `scored`, by a fit to the other groups."""
    fits = {}
    for group in set(groups):
        others = [index for index, each in enumerate(groups) if each != group]
        values = fit([runs[i] for i in others], [opinions[i] for i in others], start)
        fits[group] = replace(FITTED, **values)
    return [score(each, fits[group]) for each, group in zip(scored or runs, groups, strict=True)]


def unchanged(second: Second) -> Second:
    return second


def without(*names: str) -> Change:
    return lambda s: replace(s, metrics={k: v for k, v in s.metrics.items() if k not in names})


def agreement(
    measures: Mapping[str, Sequence[float]], opinions: Sequence[float], fitted: Mapping[str, float]
) -> str:
    """A table of each measure's correlations with the opinions, and a line with the fit."""
    lines = (
        [
            name,
            f"{pearson(np.array(found), np.array(opinions)):.3f}",
            f"{spearmanr(found, opinions).statistic:.3f}",
        ]
        for name, found in measures.items()
    )
    values = ", ".join(f"{name}={value:.3g}" for name, value in fitted.items())
    return f"{rows(['Measure', 'Pearson', 'Spearman'], lines)}\nFitted to all: {values}"
