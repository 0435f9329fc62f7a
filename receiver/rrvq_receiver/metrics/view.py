"""What metrics share: their view of a frame, sampling, and a window over the last seconds."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.media.statistics import Statistics

# A second's values are asked for no sooner than this many frames after its last.
LOOKAHEAD_FRAMES = 12

T = TypeVar("T")
# Multiples of the golden ratio spread evenly, and fall in step with no GOP.
_GOLDEN = 0.6180339887498949
# The frames that begin in a second may last a little less than one.
_SPAN_S = 0.95

# No frame lasts less than 1/300 s, which bounds a window's items.
_MAX_FPS = 300


@dataclass(frozen=True, eq=False)
class View:
    """The picture on screen for one frame's time; a missing frame shows the one before again.

    `luma` and `before` are read-only uint8 (rows, columns), possibly with padded rows; `before` is
    the picture of the frame before, or `luma` itself at the start and after a change of size.
    `second` is the second that the frame begins in. `source_motion_energy` is Wolf's TI2 at the
    headend, or None without a reference.
    """

    second: int
    duration_s: float
    luma: np.ndarray
    before: np.ndarray
    statistics: Statistics
    source_motion_energy: float | None


class Metric(Protocol):
    """A no-reference metric, which is given frames and asked for seconds."""

    def push(self, view: View) -> None:
        """Take the next frame in display order. No picture may be kept."""

    def take(self, second: int) -> dict[str, float]:
        """That second's values, once and in order. At the stream's end no lookahead follows."""


class Samples(Generic[T]):
    """A measure's values for one frame from each of `per_second` equal parts of a second.

    No frame is taken twice. `measure` takes a luma plane, and gives None where it is undefined.
    """

    def __init__(self, measure: Callable[[np.ndarray], T | None], per_second: int) -> None:
        if per_second < 1:
            raise RrvqError(f"a metric needs at least 1 frame a second, not {per_second}")
        self._measure, self._per_second = measure, per_second
        self._values: dict[int, list[T]] = {}
        self._second: int | None = None
        self._elapsed_s, self._taken = 0.0, 0

    def push(self, view: View) -> None:
        if view.second != self._second:
            self._second, self._elapsed_s, self._taken = view.second, 0.0, 0
        self._elapsed_s += view.duration_s
        phase = (view.second * self._per_second + self._taken) * _GOLDEN % 1
        due_s = _SPAN_S * (self._taken + phase) / self._per_second
        if self._taken < self._per_second and self._elapsed_s > due_s:
            self._taken += 1
            if (value := self._measure(view.luma)) is not None:
                self._values.setdefault(view.second, []).append(value)

    def take(self, second: int) -> list[T]:
        values = self._values.get(second, [])
        self._values = {later: kept for later, kept in self._values.items() if later > second}
        return values


class Window(Generic[T]):
    """The last `length_s` seconds of a metric's items, one for each frame."""

    def __init__(self, length_s: int) -> None:
        if length_s < 1:
            raise RrvqError(f"a metric's window must be at least 1 s, not {length_s}")
        self._length_s = length_s
        self._items: deque[tuple[int, T]] = deque(maxlen=(length_s + 20) * _MAX_FPS)

    def add(self, second: int, item: T) -> None:
        self._items.append((second, item))

    def ending(self, second: int) -> list[T]:
        """The items up to that second's last frame, or none if it has no frame."""
        while self._items and self._items[0][0] <= second - self._length_s:
            self._items.popleft()
        if not any(at == second for at, _ in self._items):
            return []
        return [item for at, item in self._items if at <= second]


class Steps:
    """The change from each picture to the next.

    It tells a picture with nothing before it from a repeated one, though neither has changed.
    """

    def __init__(self) -> None:
        self._shape: tuple[int, ...] | None = None

    def change(self, view: View) -> float | None:
        """The luma MSE from the picture before; None at the start and after a change of size."""
        shape, self._shape = self._shape, view.luma.shape
        return view.statistics.mean_change if shape == self._shape else None
