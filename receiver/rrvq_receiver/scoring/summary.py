"""The figures of a whole run, in bounded memory. They count seconds as a report does."""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rrvq_common.results.second import Estimate, Outcome, Second, psnr_db
from rrvq_common.results.settlement import Record, reach, settle
from rrvq_common.storage.feeds import had_packet
from rrvq_receiver.copies.findings import Findings
from rrvq_receiver.scoring.score import Part, Run

# So many seconds wait for the channel's record, at about 650 bytes each. The headend settles the
# older ones too, but they stay unsettled in the summary.
MOST_UNSETTLED = 6 * 3600
_COUNTS = ("frames", "damaged_frames", "missing_frames", "unmeasured_frames", "upstream_frames")


class Summary:
    """A run's totals. Call `settle` at its end.

    Unless the home has `started` before, the time up to its first packet is not in the contract.
    `copy` is what calibration found last, if a copy was measured.
    """

    def __init__(self, *, started: bool = True) -> None:
        self.copy: Findings | None = None
        self._started = started
        self._counts: Counter[str] = Counter()
        self._outcomes: Counter[Outcome] = Counter()
        self._causes: Counter[str] = Counter()
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._seconds_with: Counter[str] = Counter()
        self._squared_error = self._worst_mse = 0.0
        self._estimated_frames = self._unsettled = 0
        self._counted, self._others = Run(), Run()
        self._waiting: deque[tuple[Second, Part | None]] = deque()

    def __bool__(self) -> bool:
        return bool(self._counts or self._waiting)

    def add(self, second: Second) -> None:
        for name, value in second.metrics.items():
            self._sums[name] += value
            self._seconds_with[name] += 1
        if second.estimate:
            frames = second.frames - second.unmeasured_frames
            self._estimated_frames += frames
            self._squared_error += second.estimate.mse * frames
            self._worst_mse = max(self._worst_mse, second.estimate.mse)
        self._started = self._started or had_packet(second.cause, second.metrics)
        if not self._started:
            second = replace(
                second,
                damaged_frames=0,
                missing_frames=0,
                unmeasured_frames=second.frames,
                upstream_frames=0,
                unsettled=None,
            )
        part = None if second.score is None else Part.of(second, second.score)
        if second.unsettled is None:
            self._count(second, part)
            return
        self._waiting.append((replace(second, worst_map=None, metrics={}), part))
        if len(self._waiting) > MOST_UNSETTLED:
            self._count(*self._waiting.popleft())

    def settle(self, fetch: Callable[[range], Record | None], shift_s: int = 0) -> None:
        """Settle the waiting seconds as the headend will, as far as its record is to be had.

        `shift_s` takes them from run time to the headend's.
        """
        waiting = [replace(second, start=second.start + shift_s) for second, _ in self._waiting]
        parts = [part for _, part in self._waiting]
        self._waiting.clear()
        needed = [reach(second) for second in waiting]
        record = None
        if needed:
            record = fetch(range(min(r.start for r in needed), max(r.stop for r in needed)))
        for second, part, seconds in zip(waiting, parts, needed, strict=True):
            covered = record and record.start <= seconds.start and seconds.stop <= record.end
            self._count(settle(second, record) if record and covered else second, part)

    def to_json(self) -> dict[str, Any]:
        """A PSNR is null where it is infinite or unmeasured; `mse` tells the two apart."""
        self.settle(lambda _: None)
        outcomes = self._outcomes
        mse = self._squared_error / self._estimated_frames if self._estimated_frames else None
        # As in a report, the score is of the measured seconds that were good before delivery.
        scores = self._counted if self._counted.frames else self._others
        seconds = {
            "seconds": outcomes.total(),
            "errored_seconds": outcomes[Outcome.ERRORED],
            "upstream_seconds": outcomes[Outcome.UPSTREAM],
            "no_reference_seconds": outcomes[Outcome.NO_REFERENCE],
            "unsettled_seconds": self._unsettled,
        }
        return {
            "score": scores.score if scores.frames else None,
            "worst_second_score": scores.worst_second if scores.frames else None,
            **self._counts,
            **(seconds if self else {}),
            "mse": mse,
            "psnr_db": finite_psnr_db(mse),
            "worst_second_psnr_db": finite_psnr_db(self._worst_mse),
            "seconds_by_cause": dict(self._causes),
            "metrics": {name: self._sums[name] / n for name, n in self._seconds_with.items()},
            **({"copy": self.copy.to_json()} if self.copy else {}),
        }

    def to_text(self) -> str:
        if not self:
            return "Nothing was measured."
        figures = self.to_json()
        causes = ", ".join(f"{count} {cause}" for cause, count in self._causes.most_common())
        others = "".join(
            f", {figures[key]} {words}"
            for key, words in (
                ("upstream_seconds", "upstream"),
                ("no_reference_seconds", "without a reference"),
            )
            if figures[key]
        )
        lines = [
            "Score {score:.2f} of 5, in the worst second {worst_second_score:.2f}",
            "{frames} frames: {damaged_frames} damaged, {missing_frames} missing, "
            "{unmeasured_frames} unmeasured",
            "{seconds} seconds: {errored_seconds} errored" + f"{others}. By cause: {causes}",
        ]
        if self._unsettled:
            lines.append("{unsettled_seconds} seconds are still to be settled by the headend")
        if figures["psnr_db"] is not None:
            lines.append("PSNR {psnr_db:.1f} dB, in the worst second {worst_second_psnr_db:.1f} dB")
        if self.copy:
            lines.append(f"A copy: {self.copy}")
        return "\n".join(lines).format(**figures)

    def _count(self, second: Second, part: Part | None) -> None:
        self._counts.update({name: getattr(second, name) for name in _COUNTS})
        self._outcomes[second.outcome] += 1
        self._causes[second.cause.value] += 1
        self._unsettled += second.unsettled is not None
        counted = second.outcome in (Outcome.CLEAN, Outcome.ERRORED)
        if part is not None:
            (self._counted if counted else self._others).add(part)


def finite_psnr_db(mse: float | None) -> float | None:
    return None if mse is None or math.isinf(value := psnr_db(mse)) else round(value, 3)


def psnr_interval_db(estimate: Estimate | None) -> list[float | None] | None:
    if estimate is None or estimate.high is None:
        return None
    return [finite_psnr_db(estimate.high), finite_psnr_db(estimate.low)]
