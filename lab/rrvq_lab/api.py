"""The public Python API. Everything else in the four packages is internal and may change."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike, fspath
from typing import Any

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.second import Second
from rrvq_lab.comparison import CHANNEL, run_both_ends
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.outputs import OutputPaths, frame_record

__all__ = ["Comparison", "RrvqError", "compare"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """`frames` and `summary` hold what `--frames` and `--summary` write.

    `maps` has the float32 (block rows, block columns) MSE of each frame with an error, under the
    frame's position in `frames`.
    """

    frames: list[dict[str, Any]]
    maps: dict[int, np.ndarray]
    block: int
    summary: dict[str, Any]


def compare(
    reference: str | PathLike[str], received: str | PathLike[str], *, profile: str = "default"
) -> Comparison:
    """Measure a received file against its reference. Raises RrvqError for an unusable input."""
    frames: list[dict[str, Any]] = []
    maps: dict[int, np.ndarray] = {}

    def keep(_: Second, results: list[FrameResult]) -> None:
        for result in results:
            if result.mse is not None:
                maps[len(frames)] = result.mse
            frames.append(frame_record(result))

    scheme = Scheme.for_channel(CHANNEL, profile)
    summary = run_both_ends(fspath(reference), fspath(received), scheme, OutputPaths(), keep)
    return Comparison(frames, maps, scheme.block, summary.to_json())
