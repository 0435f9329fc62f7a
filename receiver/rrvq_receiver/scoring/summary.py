"""The figures of a whole run, in constant memory."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import Any

from rrvq_common.results.second import Estimate, Second, psnr_db
from rrvq_receiver.scoring.score import run_score


class Summary:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._causes: Counter[str] = Counter()
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._seconds_with: Counter[str] = Counter()
        self._squared_error = self._score_sum = self._worst_mse = 0.0
        self._worst_score = 5.0

    def __bool__(self) -> bool:
        return bool(self._counts)

    def add(self, second: Second) -> None:
        self._counts.update(
            frames=second.frames,
            damaged_frames=second.damaged_frames,
            missing_frames=second.missing_frames,
            unmeasured_frames=second.unmeasured_frames,
            seconds=1,
            errored_seconds=int(second.damaged_frames + second.missing_frames > 0),
        )
        self._causes[second.cause.value] += 1
        for name, value in second.metrics.items():
            self._sums[name] += value
            self._seconds_with[name] += 1
        if second.score is not None:
            self._score_sum += second.score * second.frames
            self._worst_score = min(self._worst_score, second.score)
        if second.estimate:
            self._squared_error += second.estimate.mse * (second.frames - second.unmeasured_frames)
            self._worst_mse = max(self._worst_mse, second.estimate.mse)

    def to_json(self) -> dict[str, Any]:
        """A PSNR is null where it is infinite or unmeasured; `mse` tells the two apart."""
        frames = self._counts["frames"]
        measured = frames - self._counts["unmeasured_frames"]
        mse = self._squared_error / measured if measured else None
        return {
            "score": run_score(self._score_sum / frames, self._worst_score) if frames else None,
            "worst_second_score": self._worst_score if frames else None,
            **self._counts,
            "mse": mse,
            "psnr_db": finite_psnr_db(mse),
            "worst_second_psnr_db": finite_psnr_db(self._worst_mse),
            "seconds_by_cause": dict(self._causes),
            "metrics": {name: self._sums[name] / n for name, n in self._seconds_with.items()},
        }

    def to_text(self) -> str:
        if not self:
            return "Nothing was measured."
        figures = self.to_json()
        causes = ", ".join(f"{count} {cause}" for cause, count in self._causes.most_common())
        lines = [
            "Score {score:.2f} of 5, in the worst second {worst_second_score:.2f}",
            "{frames} frames: {damaged_frames} damaged, {missing_frames} missing, "
            "{unmeasured_frames} unmeasured",
            "{seconds} seconds: {errored_seconds} errored. By cause: " + causes,
        ]
        if figures["psnr_db"] is not None:
            lines.append("PSNR {psnr_db:.1f} dB, in the worst second {worst_second_psnr_db:.1f} dB")
        return "\n".join(lines).format(**figures)


def finite_psnr_db(mse: float | None) -> float | None:
    return None if mse is None or math.isinf(value := psnr_db(mse)) else round(value, 3)


def psnr_interval_db(estimate: Estimate | None) -> list[float | None] | None:
    if estimate is None or estimate.high is None:
        return None
    return [finite_psnr_db(estimate.high), finite_psnr_db(estimate.low)]
