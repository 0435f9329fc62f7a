"""The page's charts and pictures."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
from PIL import Image

from rrvq_common.results.second import PEAK, psnr_db
from rrvq_headend.reports.reckoning.steps import round_width_s
from rrvq_headend.reports.render.charts import BANDS, Chart, Stretch
from rrvq_lab.compare_page.digesting import Span
from rrvq_receiver.frames import FrameResult

# The class in the style sheet of each state of a frame. A bin takes the first that it has.
STATES = {
    "missing": "unavailable",
    "damaged": "errored",
    "upstream": "upstream",
    "unmeasured": "absent",
    "similar": "clean",
    "intact": "clean",
}
# Those of a report's bands.
COLOURS = ("#ffe95c", "#fca50a", "#e8552d", "#b0206a", "#57106e")
_OPACITIES = (120, 170, 185, 195, 205)
_BEST_DB, _WORST_DB = 60, 10
_THUMBNAIL_PIXELS = 280
_TICKS = 8


@dataclass
class Timeline(Chart):
    """A chart over a file's own time, in milliseconds."""

    @classmethod
    def over(cls, bins: Sequence[Span], low: float, high: float) -> Timeline:
        return cls(ZoneInfo("UTC"), _when(bins[0])[0], _when(bins[-1])[1] + 1, low, high)

    @property
    def times(self) -> list[tuple[float, str]]:
        step_s = round_width_s(math.ceil((self.end - self.start) / 1000), _TICKS)
        ticks = ((self.x(1000 * at), at) for at in range(0, self.end // 1000 + 1, step_s))
        return [(x, elapsed(at, decimals=0)) for x, at in ticks if 0 <= x < 97]

    def tip(self, when: Stretch, text: str, link: str | None = None) -> None:
        self.tips.append((*self._across(when), f"{elapsed(when[0] / 1000)}\n{text}", link))


def elapsed(time_s: float, decimals: int = 2) -> str:
    """As a player shows it: 1:07.20, or 2:01:07.20."""
    minutes, seconds = divmod(round(time_s, decimals), 60)
    hours, minutes = divmod(int(minutes), 60)
    tail = f"{seconds:0{2 + decimals + bool(decimals)}.{decimals}f}"
    return f"{hours}:{minutes:02}:{tail}" if hours else f"{minutes}:{tail}"


def states(bins: Sequence[Span]) -> Timeline:
    chart = Timeline.over(bins, 0, 1)
    for kind in dict.fromkeys(reversed(STATES.values())):
        chart.shade(kind, (_when(each) for each in bins if _kind(each) == kind))
    return chart


def errors(bins: Sequence[Span]) -> Timeline:
    """Bars that grow as the PSNR falls, so that a frame without error has none."""
    chart = Timeline.over(bins, -_BEST_DB, -_WORST_DB)
    chart.levels = [(chart.y(-level), f"{level} dB") for level in range(_WORST_DB, _BEST_DB, 10)]
    for each in bins:
        words = ", ".join(f"{count:,} {state}" for state, count in each.states.items())
        if each.mse:
            level_db = psnr_db(each.mse)
            chart.box(_kind(each), _when(each), chart.low, max(-level_db, chart.low + 0.1))
            words += f"\n{level_db:.1f} dB"
        chart.tip(_when(each), words + (f"\nScore {each.score:.2f}" if each.score <= 5 else ""))
    return chart


def scores(bins: Sequence[Span]) -> Timeline:
    chart = Timeline.over(bins, 1, 5)
    chart.label((1, 3, 5))
    chart.line("line", ((_when(each), each.score if each.score <= 5 else None) for each in bins))
    return chart


def map_url(result: FrameResult) -> str:
    """A PNG with one pixel for each block, clear where the error is below the first band."""
    assert result.mse is not None
    edges = [PEAK**2 / 10 ** (level_db / 10) for level_db, _ in BANDS]
    image = Image.fromarray(np.digitize(result.mse, edges).astype(np.uint8))
    image.putpalette(bytes.fromhex("000000" + "".join(colour[1:] for colour in COLOURS)))
    file = io.BytesIO()
    image.save(file, "PNG", transparency=bytes([0, *_OPACITIES]))
    return _url("png", file.getvalue())


def jpeg_url(jpeg: bytes) -> str:
    return _url("jpeg", jpeg)


def thumbnail_url(jpeg: bytes) -> str:
    image, file = Image.open(io.BytesIO(jpeg)), io.BytesIO()
    image.thumbnail((_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS))
    image.save(file, "JPEG", quality=75)
    return jpeg_url(file.getvalue())


def _url(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _kind(span: Span) -> str:
    return next(kind for state, kind in STATES.items() if span.states[state])


def _when(span: Span) -> Stretch:
    return round(1000 * span.start_s), round(1000 * span.end_s)
