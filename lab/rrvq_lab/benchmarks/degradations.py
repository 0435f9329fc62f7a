"""Streams whose damage is known: those of Min's experiment, and what any of them puts on screen."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rrvq_common.sources.opening import open_video
from rrvq_lab.encoding import SETTINGS, Setting, encoded
from rrvq_lab.impair.loss import Loss, RandomLoss, lose
from rrvq_receiver.metrics.min import Verdict

FRAMES = 30
FINE_QP, COARSE_QP = 15, 45
LOSS = RandomLoss(3.0)
LOSS_SEEDS = (0, 1)
# Below this a frame differs from the one sent, but by less than QP 15 itself changes it.
DAMAGED_MSE = 1.0
_SPARED_ENDS = 0.02


@dataclass(frozen=True)
class Degradation:
    """A stream with one known kind of degradation.

    `received` is `sent` itself unless `kind` is transmission. Both files are read-only.
    """

    kind: Verdict
    sent: Path
    received: Path

    def truth(self, mse: float) -> Verdict | None:
        """The right verdict on a frame that is `mse` from the one sent; None if there is none."""
        if self.kind is Verdict.TRANSMISSION and mse < DAMAGED_MSE:
            return None
        return self.kind


def degradations(clip: Path, folder: Path) -> list[Degradation]:
    """Min's cases: 30 frames at QP 15, 30 at QP 45, and 60 at QP 15 that lose slices."""
    fine, coarse = (encoded(clip, _setting(qp)) for qp in (FINE_QP, COARSE_QP))
    lossy = [with_loss(fine, LOSS, seed, folder) for seed in LOSS_SEEDS]
    return [
        Degradation(Verdict.NONE, fine, fine),
        Degradation(Verdict.COMPRESSION, coarse, coarse),
        *(Degradation(Verdict.TRANSMISSION, fine, received) for received in lossy),
    ]


def sensitivity_and_specificity(truths: Sequence[int], verdicts: Sequence[int]) -> np.ndarray:
    """Min's eq. 6 in percent, as (3, 2): a row for each `Verdict`. His figure is their mean."""
    true, found = (np.equal.outer(list(Verdict), each) for each in (truths, verdicts))
    right = np.stack([(true & found).sum(axis=1), (~true & ~found).sum(axis=1)], axis=1)
    return 100 * right / np.maximum(1, np.stack([true.sum(axis=1), (~true).sum(axis=1)], axis=1))


def with_loss(sent: Path, loss: Loss, seed: int, folder: Path) -> Path:
    received = folder / f"{sent.stem}-{seed}.ts"
    received.write_bytes(lose(sent.read_bytes(), loss, seed, _SPARED_ENDS))
    return received


def lumas_by_pts(stream: Path) -> dict[int | None, np.ndarray]:
    with open_video(str(stream)) as video:
        return {picture.pts: picture.luma.copy() for picture in video}


def on_screen(
    sent: dict[int | None, np.ndarray], received: dict[int | None, np.ndarray]
) -> Iterator[tuple[np.ndarray, float]]:
    """For each sent frame, the picture shown and its true MSE. A missing one holds the last."""
    shown = None
    for pts, luma in sent.items():
        shown = received.get(pts, shown)
        if shown is not None:
            error = np.subtract(shown, luma, dtype=np.float32)
            yield shown, float(np.vdot(error, error)) / error.size


def _setting(qp: int) -> Setting:
    options = {**dict(SETTINGS["sd"].options), "preset": "veryfast", "qp": str(qp)}
    size = {"width": 720, "height": 480, "frames": FRAMES}
    return replace(SETTINGS["sd"], bit_rate=0, options=tuple(options.items()), **size)  # type: ignore[arg-type]
