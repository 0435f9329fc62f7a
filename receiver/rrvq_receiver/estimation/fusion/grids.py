"""Operations on stacks of maps. Rows and columns are the last two axes."""

from __future__ import annotations

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.simd.building import inlined

# Errors far below this cannot be told apart, and need not be.
FLOOR = np.float32(0.02)


def log(values: np.ndarray) -> np.ndarray:
    raised = values + FLOOR
    return np.log(raised, out=raised)


def in_blocks(maps: np.ndarray, grid: Grid) -> np.ndarray:
    """Maps of macroblocks as maps of the grid's blocks."""
    return maps if grid.block == MACROBLOCK else pooled(maps)


@compiled()
def pooled(maps: np.ndarray) -> np.ndarray:
    """The mean of each 2×2 cells: from macroblocks to blocks."""
    layers, rows, columns = maps.shape
    result = np.empty((layers, (rows + 1) // 2, (columns + 1) // 2), np.float32)
    for layer in range(layers):
        for row in range(result.shape[1]):
            lower = maps[layer, min(2 * row + 1, rows - 1)]
            pool_lines(maps[layer, 2 * row], lower, result[layer, row])
    return result


@inlined
def pool_lines(upper: np.ndarray, lower: np.ndarray, out: np.ndarray) -> None:
    for column in range(len(upper) // 2):
        left, right = 2 * column, 2 * column + 1
        out[column] = (upper[left] + upper[right] + lower[left] + lower[right]) * np.float32(0.25)
    if len(upper) % 2:
        out[-1] = (upper[-1] + lower[-1]) * np.float32(0.5)


@compiled()
def beside(maps: np.ndarray) -> np.ndarray:
    """The mean of the cells left and right, then of those above and below: twice the layers."""
    layers, rows, columns = maps.shape
    result = np.empty((2 * layers, rows, columns), np.float32)
    for layer in range(layers):
        for row in range(rows):
            line = maps[layer, row]
            above, below = maps[layer, max(row - 1, 0)], maps[layer, min(row + 1, rows - 1)]
            for column in range(columns):
                sides = line[max(column - 1, 0)] + line[min(column + 1, columns - 1)]
                result[layer, row, column] = sides / 2
                result[layers + layer, row, column] = (above[column] + below[column]) / 2
    return result


def as_features(maps: list[np.ndarray], constants: list[float]) -> np.ndarray:
    """Stacks of maps, and values that hold for the whole frame: float32 (features, blocks)."""
    blocks = maps[0][0].size
    rows = [stack.reshape(-1, blocks) for stack in maps]
    varying = sum(map(len, rows))
    features = np.empty((varying + len(constants), blocks), np.float32)
    np.concatenate(rows, out=features[:varying])
    features[varying:] = np.array(constants, np.float32)[:, None]
    return features
