"""Small grey pictures of a channel's reference, stored only where a home saw damage."""

from __future__ import annotations

import asyncio
import io
import logging
import math
import threading
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from PIL import Image

from rrvq_common.errors import RrvqError
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import Announced
from rrvq_common.storage.stills import Still, stored_stills
from rrvq_common.storage.store import Store
from rrvq_common.v1.results_pb2 import SecondResult

log = logging.getLogger(__name__)

SIDE_PIXELS = 320
QUALITY = 50
LIVE_PICTURES = 120
FILE_PICTURES = 3600
MAX_PER_SECOND = 4
# How much later than the headend a live home may see a frame: see docs/guides/live.md.
DELAY_RANGE_S = (-15, 65)
# A receiver's time may be this far from its headend's.
_CLOCK_S = 2
_REMEMBERED = 4096


class Thumbnails:
    """One a second: the latest of a live source, or the first of a file.

    One thread offers pictures, and one event loop keeps them.
    """

    def __init__(self, channel: str, *, live: bool) -> None:
        self._channel, self._live = channel, live
        self._began_s = time.time()
        self._due_ticks = 0
        self._stills: deque[tuple[Still, float]] = deque(maxlen=LIVE_PICTURES if live else None)
        self._listing, self._writing = threading.Lock(), threading.Lock()
        self._handled: dict[tuple[int, int], None] = {}

    def offer(self, frame: Announced, luma: np.ndarray) -> None:
        """`luma` is uint8 (rows, columns)."""
        due = self._due_ticks <= 0 and not frame.doubtful
        if due and (self._live or len(self._stills) < FILE_PICTURES):
            reach = math.ceil(CLOCK_HZ / max(1, frame.duration))
            still = Still(frame.frame, reach, frame.width, frame.height)
            still = replace(still, jpeg=_jpeg(luma, still.comment))
            with self._listing:
                self._stills.append((still, time.time()))
            self._due_ticks = CLOCK_HZ
        self._due_ticks -= frame.duration

    async def keep(self, store: Store, seconds: Sequence[SecondResult]) -> None:
        """Store those that belong under the maps of results that were just committed.

        It never fails for the database, since the results matter and the pictures do not.
        """
        wanted = {}
        for second in seconds:
            if second.HasField("worst_map") and (still := self._under(second)):
                # Homes that share a fault all ask for the same one.
                key = second.start, still.frame
                if key not in self._handled:
                    self._handled[key], wanted[second.start] = None, still
        while len(self._handled) > _REMEMBERED:
            del self._handled[next(iter(self._handled))]
        try:
            if wanted:
                await asyncio.to_thread(self._write, store, wanted)
        except RrvqError as error:
            self._handled.clear()
            log.warning("channel %s: thumbnails were not stored: %s", self._channel, error)

    def _under(self, second: SecondResult) -> Still | None:
        blocks = second.worst_map
        with self._listing:
            index = bisect_left(self._stills, blocks.frame, key=lambda each: each[0].frame)
            near = [self._stills[at] for at in (index - 1, index) if 0 <= at < len(self._stills)]
        for still, seen_s in sorted(near, key=lambda each: abs(each[0].frame - blocks.frame)):
            # A live source's frames are numbered anew in each run, so an old result means others.
            ours = not self._live or (
                second.start >= self._began_s + _CLOCK_S
                and DELAY_RANGE_S[0] <= second.start - seen_s <= DELAY_RANGE_S[1]
            )
            if ours and still.fits(blocks.frame, blocks.block, (blocks.rows, blocks.columns)):
                return still
        return None

    def _write(self, store: Store, wanted: dict[int, Still]) -> None:
        with self._writing:
            for start, still in wanted.items():
                # One of the same frame is from an earlier run, perhaps of another file.
                stored = stored_stills(store, self._channel, start)
                others = [each.jpeg for each in stored if each.frame != still.frame]
                if still not in stored and len(others) < MAX_PER_SECOND:
                    store.save_thumbnail(self._channel, start, b"".join([*others, still.jpeg]))


def _jpeg(luma: np.ndarray, comment: str) -> bytes:
    scale = max(1, max(luma.shape) / SIDE_PIXELS)
    size = max(1, round(luma.shape[1] / scale)), max(1, round(luma.shape[0] / scale))
    # Leaving pixels out down to twice the size costs little sharpness, and saves most of the time.
    stride = max(1, int(scale / 2))
    picture = Image.fromarray(np.ascontiguousarray(luma[::stride, ::stride]))
    data = io.BytesIO()
    picture.resize(size, Image.Resampling.BOX).save(data, "JPEG", quality=QUALITY, comment=comment)
    return data.getvalue()
