"""Runs scenarios from their seeds, and has the oracle judge them."""

from __future__ import annotations

import logging
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby
from typing import Any

from rrvq_common.results.settlement import LONGEST_LEAD_S, Record
from rrvq_common.storage import records, schema
from rrvq_common.storage.store import Store, open_store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from rrvq_headend.reports.reckoning.timeline import timeline
from rrvq_lab.simulation.headend import CHANNEL, EPOCH_S, Headend
from rrvq_lab.simulation.home import HOME, Home
from rrvq_lab.simulation.oracle import Oracle, Stored
from rrvq_lab.simulation.scenario import Scenario, draw
from rrvq_lab.simulation.world import encode

_SEEDS_AT_ONCE = 50


@dataclass(frozen=True)
class Trial:
    """A scenario, the verdict that each of its seconds got, and what is wrong with them."""

    scenario: Scenario
    stored: Stored
    complaints: list[str]
    undecoded_share: float = 0

    def __str__(self) -> str:
        verdicts, offset_s = self.stored.verdicts, EPOCH_S + self.scenario.delay_s
        seconds = range(min(verdicts, default=0), max(verdicts, default=-1) + 1)
        story = ", ".join(
            f"{next(run) - offset_s:.1f} {verdict}"
            for verdict, run in groupby(seconds, lambda second: verdicts.get(second, "nothing"))
        )
        return "\n".join(
            [str(self.scenario), f"Verdicts, from these seconds on: {story}", *self.complaints]
        )


def simulate(seed: int, *, light: bool = False) -> Trial:
    """The same seed always gives the same trial."""
    return play(replace(draw(seed), light=light))


def play(scenario: Scenario) -> Trial:
    central, local = (empty_store(end) for end in ("headend", "home"))
    units = encode(scenario)
    # The ends warn of the faults that they meet, as they should.
    logging.disable(logging.WARNING)
    try:
        with closing(Headend(scenario, units, central)) as headend:
            home = Home(scenario, units, headend, local)
            runs = home.live()
            # The record has to reach beyond the last second that may depend on it.
            headend.run_to(runs[-1].end_s + LONGEST_LEAD_S + 6)
            headend.save()
    finally:
        logging.disable(logging.NOTSET)
    for run in runs:
        run.summary.settle(partial(_record, central), run.shift_s)
    stored = stored_in(central)
    complaints = list(Oracle(scenario, units, home.fates, runs).complaints(stored))
    shown = sum(len(run.shown) for run in runs)
    return Trial(scenario, stored, complaints, sum(run.undecoded for run in runs) / max(shown, 1))


def failures(
    seeds: Sequence[int], jobs: int = 1, run: Callable[[int], Any] = simulate
) -> Iterator[Any]:
    """For each seed in order, the trial that `run` gives if that has failed, or None."""
    if jobs == 1:
        yield from map(partial(_failure, run), seeds)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(_failure, run), seeds, chunksize=_SEEDS_AT_ONCE)


def _failure(run: Callable[[int], Any], seed: int) -> Any:
    try:
        trial = run(seed)
    except Exception as error:
        error.add_note(f"in the scenario of seed {seed}")
        raise
    return trial if trial.complaints else None


@cache
def _store(_end: str) -> Store:
    """Migrating a database would take longer than a scenario does."""
    return open_store("sqlite:///:memory:")


def empty_store(end: str) -> Store:
    store = _store(end)
    with store.database.writing() as connection:
        for table in reversed(schema.metadata.sorted_tables):
            connection.exec_driver_sql(f"DELETE FROM {table.name}")
    return store


def _record(store: Store, seconds: range) -> Record:
    with store.database.reading() as connection:
        return records.read(connection, CHANNEL, seconds.start, seconds.stop)


def stored_in(store: Store) -> Stored:
    report = build_report(store, Policy.model_validate({}), Selection(), max_incidents=0)
    if not report.rows:
        return Stored({}, 0, 0, 0)
    (row,) = report.rows
    verdicts = {}
    for second in timeline(store, HOME, CHANNEL, row.start, row.end, row.end - row.start):
        counts = {
            "errored": second.errored_s,
            "upstream": second.upstream_s,
            "clean": second.measured_s,
            "no reference": second.no_reference_s,
        }
        if verdict := next((name for name, count in counts.items() if count), None):
            verdicts[second.start] = verdict
    return Stored(verdicts, row.set_aside_results, row.figures.measured_s, row.figures.upstream_s)
