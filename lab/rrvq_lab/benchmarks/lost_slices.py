"""H.264 that loses whole slices, decoded with and without what hides the edges of blocks."""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import av
import numpy as np

from rrvq_common.media.picture import read_planes
from rrvq_lab.encoding import Setting, encoded
from rrvq_lab.impair.loss import Loss

_UNIT_START = re.compile(b"(?=\0\0\1)")
_SLICE_TYPES = (1, 5)
_MACROBLOCK = 16


class Hole(Enum):
    """What a decoder shows in the place of a lost slice."""

    BLACK = "black"
    STALE = "from an older picture"
    CONCEALED = "concealed"


@dataclass(frozen=True)
class Conditions:
    """Whether a codec smooths the edges of blocks, and what its decoder does about a loss."""

    loop_filter: bool
    hole: Hole

    @property
    def name(self) -> str:
        whose = {PAPERS: " (the papers' conditions)", OURS: " (ours)"}.get(self, "")
        loop_filter = "Loop filter" if self.loop_filter else "No loop filter"
        return f"{loop_filter}, holes {self.hole.value}{whose}"


PAPERS = Conditions(loop_filter=False, hole=Hole.BLACK)
OURS = Conditions(loop_filter=True, hole=Hole.CONCEALED)
CONDITIONS = (
    PAPERS,
    Conditions(loop_filter=False, hole=Hole.STALE),
    Conditions(loop_filter=False, hole=Hole.CONCEALED),
    OURS,
)


def coded_pictures(
    clip: Path, size: tuple[int, int], frames: int, gop: int, qp: int, conditions: Conditions
) -> list[bytes]:
    """The clip as I and P pictures at a fixed quantiser, with a slice for each row of blocks."""
    width, height = size
    tuning = (
        f"slice-max-mbs={-(-width // _MACROBLOCK)}:no-deblock={int(not conditions.loop_filter)}"
        ":ipratio=1:scenecut=0:cpu-independent=1"
    )
    options = (
        ("profile", "main"),
        ("preset", "veryfast"),
        ("qp", str(qp)),
        ("x264-params", tuning),
    )
    setting = Setting(width, height, frames, 0, "libx264", options, gop, b_frames=0)
    with av.open(encoded(clip, setting)) as container:
        return [bytes(packet) for packet in container.demux(video=0) if packet.size]


def with_lost_slices(pictures: list[bytes], loss: Loss, seed: int) -> list[bytes]:
    """The same pictures less some slices. The first is spared, and none is lost whole."""
    marks, received = loss.marks(seed), pictures[:1]
    for picture in pictures[1:]:
        units = [unit for unit in _UNIT_START.split(picture) if len(unit) > 3]
        slices = [index for index, unit in enumerate(units) if unit[3] & 0x1F in _SLICE_TYPES]
        lost = [index for index in slices if next(marks)][: len(slices) - 1]
        received.append(b"".join(unit for index, unit in enumerate(units) if index not in lost))
    return received


def decoded(pictures: list[bytes], conditions: Conditions) -> list[np.ndarray]:
    """The luma of each coded picture: uint8 (rows, columns)."""
    decoder = av.CodecContext.create("h264", "r")
    decoder.thread_count = 1
    unconcealed = {} if conditions.hole is Hole.CONCEALED else {"ec": "0"}
    decoder.options = {"flags": "+output_corrupt", **unconcealed}
    packets = (*map(av.Packet, pictures), None)
    frames = (frame for packet in packets for frame in decoder.decode(packet))
    # A hole keeps what its buffer held. While we hold every frame, each buffer is new and zero.
    held = list(frames) if conditions.hole is Hole.BLACK else frames
    return [read_planes(frame)[0][0].copy() for frame in held]


def true_mse(shown: np.ndarray, sent: np.ndarray) -> float:
    error = np.subtract(shown, sent, dtype=np.float32)
    return float(np.vdot(error, error)) / error.size
