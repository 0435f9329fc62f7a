"""A block map as squares that grow and darken with the damage, for the macro `heat_map`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrvq_common.results.second import PEAK
from rrvq_common.storage.stills import still_under
from rrvq_common.storage.store import Store
from rrvq_headend.reports.reckoning.incidents import Incident

CELL = 10
# A band's highest PSNR, and the side of its squares.
BANDS = ((40, 3), (35, 5), (30, 7), (25, 9), (20, 10))
_VISIBLE_DB = 30


@dataclass(frozen=True)
class HeatMap:
    """Sizes are in tenths of a block. `squares` is an SVG path for each band."""

    width: float
    height: float
    squares: tuple[str, ...]
    blocks: int
    visible_blocks: int
    picture: str | None


def heat_map(store: Store, incident: Incident) -> HeatMap | None:
    """Of its worst frame. None once that has expired."""
    blocks = incident.worst.worst_map if incident.worst else None
    if blocks is None:
        return None
    bands = np.digitize(blocks.mse, [_mse(level_db) for level_db, _ in BANDS])
    squares = tuple(
        "".join(
            f"M{left:g} {top:g}h{side}v{side}h-{side}z"
            for top, left in (np.argwhere(bands == band) * CELL + (CELL - side) / 2).tolist()
        )
        for band, (_, side) in enumerate(BANDS, 1)
    )
    height, width = (CELL * float(side) for side in blocks.mse.shape)
    picture = None
    if still := still_under(store, incident.channel, incident.worst_start, blocks):
        height, width = (CELL * side / blocks.block for side in (still.height, still.width))
        picture = still.url
    visible = int((blocks.mse >= _mse(_VISIBLE_DB)).sum())
    return HeatMap(width, height, squares, blocks.mse.size, visible, picture)


def _mse(level_db: float) -> float:
    return PEAK**2 / 10 ** (level_db / 10)
