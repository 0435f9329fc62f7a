"""The transcoder that one of the demo's homes is behind."""

from __future__ import annotations

import io
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.reference.signature import macroblock_sums
from rrvq_lab.copying import filtered, on_screen, write_copy
from rrvq_lab.encoding import Setting

SCALE, RATE_SHARE = 0.75, 0.4


def transcode(story: Path, whole: bytes, target: Path, setting: Setting) -> None:
    """Write two laps, smaller and at a lower rate: the story as the headend had it, and one whole.

    It holds its picture over dead air, as transcoders do.
    """
    width, height = (2 * round(SCALE * side / 2) for side in (setting.width, setting.height))
    laps = chain(on_screen(story), on_screen(io.BytesIO(whole)))
    pictures = filtered(laps, f"scale={width}:{height}", setting.fps)
    write_copy(pictures, target, replace(setting, bit_rate=round(RATE_SHARE * setting.bit_rate)))
    # Both ends need this kernel, and compiling it would hold them up if they did that live.
    macroblock_sums(np.zeros((MACROBLOCK, MACROBLOCK), np.uint8))
