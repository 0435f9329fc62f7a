"""A receiver process from its start to its end, with one channel or several."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.lineup import describe_change
from rrvq_common.runtime.reloading import Options, Reloader
from rrvq_common.runtime.signals import stopping_on_signals
from rrvq_receiver.agent import Agent
from rrvq_receiver.client.link import UnknownChannel
from rrvq_receiver.outputs import Outputs
from rrvq_receiver.rota import Rota
from rrvq_receiver.scoring.summary import Summary
from rrvq_receiver.settings import AgentSettings, ChannelSettings, Lineup, read_lineup
from rrvq_receiver.shift import Orders, Shift
from rrvq_receiver.watch import Watch

_TEND_EVERY_S = 0.5
log = logging.getLogger(__name__)


def run_one(settings: AgentSettings, channel: ChannelSettings, reloader: Reloader) -> Summary:
    """Measure until the source ends or a signal comes, and upload the results."""
    with ExitStack() as stack:
        agent = Agent(settings, stack)
        watch = Watch(agent, channel, stack)

        def stop() -> None:
            agent.hurried = True
            watch.video.stop()

        stack.enter_context(stopping_on_signals(stop))
        stack.enter_context(_answering(reloader))
        watch.call()
        agent.open_database(channel.name, live=watch.video.live)
        return watch.measure()


@contextmanager
def _answering(reloader: Reloader) -> Iterator[None]:
    """SIGHUP changes nothing here, but the log says which changes wait for a restart."""

    def answer() -> None:
        while not reloader.ended:
            reloader.wait(lambda _: None)

    threading.Thread(target=answer, name="reloads", daemon=True).start()
    try:
        yield
    finally:
        reloader.end()


def run_several(
    settings: AgentSettings, lineup: Lineup, reloader: Reloader, show: Callable[[str], None]
) -> None:
    """Measure until all sources end or a signal comes, and `show` each channel's summary."""
    with ExitStack() as stack:
        agent = Agent(settings, stack, several=True)
        first = next(iter(lineup.channels.values()))
        # A wrong token or certificate is the mistake of all channels, and ends the run.
        with suppress(UnknownChannel), agent.link(first.name, strict=True):
            pass
        agent.open_database(first.name, live=lineup.live)
        crew = _Crew(agent, lineup, reloader, stack)
        crew.work()
    for name, outputs in sorted(crew.outputs.items()):
        show(f"{name}:\n  " + outputs.summary.to_text().replace("\n", "\n  "))
    if (failed := crew.rota.failed) and not agent.hurried:
        raise RrvqError(f"not every channel was measured: see {', '.join(map(repr, failed))} above")


class _Crew:
    """A rota at work: on the clock, with real shifts. `stack` closes the channels' outputs."""

    def __init__(self, agent: Agent, lineup: Lineup, reloader: Reloader, stack: ExitStack) -> None:
        self._agent, self._reloader, self._stack = agent, reloader, stack
        self._live = lineup.live
        self.outputs: dict[str, Outputs] = {}
        self.rota = Rota(lineup, lambda channel: Shift(agent, channel, self._orders))
        duration_s = next(iter(lineup.channels.values())).duration_s
        until_s = time.monotonic() + (duration_s or math.inf)
        self._orders = Orders(self._outputs_of, self.rota.away_s, until_s, reloader.wake)
        stack.enter_context(stopping_on_signals(self._hurry))

    def work(self) -> None:
        rota = self.rota
        rota.tend(time.monotonic())
        while not rota.finished:
            self._reloader.wait(self._take_up, _TEND_EVERY_S)
            now_s = time.monotonic()
            ending = self._agent.hurried or now_s >= self._orders.until_s
            rota.tend(now_s, may_begin=not ending)
            if self._agent.hurried:
                for shift in rota.shifts.values():
                    shift.stop()
                # A source that is still being opened has no results to wait for.
                if all(shift.live is None for shift in rota.shifts.values()):
                    return
            elif ending and not rota.shifts:
                return

    def _hurry(self) -> None:
        self._agent.hurried = True
        self._reloader.wake()

    def _take_up(self, options: Options) -> None:
        if options["source"] is not None:
            raise RrvqError("going back to one SOURCE takes a restart")
        lineup = read_lineup(options)
        if lineup.live and not self._live:
            raise RrvqError("a receiver that began with files alone takes a restart for live ones")
        if change := describe_change(self.rota.lineup.channels, lineup.channels):
            log.info("channels: %s", change)
        self.rota.change(lineup)

    def _outputs_of(self, channel: ChannelSettings) -> Outputs:
        """A channel's files and summary outlast its turns, its failures and its changes."""
        if channel.name not in self.outputs:
            started = self._agent.store.has_started(self._agent.settings.name, channel.name)
            with ExitStack() as opened:
                outputs = Outputs(channel.outputs, opened, Summary(started=started))
                self._stack.enter_context(opened.pop_all())
            self.outputs[channel.name] = outputs
        return self.outputs[channel.name]
