"""A small reference, copies of it, and what a receiver makes of them."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby

import numpy as np

from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_lab.copying import CAPTURE_CARD, filtered, on_screen, write_copy
from rrvq_lab.encoding import QUICK_H264, Setting, encoded
from rrvq_lab.footage import sample_clip
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure

SCHEME = Scheme.for_channel("test", "default")
REFERENCE = Setting(224, 160, 150, 500_000, "libx264", QUICK_H264)
TRANSCODER = replace(REFERENCE, bit_rate=300_000)
HEIGHT = REFERENCE.height


def reference(clip="bikes"):
    return encoded(sample_clip(clip), REFERENCE)


@cache
def sent(clip="bikes"):
    return list(on_screen(reference(clip)))


def through(pictures, filters):
    return list(filtered(pictures, filters, REFERENCE.fps))


def captured(pictures, folder):
    return write_copy(through(pictures, CAPTURE_CARD), folder / "captured.y4m", REFERENCE)


def transcoded(pictures, folder, name="transcoded", **changes):
    return write_copy(pictures, folder / f"{name}.ts", replace(TRANSCODER, **changes))


def blotted(picture):
    """With nine macroblocks wrong."""
    picture = picture.copy()
    picture[48:96, 64:112] = 235 - picture[48:96, 64:112] // 4
    return picture


def luma_mse(a, b):
    return float(np.mean((a[:HEIGHT].astype(float) - b[:HEIGHT]) ** 2))


@dataclass
class Measured:
    frames: list
    seconds: list
    summary: object

    @property
    def runs(self):
        """(status, first frame, last frame) of each run of consecutive frames of one status."""
        groups = groupby(enumerate(self.frames), lambda e: (e[1].status.value, e[1].frame - e[0]))
        found = ((status, [frame.frame for _, frame in run]) for (status, _), run in groups)
        return [(status, numbers[0], numbers[-1]) for status, numbers in found]

    def having(self, *statuses):
        return [frame.frame for frame in self.frames if frame.status in statuses]


def measured(link, received, copy=True):
    frames, seconds = [], []

    def keep(second, results):
        seconds.append(second)
        frames.extend(results)

    with open_video(str(received), motion=True) as video:
        return Measured(frames, seconds, measure(video, link, 0, OutputPaths(), keep, copy=copy))
