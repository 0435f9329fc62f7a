"""The latest seconds of a channel or a feed, one letter each, and the runs of faults in them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

# Nothing is known of such a second. It neither ends a run nor adds to one.
GAP = " "
GOOD = "."
# There was a signal, but nobody can say whether it was whole.
UNSURE = "?"
DAMAGED = "x"
DARK = "#"
# Dark at a home that had no reference, so the channel itself may be down.
DARK_UNSETTLED = "%"
BLACK = "b"
STILL = "s"

# A start and an end, which is excluded.
Span = tuple[int, int]


@dataclass(frozen=True)
class Run:
    """Bad seconds in a row. `over_s` is the number of other seconds that have followed."""

    start: int
    length_s: int
    over_s: int


@dataclass(frozen=True)
class Trace:
    """One letter for each second from `start` on, in Unix time."""

    start: int
    marks: str

    @property
    def end(self) -> int:
        """The end of the last second of which anything is known."""
        return self.start + len(self.marks.rstrip(GAP))

    def since(self, start: int) -> Trace:
        cut = max(0, start - self.start)
        return Trace(self.start + cut, self.marks[cut:])

    def without(self, spans: Iterable[Span]) -> Trace:
        marks = self.marks
        for start, end in spans:
            low, high = max(0, start - self.start), min(len(marks), end - self.start)
            if low < high:
                marks = marks[:low] + GAP * (high - low) + marks[high:]
        return Trace(self.start, marks)

    def known_s(self) -> int:
        return _known(self.marks)

    def times_of(self, letters: str) -> list[int]:
        return [at for at, mark in enumerate(self.marks, self.start) if mark in letters]

    def last_run(self, letters: str) -> Run | None:
        end = max(map(self.marks.rfind, letters)) + 1
        if not end:
            return None
        before = self.marks[:end].rstrip(letters + GAP)
        run = self.marks[len(before) : end].lstrip(GAP)
        return Run(self.start + end - len(run), _known(run), _known(self.marks[end:]))

    def current_run(self, letters: str, clear_s: int) -> Run | None:
        """The last run, unless `clear_s` other seconds have followed it."""
        run = self.last_run(letters)
        return run if run and run.over_s < clear_s else None


def _known(marks: str) -> int:
    return len(marks) - marks.count(GAP)
