"""A small ladder of real renditions, and a player that plays it live on a virtual clock."""

import shutil
import tempfile
from fractions import Fraction
from functools import cache
from pathlib import Path

import av

from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Download, Fault, Progress
from rrvq_common.sources.adaptive.presentation import Presentation
from rrvq_lab.impair.packaging import MASTER, package
from rrvq_lab.scene import scene
from rrvq_receiver.playing.buffer import Buffer
from rrvq_receiver.playing.choice import Chooser
from rrvq_receiver.playing.fetching import fetching
from rrvq_receiver.playing.player import Player
from rrvq_receiver.playing.showing import Showing

FPS, HEIGHTS, SEGMENTS = 10, (48, 96), 12
T0 = 1_800_000_000


@cache
def _packaged(kind):
    folder = tempfile.TemporaryDirectory()
    frames = (av.VideoFrame.from_ndarray(it, "yuv420p") for it in scene(160, 96, FPS * SEGMENTS))
    return folder, package(frames, Path(folder.name), HEIGHTS, Fraction(FPS), 1, kind)


def ladder(folder, kind="mpegts"):
    """A copy of the ladder's files, in segments of 1 s. Returns its renditions, worst first."""
    made, renditions = _packaged(kind)
    shutil.copytree(made.name, folder)
    return renditions


class VirtualLine:
    """A loader that takes a `LiveOrigin`'s files through a `Line`. It keeps the time."""

    def __init__(self, origin, line):
        self.time_s, self._origin, self._line = 0.0, origin, line

    def now_s(self):
        return T0 + self.time_s

    def load(self, resource, limit_bytes, give_up=None):
        began_s, got = self.time_s, 0
        name = resource.url.partition("?")[0].rpartition("/")[2]
        data = self._origin.answer(name, self.time_s)
        while got < len(data):
            self.time_s += 0.02
            got = min(len(data), got + 125 * 0.02 * self._line.kbps(self.time_s))
            progress = Progress(self.time_s - began_s, int(got), None)
            if got < len(data) and give_up and give_up(progress):
                return Download(data[: int(got)], "", None, progress.elapsed_s, Fault.LATE, "late")
        return Download(data, resource.url, 0.02, self.time_s - began_s)

    def close(self):
        pass


def played(origin, line, length_s):
    """The events of a real player and decoder, from T0 on."""
    loader, url = VirtualLine(origin, line), f"http://127.0.0.1/{MASTER}"
    first = Download(origin.answer(MASTER, 0), url)
    presentation, buffer = Presentation(url, first, loader, loader.now_s), Buffer(T0)
    player = Player(Chooser(presentation.renditions, presentation.default), buffer)
    for wait_s in fetching(player, presentation, loader.now_s, "test"):
        loader.time_s += max(wait_s, 1e-3)
        if loader.time_s > length_s:
            break
    clock = [T0]
    for event in Showing(SegmentDecoder(motion=True), T0, live=True).follow(
        buffer, lambda: clock[0]
    ):
        if isinstance(event, int | float):
            clock[0] = max(clock[0], event)
            if clock[0] > T0 + length_s:
                return
        else:
            yield event
