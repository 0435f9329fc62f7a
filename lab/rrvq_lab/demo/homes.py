"""The demo's story: what befalls the channel, and what each home's line does to it."""

from __future__ import annotations

import numpy as np

from rrvq_common.transport.mpegts.packets import PACKET_BYTES, read_headers, read_pids
from rrvq_lab.encoding import Setting
from rrvq_lab.impair.loss import DATAGRAM_BYTES, Loss, loss_mask

HEADEND = "headend"
LOSSY, OUTAGE, FREEZING, CLEAN, TRANSCODED = "lossy", "outage", "freezing", "clean", "transcoded"
HOMES = LOSSY, OUTAGE, FREEZING, CLEAN, TRANSCODED
DURATION_S = 30
SPARE_ENDS = 0.05
# Longer than the ten seconds that make time unavailable, with ten more after it to end that.
DEAD_LINE_S = range(5, 17)
# Troubles that begin in three homes within five seconds would be reported as one shared incident.
FREEZES_AT_S = range(12, 16)
# A home's dark second within two seconds of these would be settled as the channel's fault.
DEAD_AIR_S = range(22, 25)
UPSTREAM_DAMAGE_AT_S = 27
# FFmpeg's multiplexer gives its first stream this PID.
_VIDEO_PID = 0x100
_DATAGRAM_PACKETS = DATAGRAM_BYTES // PACKET_BYTES


def arriving(encoded: bytes, setting: Setting, loss: Loss, seed: int) -> dict[str, np.ndarray]:
    """Which transport packets reach the headend and each home that gets this very stream.

    They are bool (packets,), by name. The stream has one GOP a second. A freeze takes a GOP's end,
    so it damages no picture.
    """
    packets = np.frombuffer(encoded, np.uint8).reshape(-1, PACKET_BYTES)
    starts = (read_pids(packets) == _VIDEO_PID) & read_headers(packets).unit_start
    second, within = np.divmod(np.cumsum(starts) - 1, setting.gop)
    datagram = np.arange(len(packets)) // _DATAGRAM_PACKETS

    # From the middle of an intra picture, on which the rest of its second depends.
    intra = datagram[(second == UPSTREAM_DAMAGE_AT_S) & (within == 0)]
    sent = ~np.isin(second, DEAD_AIR_S) & (datagram != intra[len(intra) // 2])
    lost = loss_mask(loss, int(datagram[-1]) + 1, seed, SPARE_ENDS)[datagram]
    frozen = np.isin(second, FREEZES_AT_S) & (within >= setting.gop // 2)
    return {
        HEADEND: sent,
        LOSSY: sent & ~lost,
        OUTAGE: sent & ~np.isin(second, DEAD_LINE_S),
        FREEZING: sent & ~frozen,
        CLEAN: sent,
    }


def kept(data: bytes, arrives: np.ndarray) -> bytes:
    """The packets that arrive. Those beyond the end of `arrives`, bool (packets,), all do."""
    packets = np.frombuffer(data, np.uint8).reshape(-1, PACKET_BYTES)
    return np.delete(packets, np.flatnonzero(~arrives[: len(packets)]), axis=0).tobytes()
