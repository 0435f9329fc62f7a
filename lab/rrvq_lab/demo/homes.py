"""The demo's homes, and what each one's line does to the stream."""

from __future__ import annotations

import numpy as np

from rrvq_common.transport.mpegts.packets import read_headers, read_pids
from rrvq_lab.encoding import Setting
from rrvq_lab.impair.loss import Loss, lose

LOSSY = "lossy"
HOMES = (LOSSY, "outage", "freezing", "clean")
SPARE_ENDS = 0.05
FREEZES_AT_S = (4, 11, 12, 23)
# Longer than the ten seconds that make time unavailable.
OUTAGE_S = range(6, 18)
# FFmpeg's multiplexer gives its first stream this PID.
_VIDEO_PID = 0x100


def received(sent: bytes, setting: Setting, loss: Loss, seed: int) -> dict[str, bytes]:
    """The stream as each home gets it, by the home's name.

    The stream has one GOP a second. A freeze takes a GOP's end, so it damages no picture.
    """
    packets = np.frombuffer(sent, np.uint8).reshape(-1, 188)
    starts = (read_pids(packets) == _VIDEO_PID) & read_headers(packets).unit_start
    second, within = np.divmod(np.cumsum(starts) - 1, setting.gop)
    frozen = np.isin(second, FREEZES_AT_S) & (within >= setting.gop // 2)
    return {
        LOSSY: lose(sent, loss, seed, SPARE_ENDS),
        "outage": packets[~np.isin(second, OUTAGE_S)].tobytes(),
        "freezing": packets[~frozen].tobytes(),
        "clean": sent,
    }
