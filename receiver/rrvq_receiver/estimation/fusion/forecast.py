"""A frame's prior, from the tracker, the maps of its references, and its own picture."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.simd.building import kernel
from rrvq_receiver.estimation.fusion.clues import clue_maps
from rrvq_receiver.estimation.fusion.evidence import Evidence
from rrvq_receiver.estimation.fusion.grids import as_features, beside, in_blocks, log, pooled
from rrvq_receiver.estimation.fusion.network import Network
from rrvq_receiver.estimation.fusion.prior_maps import CARRIED, block_means, gather
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS
from rrvq_receiver.tracking.track import Track

# A belief is a stack of macroblock maps: the expected MSE, its root, and the root's deviation.
BELIEF_LAYERS = 3
_POWERS = np.array([1, 0.5, 0.5], np.float32)[:, None, None]


@dataclass(frozen=True, eq=False)
class Forecast:
    """The prior over the levels, float32 (levels, blocks), and what it was made from.

    `inherited` is the MSE that prediction carries into each macroblock.
    """

    features: np.ndarray
    prior: np.ndarray
    inherited: np.ndarray


def forecast(
    network: Network,
    evidence: Evidence,
    track: Track,
    beliefs: tuple[np.ndarray, np.ndarray, np.ndarray],
    next_change: np.ndarray,
) -> Forecast:
    """A frame's prior over the error levels, before anything is fetched for it.

    `beliefs` are those of the past and future references, and of the latest earlier frame.
    """
    maps = gather(evidence, track, beliefs, next_change)
    sizes, shares = block_means(maps, evidence.grid)
    sizes = log(sizes)
    near = beside(np.stack([sizes[0], sizes[9], sizes[14], sizes[17], shares[0], shares[1]]))
    marked = shares[1] / (shares[1].sum() + 1e-3)
    constants = [
        *(track.kind == kind for kind in "IBM"),
        evidence.codec == "hevc",
        evidence.codec == "mpeg2video",
        np.log1p(evidence.held),
        *log(shares[:2].mean(axis=(1, 2))),
        *(sizes[[0, 9, 11, 13]] * marked).sum(axis=(1, 2)),
    ]
    layers = [sizes, shares, near, evidence.grid.fill[None]]
    if clues := evidence.clues:
        # A receiver takes none of a tracked frame: `rrvq lab clues` shows what they would add.
        residual = log(in_blocks(clues.residual[None], evidence.grid))
        layers += [clue_maps(clues, evidence.grid), residual]
        constants.append(clues.motion_gap)
    features = as_features(layers, constants)
    return Forecast(features, softmax(network(features)), maps[CARRIED].copy())


def softmax(scores: np.ndarray) -> np.ndarray:
    chances = scores - scores.max(axis=0)
    # The floor keeps every level possible, so that a measurement can overrule the prior.
    np.exp(np.maximum(chances, -20, out=chances), out=chances)
    return np.divide(chances, chances.sum(axis=0), out=chances)


@kernel
def moments(chances: np.ndarray) -> np.ndarray:
    """Each block's mean level, mean root, and the root's deviation: (3, blocks)."""
    found = np.zeros((3, chances.shape[1]), np.float32)
    mean, root, total = found[0], found[1], found[2]
    for level in range(len(LEVELS)):
        line, value, value_root = chances[level], LEVELS[level], np.sqrt(LEVELS[level])
        for block in range(len(line)):
            mean[block] += value * line[block]
            root[block] += value_root * line[block]
            total[block] += line[block]
    for block in range(len(total)):
        mean[block] /= total[block]
        root[block] /= total[block]
        total[block] = np.sqrt(max(mean[block] - root[block] * root[block], np.float32(0)))
    return found


def belief(evidence: Evidence, track: Track, ahead: Forecast, chances: np.ndarray) -> np.ndarray:
    """A frame's belief: each block's error, shared out to its macroblocks by the Track."""
    found = moments(chances).reshape(BELIEF_LAYERS, *evidence.grid.shape)
    if evidence.grid.block == MACROBLOCK:
        return found / evidence.grid.fill**_POWERS
    fresh = track.lost + 0.1 * track.marks + 0.02
    return _shared_out(found, evidence.grid.fill, ahead.inherited, fresh)


@kernel
def _shared_out(
    found: np.ndarray, fill: np.ndarray, inherited: np.ndarray, fresh: np.ndarray
) -> np.ndarray:
    rows, columns = fresh.shape
    shared = np.empty((BELIEF_LAYERS, rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            mean = found[0, y >> 1, x >> 1] / fill[y >> 1, x >> 1]
            shared[0, y, x] = inherited[y, x] + mean * fresh[y, x] + np.float32(1e-9)
    whole = pooled(shared[:1])
    for y in range(rows):
        for x in range(columns):
            share = shared[0, y, x] / (whole[0, y >> 1, x >> 1] * fill[y >> 1, x >> 1])
            shared[0, y, x] = found[0, y >> 1, x >> 1] * share
            for layer in (1, 2):
                shared[layer, y, x] = found[layer, y >> 1, x >> 1] * np.sqrt(share)
    return shared
