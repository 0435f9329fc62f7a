"""The transcoder that one of the demo's homes is behind."""

from __future__ import annotations

import io
from dataclasses import replace
from itertools import chain
from pathlib import Path

from av.video.reformatter import VideoReformatter

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.media.picture import black_picture
from rrvq_common.reference.signature import macroblock_sums
from rrvq_lab.copying import filtered, on_screen, write_copy
from rrvq_lab.encoding import Setting
from rrvq_receiver.copies.calibration import TO_FULL_RANGE, Calibration, Size

SCALE, RATE_SHARE = 0.75, 0.4


def transcode(story: Path, whole: bytes, target: Path, setting: Setting) -> None:
    """Write two laps, smaller and at a lower rate: the story as the headend had it, and one whole.

    It holds its picture over dead air, as transcoders do.
    """
    width, height = (2 * round(SCALE * side / 2) for side in (setting.width, setting.height))
    laps = chain(on_screen(story), on_screen(io.BytesIO(whole)))
    pictures = filtered(laps, f"scale={width}:{height}", setting.fps)
    write_copy(pictures, target, replace(setting, bit_rate=round(RATE_SHARE * setting.bit_rate)))
    _compile_kernels()


def _compile_kernels() -> None:
    """Those that only a copy needs. Compiling them live would hold both ends up."""
    picture = black_picture(MACROBLOCK, MACROBLOCK)
    size = Size.of(picture)
    macroblock_sums(picture.luma)
    Calibration(size, size, size.whole, size.whole, TO_FULL_RANGE).apply(
        picture, VideoReformatter()
    )
