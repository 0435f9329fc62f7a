"""`compare` and its result."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from rrvq_common.results.second import Second
    from rrvq_receiver.frames import FrameResult


@dataclass(frozen=True, eq=False)
class Comparison:
    """A received file, measured frame by frame against its reference.

    `frames` and `summary` hold what `--frames` and `--summary` write. `maps` has the (block rows,
    block columns) MSE of each frame with an error, under the frame's position in `frames`.
    `block` is a block's side in pixels.
    """

    frames: list[dict[str, Any]]
    maps: dict[int, NDArray[np.float32]]
    block: int
    summary: dict[str, Any]


def compare(
    reference: str | PathLike[str],
    received: str | PathLike[str],
    *,
    profile: str = "default",
    copy: bool = False,
    block: int = 32,
) -> Comparison:
    """Measure a received file against its reference. Raises RrvqError for an unusable input.

    With `copy` its pictures are not expected to be identical: a transcode, or a capture. `block`
    is the side of a map's blocks in pixels, 16 or 32.
    """
    from rrvq_common.reference.scheme import Scheme
    from rrvq_lab.comparison import CHANNEL, run_both_ends
    from rrvq_receiver.outputs import OutputPaths, frame_record

    frames: list[dict[str, Any]] = []
    maps: dict[int, NDArray[np.float32]] = {}

    def keep(_: Second, results: list[FrameResult]) -> None:
        for result in results:
            if result.mse is not None:
                maps[len(frames)] = result.mse
            frames.append(frame_record(result))

    scheme = Scheme.for_channel(CHANNEL, profile.lower(), block)
    summary = run_both_ends(
        fspath(reference), fspath(received), scheme, OutputPaths(), keep, copy=copy
    )
    return Comparison(frames, maps, scheme.block, summary.to_json())
