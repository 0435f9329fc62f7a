"""A frame's final map, from its own measurement and those of its neighbours in space and time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rrvq_common.simd.building import kernel
from rrvq_receiver.estimation.fusion.evidence import Evidence
from rrvq_receiver.estimation.fusion.forecast import Forecast, moments
from rrvq_receiver.estimation.fusion.grids import as_features, beside, in_blocks, log
from rrvq_receiver.estimation.fusion.network import Network
from rrvq_receiver.estimation.wyner_ziv.measurement import Measurement
from rrvq_receiver.tracking.track import Track

BEHIND = 2
AHEAD = 9
# The layers of a frame's sheet, all on the block grid.
POSTERIOR, ALONE, SURPRISE, DOUBT, CHANGE, LOST, PRIOR, PRIOR_DOUBT, KEPT = range(9)
_SHOWN = 6
# How far the models may be out on a whole frame, as a relative deviation.
MODEL_DOUBT = 0.1


@dataclass(frozen=True, eq=False)
class Fused:
    """A frame's error after smoothing, and as the filter alone had it.

    `features` are the network's inputs, less the forecast's. `energy` and `deviation` are float32
    (blocks,), in the units of the levels. `damage_share` is the part of each block's error that is
    not a copy's own noise, if the network tells.
    """

    features: np.ndarray
    energy: np.ndarray
    filtered: np.ndarray
    deviation: np.ndarray
    damage_share: np.ndarray | None


def clean_sheet(evidence: Evidence) -> np.ndarray:
    sheet = np.zeros((KEPT + 1, *evidence.grid.shape), np.float32)
    sheet[[POSTERIOR, ALONE, PRIOR]] = log(np.zeros(1, np.float32))
    sheet[CHANGE] = log(in_blocks(evidence.statistics.change[None], evidence.grid))
    return sheet


def damaged_sheet(
    evidence: Evidence,
    track: Track,
    ahead: Forecast,
    posterior: np.ndarray,
    measured: Measurement | None,
) -> np.ndarray:
    """A damaged frame's sheet: the maps that its neighbours' smoothing reads.

    It is float32 (layers, block rows, block columns).
    """
    before, after = moments(ahead.prior), moments(posterior)
    alone = measured.energy + 0.25 * after[0] if measured else before[0]
    change, lost, inherited = in_blocks(
        np.stack([evidence.statistics.change, track.lost, ahead.inherited]), evidence.grid
    ).reshape(3, -1)
    layers = [
        log(after[0]),
        log(alone),
        np.clip(log(after[0]) - log(before[0]), -4, 4),
        after[2] / (after[1] + 0.1),
        log(change),
        lost,
        log(before[0]),
        before[2] / (before[1] + 0.1),
        np.minimum(inherited / (before[0] + 0.01), 1),
    ]
    return np.stack(layers).reshape(-1, *evidence.grid.shape)


def tracked_context(sheets: Sequence[np.ndarray]) -> list[np.ndarray]:
    """What its neighbours tell of a frame. `sheets` run from BEHIND before it to AHEAD after it."""
    own = sheets[BEHIND]
    hindsight = _hindsight(own[POSTERIOR], tuple(sheets[BEHIND + 1 :]))
    np.log(hindsight[0], out=hindsight[0])
    near = beside(np.stack([own[POSTERIOR], own[SURPRISE], own[PRIOR], hindsight[1]]))
    around = [sheets[BEHIND + step][:_SHOWN] for step in (-2, -1, 1, 2, 3)]
    return [*around, hindsight, near]


def fuse(
    network: Network,
    own: np.ndarray,
    context: list[np.ndarray],
    ahead: Forecast,
    measured: Measurement | None,
) -> Fused:
    """A frame's smoothed error, from its `own` sheet and stacks of maps about its neighbours."""
    filtered = np.maximum(np.exp(own[POSTERIOR]) - 0.02, 1e-5).ravel()
    share = filtered / filtered.sum()
    constants = [
        np.log(measured.count) if measured else -1.0,
        np.log(measured.step) if measured else 0.0,
        own[SURPRISE].ravel() @ share,
        own[POSTERIOR].ravel() @ share,
    ]
    features = as_features([own, *context], constants)
    outputs = network(features, ahead.features)
    # The network gives a factor that was fitted to the mean: a fit of logarithms is biased low.
    energy = filtered * np.exp(np.clip(outputs[0], -6, 6))
    if measured:
        # Where many blocks are damaged, their plain sum is surer than any model.
        total, plain = float(energy.sum()), float(measured.energy.sum())
        doubt = (MODEL_DOUBT * max(total, plain)) ** 2 + (total - plain) ** 2 / 4
        energy *= 1 + doubt / (doubt + measured.variance(energy)) * (plain / total - 1)
    damage_share = (1 + np.tanh(outputs[1] / 2)) / 2 if len(outputs) > 1 else None
    return Fused(features, energy, filtered, 2 * own[DOUBT].ravel() * energy, damage_share)


@kernel
def _hindsight(posterior: np.ndarray, later: tuple[np.ndarray, ...]) -> np.ndarray:
    """What later frames tell of each block's error, as seven layers.

    While a block's error is only handed on, every later surprise there says something about it.

    The layers are the weight of the later frames; their surprises; the means of their posteriors,
    measurements and changes; the jump of the picture where it is mended, which is about its error;
    and how much of that error reaches the last frame.
    """
    own = posterior.ravel()
    found = np.zeros((7, len(own)), np.float32)
    found[0].fill(0.1)
    found[6].fill(1)
    for maps in later:
        sheet = maps.reshape(len(maps), -1)
        for block in range(len(own)):
            reach = found[6, block] * np.sqrt(sheet[KEPT, block])
            found[0, block] += reach
            found[1, block] += reach * sheet[SURPRISE, block]
            found[2, block] += reach * (sheet[POSTERIOR, block] - own[block])
            found[3, block] += reach * (sheet[ALONE, block] - own[block])
            found[4, block] += reach * sheet[CHANGE, block]
            found[5, block] += (found[6, block] - reach) * (sheet[CHANGE, block] - own[block])
            found[6, block] = reach
    for layer in (2, 3, 4):
        for block in range(len(own)):
            found[layer, block] /= found[0, block]
    return found.reshape(7, *posterior.shape)
