"""The thread that watches one of several channels, for a turn or until it ends or fails."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from rrvq_common.runtime import logs
from rrvq_common.sources.video import Video
from rrvq_receiver.agent import Agent
from rrvq_receiver.outputs import Outputs
from rrvq_receiver.settings import ChannelSettings
from rrvq_receiver.watch import Watch

# Joining a group or calling a server takes a moment, which is no outage.
TUNING_S = 5


@dataclass(frozen=True)
class Orders:
    """What a shift needs to know of the others. `until_s` is monotonic time."""

    outputs: Callable[[ChannelSettings], Outputs]
    away_s: Callable[[], int]
    until_s: float
    on_end: Callable[[], None]


class Shift:
    """One opening of a channel's source. Once it has `ended`, `error` is why, if it failed."""

    def __init__(self, agent: Agent, channel: ChannelSettings, orders: Orders) -> None:
        self.channel = channel
        self.stopped = self.ended = False
        self.error: Exception | None = None
        self._agent, self._orders = agent, orders
        self._video: Video | None = None
        # Unknown until the source is open.
        self.live: bool | None = None
        threading.Thread(target=self._run, name=f"channel {channel.name}", daemon=True).start()

    def stop(self) -> None:
        self.stopped = True
        if video := self._video:
            video.stop()

    def finish(self) -> None:
        """Stop, but only after the live input that has arrived by now."""
        if (video := self._video) and video.live:
            self.stopped = True
            video.stop_after(0)
        else:
            self.stop()

    def _run(self) -> None:
        logs.CHANNEL.set(self.channel.name)
        try:
            with ExitStack() as stack:
                self._watch(stack)
        except Exception as error:
            self.error = error
        finally:
            self._video, self.ended = None, True
            self._orders.on_end()

    def _watch(self, stack: ExitStack) -> None:
        orders = self._orders
        watch = Watch(self._agent, self.channel, stack, orders.away_s)
        if (video := watch.video).live:
            video.stop_after(orders.until_s - time.monotonic())
            if orders.away_s():
                video.tune_in(TUNING_S)
        self._video, self.live = video, video.live
        if self.stopped:
            return
        stack.callback(self._agent.outbox.flush)
        # A live channel can wait for the headend to get it. A file would be over by then.
        watch.call(strict=not video.live)
        watch.measure(orders.outputs(self.channel))
