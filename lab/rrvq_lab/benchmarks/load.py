"""What a fleet of receivers costs a real headend, and how long they wait for it."""

from __future__ import annotations

import asyncio
import math
import os
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import DEFAULT_BLOCK
from rrvq_common.storage import tokens
from rrvq_common.storage.store import Store, open_store
from rrvq_headend.auth.certificate import KeyPair
from rrvq_lab.benchmarks import markdown
from rrvq_lab.benchmarks.ingest import UPLOAD_S
from rrvq_lab.benchmarks.simulated_homes import CHANNEL, KINDS, Fleet, SimulatedHome, sample_results
from rrvq_lab.encoding import QUICK_H264, SETTINGS, encode_pictures
from rrvq_lab.impair.playout import Impairments, Sender, play
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.children import Child, running_headend
from rrvq_lab.rig.ports import free_ports
from rrvq_lab.rig.postgres import LocalPostgres
from rrvq_lab.scene import scene

SETTING = replace(SETTINGS["sd"], frames=60, options=QUICK_H264)
DAMAGED_EVERY = 10
WARM_UP_S = UPLOAD_S + 3
_HEADS = (
    "Receivers",
    "Headend, cores",
    "Peak MB",
    *(f"{kind}, ms" for kind in KINDS),
    "Frames a second, slowest home",
    "PostgreSQL, cores",
    "Simulator, cores",
    "Other work, cores",
)


@dataclass(frozen=True)
class LoadOutcome:
    """What one fleet cost, and how long it waited.

    `cores` are those of the headend, the database, the simulator and the whole machine.
    """

    cores: np.ndarray
    peak_mb: float
    replies_s: dict[str, list[float]]
    slowest_fps: float


def run(fleets: Sequence[int], duration_s: float) -> str:
    with tempfile.TemporaryDirectory() as name, LocalPostgres() as server:
        clip = Path(name, "clip.ts")
        encode_pictures(scene(SETTING.width, SETTING.height, SETTING.frames), clip, SETTING)
        outcomes = [measure(clip, server.new_database(), size, duration_s) for size in fleets]
    table = markdown.rows(_HEADS, map(_line, fleets, outcomes))
    return f"{table}\nReply times are the median and the 99th percentile."


def measure(clip: Path, url: str, receivers: int, duration_s: float) -> LoadOutcome:
    """Run a headend under so many receivers. `url` is an empty PostgreSQL on this machine."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        store = stack.enter_context(open_store(url))
        names = [f"home {number}" for number in range(receivers)]
        issued = [tokens.issue(store, name) for name in names]
        pair = KeyPair.self_signed(["127.0.0.1"], 1)
        pair.write(folder / "headend.crt", folder / "headend.key")
        source = f"rtp://127.0.0.1:{free_ports(1)[0]}"
        options = (f"--db={url}", "--certificate=headend.crt", "--key=headend.key")
        headend, address = stack.enter_context(
            running_headend(folder, f"--channel={CHANNEL}={source}", *options)
        )
        stack.enter_context(_playing(clip, source))
        samples = sample_results(SETTING.height // DEFAULT_BLOCK, SETTING.width // DEFAULT_BLOCK)
        # The database packs each minute when it is whole, so one must end in mid-run.
        middle_s = time.time() + WARM_UP_S + duration_s / 2
        minute_end = 60 * math.ceil(middle_s / 60)
        fleet = Fleet(address, pair.chain, samples, minute_end - 60, minute_end - middle_s)
        homes = [
            SimulatedHome(fleet, name, token, damaged=number % DAMAGED_EVERY == 0)
            for number, (name, token) in enumerate(zip(names, issued, strict=True))
        ]
        outcome = asyncio.run(_observe(homes, fleet, headend, store, duration_s))
        for name in names:
            if len(store.load(name, CHANNEL)) != fleet.acknowledged[name]:
                raise RrvqError(f"the database does not hold what {name} uploaded")
        return outcome


async def _observe(
    homes: Sequence[SimulatedHome], fleet: Fleet, headend: Child, store: Store, duration_s: float
) -> LoadOutcome:
    def used_s() -> np.ndarray:
        return np.array([headend.cpu_s(), _database_s(store), time.process_time(), _machine_s()])

    async def watch() -> LoadOutcome:
        await asyncio.sleep(WARM_UP_S)
        fleet.replies_s.clear()
        frames, began_s, before_s = fleet.frames.copy(), time.monotonic(), used_s()
        await asyncio.sleep(duration_s)
        elapsed_s, fleet.stopping = time.monotonic() - began_s, True
        fewest = min((fleet.frames[name] - frames[name] for name in fleet.frames), default=0)
        cores = (used_s() - before_s) / elapsed_s
        return LoadOutcome(
            cores, headend.resident_mb(peak=True), fleet.replies_s, fewest / elapsed_s
        )

    # The homes' starts are spread over one interval, so that their uploads do not all come at once.
    joining = (home.run(UPLOAD_S * number / len(homes)) for number, home in enumerate(homes))
    outcome, _ = await asyncio.gather(watch(), asyncio.gather(*joining))
    return outcome


@contextmanager
def _playing(clip: Path, url: str) -> Iterator[None]:
    stopping = threading.Event()
    with clip.open("rb") as file, closing(Sender(url, Impairments())) as sender:
        datagrams = takewhile(lambda _: not stopping.is_set(), scheduled(file, loop=True))
        thread = threading.Thread(target=play, args=(datagrams, [sender]), name="playout")
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            thread.join()


def _database_s(store: Store) -> float:
    """The CPU time of the server's processes that run now."""
    with store.database.reading() as connection:
        pids = connection.exec_driver_sql("SELECT pid FROM pg_stat_activity").scalars().all()
    ticks = 0
    for pid in pids:
        with suppress(OSError):
            fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
            ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def _machine_s() -> float:
    user, nice, system, _, _, *interrupts = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + sum(interrupts)) / os.sysconf("SC_CLK_TCK")


def _line(receivers: int, outcome: LoadOutcome) -> list[str]:
    headend, database, simulator, machine = outcome.cores
    others = max(0, machine - headend - database - simulator)
    replies = [
        "{:.1f}, {:.0f}".format(*1000 * np.percentile(times, [50, 99])) if times else ""
        for times in (outcome.replies_s.get(kind) for kind in KINDS)
    ]
    return [
        f"{receivers}",
        f"{headend:.2f}",
        f"{outcome.peak_mb:.0f}",
        *replies,
        f"{outcome.slowest_fps:.0f}" if receivers else "",
        *(f"{cores:.2f}" for cores in (database, simulator, others)),
    ]
