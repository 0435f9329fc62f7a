"""Operations on stacks of maps. Rows and columns are the last two axes."""

from __future__ import annotations

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import MACROBLOCK, Grid

# Errors far below this cannot be told apart, and need not be.
FLOOR = np.float32(0.02)


def log(values: np.ndarray) -> np.ndarray:
    return np.log(values + FLOOR)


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
            upper, lower = maps[layer, 2 * row], maps[layer, min(2 * row + 1, rows - 1)]
            out = result[layer, row]
            for column in range(columns // 2):
                left, right = 2 * column, 2 * column + 1
                out[column] = (upper[left] + upper[right] + lower[left] + lower[right]) / 4
            if columns % 2:
                out[-1] = (upper[-1] + lower[-1]) / 2
    return result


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
    shared = np.broadcast_to(np.array(constants, np.float32)[:, None], (len(constants), blocks))
    return np.concatenate([*(stack.reshape(-1, blocks) for stack in maps), shared])
