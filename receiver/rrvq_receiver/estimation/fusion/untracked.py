"""The prior and the smoother's inputs for a frame that has no tracker: from pictures alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_receiver.estimation.fusion.clues import Clues, clue_maps
from rrvq_receiver.estimation.fusion.episode import Episode, Side, stride_of
from rrvq_receiver.estimation.fusion.evidence import CopyError
from rrvq_receiver.estimation.fusion.forecast import Forecast, softmax
from rrvq_receiver.estimation.fusion.grids import FLOOR, as_features, beside, in_blocks, log
from rrvq_receiver.estimation.fusion.network import Network
from rrvq_receiver.estimation.fusion.smoothing import ALONE, POSTERIOR, SURPRISE
from rrvq_receiver.tracking.motion import moved

# The smoother sees this many frames on each side one by one, and the rest summed up.
_SHOWN_FRAMES = 2
_NO_COPY = CopyError(0, 0)


def forecast(
    network: Network, episode: Episode, beliefs: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> Forecast:
    """A frame's prior. `beliefs` are of its two references, and of the latest earlier frame."""
    evidence, clues, motion = episode.evidence, episode.clues, episode.track.motion
    assert motion is not None
    seen, grid, copy = evidence.statistics, evidence.grid, evidence.copy or _NO_COPY
    past, future = (moved(beliefs[way], motion.vectors[way]) for way in (0, 1))
    texture = seen.across**2 + seen.down**2
    edges = (np.maximum(seen.left - seen.across, 0) + np.maximum(seen.top - seen.down, 0)) ** 2
    sides = zip(episode.sides, episode.distances, strict=True)
    jumps = [layer for side, distance in sides for layer in _jumps(side, distance, clues)]
    leading = [past[0], future[0], beliefs[2][0], texture, clues.residual, jumps[1], jumps[5]]
    others = [
        *(*past[1:], *future[1:], beliefs[0][0], beliefs[1][0]),
        *(seen.change, episode.following.statistics.change, evidence.activity, seen.variance),
        *(
            jumps[0],
            *jumps[2:5],
            *jumps[6:],
            edges,
            texture * (copy.steady_mse / (texture.mean() + 1)),
        ),
    ]
    sizes = in_blocks(np.stack(leading + others), grid)
    totals = log(sizes[: len(leading)].mean(axis=(1, 2)))
    sizes, marks = log(sizes), clue_maps(clues, grid)
    telling = np.concatenate([sizes[: len(leading)], marks[:2]])
    # A lost slice is a run of macroblocks along a row.
    rows = np.broadcast_to(telling[4:].mean(axis=2, keepdims=True), telling[4:].shape)
    constants = [
        *totals,
        *telling[3:].mean(axis=(1, 2)),
        *(distance > 0 for distance in episode.distances),
        *(value for side in episode.sides for value in (side.ends, side.frames / 3)),
        np.log(stride_of(episode.line)),
        np.log1p(min(evidence.held, 30)),
        clues.motion_gap,
        evidence.copy is not None,
        *np.log1p(copy),
        grid.block == MACROBLOCK,
    ]
    likeness = in_blocks(seen.correlation[None], grid)
    maps = [sizes, marks, likeness, beside(telling), rows, grid.fill[None]]
    features = as_features(maps, constants)
    inherited = (past[0] + future[0]) / max(1, np.count_nonzero(episode.distances))
    return Forecast(features, softmax(network(features)), inherited)


def _jumps(side: Side, distance: int, own: Clues) -> list[np.ndarray]:
    """How much the picture jumps on one side, where motion does not explain it.

    An error makes a jump of about its own size where it appears, and where it is mended. The layers
    are the jump up to the reference, the largest, the least, and that at the damage's end.
    """
    nothing = np.zeros_like(own.residual)
    steps = np.stack([step.residual for step in side.steps or (own,)])
    last = steps[-1] if side.ends else nothing
    return [steps[: distance or 1].sum(axis=0), steps.max(axis=0), steps.min(axis=0), last]


def context(episode: Episode, sheet_at: Callable[[int], np.ndarray]) -> list[np.ndarray]:
    """What its neighbours in time and space tell of each block of a frame, as stacks of maps."""
    own, grid = sheet_at(0), episode.evidence.grid
    past, future = (_along(side, own, sheet_at, grid) for side in episode.sides)
    weight, posterior, alone, surprise = past[-1] + future[-1]
    level = np.exp(own[POSTERIOR])
    both = np.stack(
        [
            np.log((posterior + level) / (weight + 1)) - own[POSTERIOR],
            np.log((alone + np.exp(own[ALONE])) / (weight + 1)) - own[POSTERIOR],
            surprise,
        ]
    )
    for sums in (past[-1], future[-1]):
        sums[1:3] = np.log((sums[1:3] + 0.1 * level) / (sums[0] + 0.1)) - own[POSTERIOR]
    near = beside(np.stack([own[POSTERIOR], own[SURPRISE], both[1]]))
    return [*past, *future, both, near]


def _along(
    side: Side, own: np.ndarray, sheet_at: Callable[[int], np.ndarray], grid: Grid
) -> list[np.ndarray]:
    """The nearest frames' maps, followed along the motion, and last the weighted sums of all.

    A frame weighs less for every jump on the way to it that is large against the block's error.
    """
    level = np.exp(own[POSTERIOR])
    shown = [np.zeros((4, *grid.shape), np.float32) for _ in range(_SHOWN_FRAMES)]
    sums = np.zeros((4, *grid.shape), np.float32)
    reach, vectors = np.ones_like(level), np.zeros((*grid.shape, 2), np.float32)
    for index, step in enumerate(side.steps[: side.frames]):
        *shift, jump = in_blocks(np.stack([*np.moveaxis(step.vectors, 2, 0), step.residual]), grid)
        vectors += np.stack(shift, axis=2) * np.float32(side.sign * MACROBLOCK / grid.block)
        sheet = sheet_at(-side.sign * (index + 1))
        sizes = np.exp(sheet[[POSTERIOR, ALONE]])
        found = moved(np.concatenate([sizes, sheet[None, SURPRISE]]), vectors)
        reach = reach * (level + FLOOR) / (level + FLOOR + np.float32(0.5) * jump)
        sums[0] += reach
        sums[1:] += reach * found
        if index < _SHOWN_FRAMES:
            shown[index] = np.stack([*(np.log(found[:2]) - own[POSTERIOR]), found[2], reach])
    return [*shown, sums]
