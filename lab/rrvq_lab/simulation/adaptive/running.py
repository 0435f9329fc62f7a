"""Runs the scenario of an adaptive home from its seed, and has the oracle judge it."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby

from rrvq_common.results.settlement import LONGEST_LEAD_S
from rrvq_common.storage.store import Upload
from rrvq_lab.simulation.adaptive.ends import Headend, Home
from rrvq_lab.simulation.adaptive.oracle import Oracle
from rrvq_lab.simulation.adaptive.scenario import Scenario, draw
from rrvq_lab.simulation.adaptive.world import Packager
from rrvq_lab.simulation.headend import CHANNEL, EPOCH_S
from rrvq_lab.simulation.home import HOME
from rrvq_lab.simulation.running import empty_store, stored_in


@dataclass(frozen=True)
class Trial:
    """A scenario, its verdicts by the seconds since its start, and what is wrong with them."""

    scenario: Scenario
    verdicts: Mapping[int, str]
    complaints: list[str]

    def __str__(self) -> str:
        runs = groupby(sorted(self.verdicts), self.verdicts.get)
        story = ", ".join(f"{next(run)} {verdict}" for verdict, run in runs)
        lines = [str(self.scenario), f"Verdicts, from these seconds on: {story}", *self.complaints]
        return "\n".join(lines)


def simulate(seed: int) -> Trial:
    """The same seed always gives the same trial."""
    return play(draw(seed))


def play(scenario: Scenario) -> Trial:
    store, packager = empty_store("headend"), Packager(scenario)
    # The ends warn of the faults that they meet, as they should.
    logging.disable(logging.WARNING)
    try:
        with closing(Headend(packager, store)) as headend:
            home = Home(packager, headend)
            seconds = home.live()
            store.save_many([Upload(HOME, CHANNEL, seconds, to_settle=True)])
            # The record has to reach beyond the last second that may depend on it.
            headend.run_to(headend.now_s + LONGEST_LEAD_S + 5 + 2 * scenario.segment_s)
            headend.save()
    finally:
        logging.disable(logging.NOTSET)
    stored = stored_in(store)
    verdicts = {start - EPOCH_S: verdict for start, verdict in stored.verdicts.items()}
    by_start = {second.start - EPOCH_S: second for second in seconds}
    complaints = list(Oracle(packager, home).complaints(verdicts, by_start))
    if len(by_start) < len(seconds):
        complaints.append("a second is counted twice")
    return Trial(scenario, verdicts, complaints)
