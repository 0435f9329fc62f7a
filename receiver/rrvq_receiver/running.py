"""A receiver process from its start to its end."""

from __future__ import annotations

from contextlib import ExitStack

from rrvq_common.runtime.signals import stopping_on_signals
from rrvq_receiver.agent import Agent
from rrvq_receiver.scoring.summary import Summary
from rrvq_receiver.settings import AgentSettings, ChannelSettings
from rrvq_receiver.watch import Watch


def run_one(settings: AgentSettings, channel: ChannelSettings) -> Summary:
    """Measure until the source ends or a signal comes, and upload the results."""
    with ExitStack() as stack:
        agent = Agent(settings, stack)
        watch = Watch(agent, channel, stack)

        def stop() -> None:
            agent.hurried = True
            watch.video.stop()

        stack.enter_context(stopping_on_signals(stop))
        watch.call()
        agent.open_database(channel.name, live=watch.video.live)
        return watch.measure()
