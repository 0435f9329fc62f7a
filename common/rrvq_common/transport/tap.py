"""Lets whoever reads a source see its input too, as it was received.

Every source is decoded in the thread that takes its pictures. So a tap is set for a stretch of that
thread's work, and no source has to hand it on.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import av
import numpy as np

from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.transport.mpegts.tables import VideoStream


class Tap(Protocol):
    """What is told of the input, always before the pictures that come of it."""

    def packets(self, packets: np.ndarray, video: VideoStream | None, pids: frozenset[int]) -> None:
        """MPEG-TS, uint8 (packets, 188), valid only during the call. `pids` carry its tables."""

    def unit(self, codec: str, extradata: bytes, data: memoryview, pts: int | None) -> None:
        """A coded picture that came in anything but MPEG-TS. `pts` is in ticks of CLOCK_HZ."""


_TAP: ContextVar[Tap | None] = ContextVar("tap", default=None)


@contextmanager
def tapped(tap: Tap | None) -> Iterator[None]:
    """Show `tap` the input of whatever this thread opens or reads within the block."""
    token = _TAP.set(tap)
    try:
        yield
    finally:
        _TAP.reset(token)


def show_packets(packets: np.ndarray, video: VideoStream | None, pids: frozenset[int]) -> None:
    if (tap := _TAP.get()) is not None:
        tap.packets(packets, video, pids)


def show_unit(codec: str, extradata: bytes, packet: av.Packet) -> None:
    """A packet without a time base is taken to count in ticks of CLOCK_HZ."""
    if (tap := _TAP.get()) is not None:
        pts = packet.pts
        if pts is not None and packet.time_base:
            pts = round(pts * packet.time_base * CLOCK_HZ)
        tap.unit(codec, extradata, memoryview(packet), pts)
