"""One channel of a receiver, for one run or one turn: its source, its link and its results."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace

import click

from rrvq_common.results.metrics import BETWEEN_TURNS
from rrvq_common.results.second import Second
from rrvq_common.sources.video import Video
from rrvq_common.transport.tap import tapped
from rrvq_receiver.agent import Agent
from rrvq_receiver.alignment.adaptive.switching import has_renditions
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.outputs import Outputs
from rrvq_receiver.playing.opening import open_received
from rrvq_receiver.scoring.summary import Summary
from rrvq_receiver.session import measure
from rrvq_receiver.settings import ChannelSettings


class Watch:
    """An open source, to `call` the headend about and then to `measure`. `stack` closes it.

    `away_s` tells for how long the channel will go unwatched after this turn, or 0 without turns.
    """

    def __init__(
        self,
        agent: Agent,
        channel: ChannelSettings,
        stack: ExitStack,
        away_s: Callable[[], int] = lambda: 0,
    ) -> None:
        self._away_s = away_s
        self._agent = agent
        self._channel = channel
        self._stack = stack
        self._link: Link | None = None
        self._keeper = agent.evidence.keeper(channel.name) if agent.evidence else None
        with tapped(self._keeper):
            self.video = stack.enter_context(self._open())
        if channel.duration_s:
            self.video.stop_after(channel.duration_s)
        self._start_s = _start_s(channel, self.video)

    def call(self, *, strict: bool = True) -> None:
        """Unless `strict`, a headend that refuses the channel is asked again and again."""
        self._link = self._stack.enter_context(self._agent.link(self._channel.name, strict=strict))

    def measure(self, outputs: Outputs | None = None) -> Summary:
        """Until the source ends or is stopped. Open `outputs` take the place of the channel's."""
        agent, channel, link = self._agent, self._channel, self._link
        assert link is not None
        if agent.telemetry:
            shown = agent.telemetry.watching(channel.name, link if agent.connection else None)
            self._stack.enter_context(shown)
        keeper = self._keeper
        with tapped(keeper), closing(keeper) if keeper else nullcontext():
            return measure(
                self.video,
                link,
                self._start_s,
                outputs or channel.outputs,
                self._keep,
                keeper.show if keeper else lambda _: None,
                started=agent.store.has_started(agent.settings.name, channel.name),
                copy=channel.copy,
                light=channel.light,
            )

    def _open(self) -> Video:
        channel = self._channel
        return open_received(
            channel.parsed, self._has_renditions, channel.buffer_s, copy=channel.copy
        )

    def _keep(self, second: Second, frames: list[FrameResult]) -> None:
        if self.video.live and (away_s := self._away_s()):
            second = replace(second, metrics={**second.metrics, BETWEEN_TURNS: away_s})
        self._agent.outbox.add([second], self._channel.name)
        if self._keeper:
            self._keeper.add(second, frames)
        if self._agent.telemetry:
            self._agent.telemetry.add(second, frames, self._channel.name)

    def _has_renditions(self) -> bool | None:
        return has_renditions(self._link) if self._link else None


def _start_s(channel: ChannelSettings, video: Video) -> float | None:
    if not video.live:
        return int(time.time()) if channel.start_s is None else channel.start_s
    if channel.start_s is not None:
        raise click.UsageError("--start-time is for files: a live stream runs on the clock")
    return None
