"""What calibration has found out about a copy, in words and for the summary."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from rrvq_receiver.copies.calibration import TO_FULL_RANGE, TO_LIMITED_RANGE, Calibration, Size
from rrvq_receiver.copies.stretch import Pairing

_RANGES = {TO_FULL_RANGE: "full", TO_LIMITED_RANGE: "limited"}
_RATES = {0.5: "half the frame rate", 2.0: "double the frame rate"}


@dataclass(frozen=True)
class Findings:
    """How a copy differs from the reference. Pairs are across and down.

    `bars` is the width of each of two opposite bars in the copy's pixels, and negative where the
    copy lacks that much of the reference. `shift` is in the reference's pixels, to the right and
    down. `range` is the copy's, where it is not the reference's.
    """

    size: tuple[int, int]
    reference_size: tuple[int, int]
    bars: tuple[int, int]
    shift: tuple[int, int]
    gain: float
    offset: float
    range: str | None
    frame_rate_ratio: float
    deinterlaced: bool

    @classmethod
    def of(cls, calibration: Calibration, pairing: Pairing) -> Findings:
        """For the run's first picture."""
        picture = pairing.run[0].picture
        size = Size.of(picture)
        found = calibration.for_size(size)
        bars, shift = [], []
        for axis in (0, 1):
            start, end, side = found.place[axis], found.place[axis + 2], found.reference[axis]
            shown = side * found.crop.size[axis] / (end - start)
            bars.append(round((size[axis] - shown) / 2))
            shift.append(round((side - start - end) / 2))
        return cls(
            size=(size.width, size.height),
            reference_size=(found.reference.width, found.reference.height),
            bars=(bars[0], bars[1]),
            shift=(shift[0], shift[1]),
            gain=round(found.levels.gain, 3),
            offset=round(found.levels.offset, 1),
            range=_RANGES.get(found.levels),
            frame_rate_ratio=1.0 if pairing.same_rate else round(pairing.rate, 2),
            deinterlaced=found.interlaced and not picture.frame.interlaced_frame,
        )

    def to_json(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    def __str__(self) -> str:
        parts = ["{}x{}".format(*self.size)]
        if self.size != self.reference_size:
            parts[0] += " for {}x{}".format(*self.reference_size)
        for bar, sides in zip(self.bars, ("left and right", "top and bottom"), strict=True):
            if bar:
                parts.append(f"bars of {bar} {sides}" if bar > 0 else f"{-bar} cut off {sides}")
        if any(self.shift):
            parts.append("shifted by {} across and {} down".format(*self.shift))
        if self.range:
            parts.append(f"{self.range} range")
        else:
            parts += [f"gain {self.gain:g}"] * (self.gain != 1)
            parts += [f"offset {self.offset:+g}"] * (self.offset != 0)
        if (rate := self.frame_rate_ratio) != 1:
            parts.append(_RATES.get(rate, f"{rate:g} times the frame rate"))
        return ", ".join(parts + ["deinterlaced"] * self.deinterlaced)
