"""One rendition of a channel, as receivers ask for it."""

from __future__ import annotations

import threading
from collections.abc import Callable

from rrvq_common.clock import CLOCK
from rrvq_common.reference.scheme import Scheme
from rrvq_headend.channels.adaptive.rendition import Segments
from rrvq_headend.channels.announcing import Extractor
from rrvq_headend.channels.channel import Reference
from rrvq_headend.channels.recorder import Recorder


class ServedRendition(Reference):
    """A rendition's frames and segments. `now_s` tells the steady time."""

    label: str
    index: int
    is_best: bool
    segments: Segments

    def __init__(
        self,
        name: str,
        scheme: Scheme,
        recorder: Recorder | None,
        stopping: threading.Event,
        now_s: Callable[[], float] = CLOCK.now_s,
    ) -> None:
        super().__init__(name, scheme, recorder, stopping)
        self.now_s = now_s

    def begin(self, label: str, index: int, extract: Extractor, *, is_best: bool) -> None:
        """Once the playlist is read: its name, and its place in the channel's description."""
        self.label, self.index, self.is_best = label, index, is_best
        unix_time = self.recorder.unix_time if self.recorder else None
        self.segments = Segments(extract, self._keep, self.now_s(), unix_time)
