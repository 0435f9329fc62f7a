"""One poll of a channel for all the queries that wait for its next frames."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable

from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.channel import Channel

POLL_S = 0.05
_watches: dict[Channel, _Watch] = {}


async def until(channel: Channel, ready: Callable[[], bool], due_s: float = math.inf) -> None:
    """Return when `ready` (asked after new frames), when the channel ends, or at `due_s`."""
    if channel not in _watches:
        _watches[channel] = _Watch(channel)
    waiting, woken = _watches[channel].waiting, asyncio.get_running_loop().create_future()
    waiting[woken] = ready, due_s
    try:
        await woken
    finally:
        del waiting[woken]
        if not waiting:
            _watches.pop(channel).timer.cancel()


class _Watch:
    def __init__(self, channel: Channel) -> None:
        self.waiting: dict[asyncio.Future[None], tuple[Callable[[], bool], float]] = {}
        self.timer = asyncio.get_running_loop().call_later(POLL_S, self._poll)
        self._channel = channel
        self._end = -1

    def _poll(self) -> None:
        loop = asyncio.get_running_loop()
        self.timer = loop.call_later(POLL_S, self._poll)
        ended, end = self._channel.progress == pb.PROGRESS_ENDED, self._channel.archive.end
        grown, self._end, now_s = end != self._end, end, loop.time()
        for woken, (ready, due_s) in self.waiting.items():
            if (ended or now_s >= due_s or (grown and ready())) and not woken.done():
                woken.set_result(None)
