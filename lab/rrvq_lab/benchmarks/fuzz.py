"""Feeds each parser mutated streams, and watches for exceptions, hangs and growing memory."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from random import Random

from rrvq_common.errors import RrvqError
from rrvq_lab.benchmarks import markdown
from rrvq_lab.benchmarks.fuzz_targets import TARGETS, Target

HANG_S = 30.0
# From the middle of a run to its end. A decoder's pictures, at the largest size, fit in this.
GROWTH_MB = 64.0
_START_S = 120.0


@dataclass(frozen=True)
class FuzzOutcome:
    """How far a target's run has come, and any fault that it found.

    `growth_mb` is that of the peak memory, in the run's second half.
    """

    cases: int = 0
    growth_mb: float = 0.0
    fault: str | None = None


def run(names: Sequence[str], duration_s: float, seed: int) -> tuple[str, bool]:
    """A table, and whether all was well."""
    if unknown := set(names) - TARGETS.keys():
        raise RrvqError(f"there is no target {min(unknown)!r}; there are {', '.join(TARGETS)}")
    outcomes = {name: _watch(name, duration_s, seed) for name in names or TARGETS}
    lines = (
        [name, str(each.cases), f"{each.growth_mb:.1f}", each.fault or "none"]
        for name, each in outcomes.items()
    )
    table = markdown.rows(["Target", "Cases", "Growth, MB", "Fault"], lines)
    return table, not any(each.fault for each in outcomes.values())


def fuzz(
    target: Target,
    seed: int,
    progress: Callable[[int], float],
    report: Callable[[FuzzOutcome], None],
) -> None:
    """Run cases until `progress(cases)` reaches 1, and report after each.

    Every other case goes to one parser that lives through the run, so that a leak adds up.
    """
    rng, veteran = Random(seed), target.make()
    cases, middle_mb = 0, 0.0
    while (done := progress(cases)) < 1:
        try:
            target.feed(veteran if cases % 2 else target.make(), rng)
        except RrvqError:
            veteran = target.make() if cases % 2 else veteran
        except Exception as error:
            innermost = traceback.extract_tb(error.__traceback__)[-1]
            traceback.print_exc()
            report(FuzzOutcome(cases, fault=f"{type(error).__name__} in {innermost.name}"))
            return
        cases += 1
        peak_mb = _peak_mb()
        middle_mb = peak_mb if done < 0.5 else middle_mb
        growth_mb = peak_mb - middle_mb
        report(FuzzOutcome(cases, growth_mb, "memory grows" if growth_mb > GROWTH_MB else None))


def _peak_mb() -> float:
    # macOS counts ru_maxrss in bytes, and Linux in kibibytes.
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _work(name: str, duration_s: float, seed: int, pipe: Connection) -> None:
    start_s = time.monotonic()

    def progress(cases: int) -> float:
        return (time.monotonic() - start_s) / duration_s if cases else 0

    fuzz(TARGETS[name], seed, progress, pipe.send)


def _watch(name: str, duration_s: float, seed: int) -> FuzzOutcome:
    """Fuzz a target in a process of its own, so that a hang or a native crash is caught too."""
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(name, duration_s, seed, writer))
    process.start()
    writer.close()
    outcome = FuzzOutcome()
    try:
        while reader.poll(HANG_S if outcome.cases else _START_S):
            outcome = reader.recv()
        return FuzzOutcome(outcome.cases, outcome.growth_mb, "hang")
    except EOFError:
        process.join()
        crash = f"crash, with exit code {process.exitcode}"
        return FuzzOutcome(outcome.cases, outcome.growth_mb, crash) if process.exitcode else outcome
    finally:
        process.kill()
        process.join()
        reader.close()
