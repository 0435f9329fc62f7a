"""Holds a receiver's output files against the truth."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture
from rrvq_common.results.second import Status, psnr_db
from rrvq_common.sources.opening import open_video
from rrvq_lab.rig.truth import block_mse, pearson

# Below this frame MSE, a map is too faint for its correlation to mean much.
VISIBLE_MSE = 1.0


@dataclass(frozen=True, eq=False)
class CheckedFrame:
    """One frame's estimate beside its truth. The maps are float32 (block rows, block columns)."""

    frame: int
    status: Status
    identical: bool
    estimated_mse: float
    true_mse: float
    estimated_map: np.ndarray
    true_map: np.ndarray


@dataclass(frozen=True, eq=False)
class Agreement:
    """A run's frames, checked against the truth.

    `worst` is the frame of the highest true MSE, and `worst_picture` what it showed.
    """

    frames: list[CheckedFrame]
    block: int
    worst: CheckedFrame
    worst_picture: Picture


def check(reference: Path, frames: Path, maps: Path, pictures: Path) -> Agreement:
    lines = [json.loads(line) for line in frames.read_text().splitlines()]
    if all(line["mse"] is None for line in lines):
        raise RrvqError("the receiver could not measure any frame against the headend")
    with np.load(maps) as archive:
        estimates, block = archive["mse"], int(archive["block"])
    checked: list[CheckedFrame] = []
    worst: tuple[CheckedFrame, Picture] | None = None
    with open_video(str(reference)) as sent, open_video(str(pictures)) as screen:
        originals = enumerate(sent)
        for line, estimate, shown in zip(lines, estimates, screen, strict=True):
            # Where the channel itself was at fault, there is no original to estimate against.
            if line["mse"] is None:
                continue
            original = next(picture for index, picture in originals if index == line["frame"])
            frame = CheckedFrame(
                frame=line["frame"],
                status=Status(line["status"]),
                identical=all(map(np.array_equal, original.planes, shown.planes)),
                estimated_mse=line["mse"],
                true_mse=float(np.mean((original.luma.astype(np.float32) - shown.luma) ** 2)),
                estimated_map=estimate,
                true_map=block_mse(original.luma, shown.luma, block),
            )
            checked.append(frame)
            if worst is None or frame.true_mse > worst[0].true_mse:
                worst = frame, shown
    assert worst is not None
    return Agreement(checked, block, *worst)


def describe(frames: list[CheckedFrame]) -> str:
    decoded = [f for f in frames if f.status is not Status.MISSING]
    right = sum((f.status is Status.INTACT) == f.identical for f in decoded)
    rows = {"Intact or damaged": f"right for {right} of {len(decoded)} decoded frames"}
    estimated, true = np.array([(f.estimated_mse, f.true_mse) for f in frames]).T
    rows["PSNR"] = f"{decibels(estimated.mean())} estimated, {decibels(true.mean())} true"
    if true.std():
        rows["Frame MSE"] = f"r = {pearson(estimated, true):.3f} over {len(frames)} frames"
    if visible := [f for f in frames if f.true_mse >= VISIBLE_MSE]:
        map_r = np.mean([pearson(f.estimated_map, f.true_map) for f in visible])
        rows["Block MSE"] = (
            f"r = {map_r:.3f}, the mean of {len(visible)} frames "
            f"with an MSE of {VISIBLE_MSE:g} or more"
        )
    return "\n".join(f"  {name:<19}{text}" for name, text in rows.items())


def decibels(mse: float) -> str:
    return f"{psnr_db(mse):.1f} dB" if mse else "no error"
