"""A real headend and a receiver for each source and mode, side by side over a long live run."""

from __future__ import annotations

import json
import math
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import progress
from rrvq_common.storage import evidence
from rrvq_common.storage.store import Store, open_store
from rrvq_lab.benchmarks.soak_accounts import (
    Account,
    Sample,
    fault_of,
    process_table,
    seconds_table,
)
from rrvq_lab.benchmarks.soak_homes import HOMES, Home, reference
from rrvq_lab.benchmarks.soak_studio import TRANSCODED, Studio
from rrvq_lab.impair.loss import Loss, RandomLoss, lose
from rrvq_lab.rig.children import STALL_S, Child, running_headend, started, stop_together

LOOK_S = 2
_DATABASE = "headend.db"


@dataclass
class Feed:
    """One channel of a running home, followed through its `--seconds` file."""

    home: Child
    channel: str
    file: Path
    _size: int = 0
    _grown_s: float | None = None

    def check_growing(self, now_s: float) -> None:
        size = self.file.stat().st_size if self.file.exists() else 0
        if self._grown_s is None or size > self._size:
            self._size, self._grown_s = size, now_s
        elif now_s - self._grown_s > STALL_S:
            name = self.home.name
            raise RrvqError(
                f"the process {name!r} stalled: no result of {self.channel!r} for {STALL_S} s"
            )

    def written(self) -> list[int]:
        lines = self.file.read_text().split("\n")[:-1] if self.file.exists() else []
        return [json.loads(line)["start"] for line in lines]


def run(duration_s: float, loss: Loss, keep: Path | None = None) -> tuple[str, str | None]:
    """The tables, and any fault in the homes' seconds. Other faults end the run at once."""
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise RrvqError(f"{folder} is not empty")
        studio = Studio(folder, stack)
        _compile(folder, studio)
        return soak(folder, studio, HOMES, duration_s, loss)


def soak(
    folder: Path, studio: Studio, homes: Mapping[str, Home], duration_s: float, loss: Loss
) -> tuple[str, str | None]:
    sources = {name: home.sources(studio, loss) for name, home in homes.items()}
    channels = [f"--channel={c}={reference(studio, c)}" for c in set().union(*sources.values())]
    with ExitStack() as stack:
        hook, alarms = stack.enter_context(_webhook())
        options = (f"--db=sqlite:///{_DATABASE}", f"--webhook={hook}", "--evidence-mb=5")
        headend, address = stack.enter_context(running_headend(folder, *channels, *options))
        store = stack.enter_context(open_store(f"sqlite:///{folder / _DATABASE}"))
        by_home = [
            stack.enter_context(_receiver(folder, name, home, sources[name], address))
            for name, home in homes.items()
        ]
        for first, *_ in by_home:
            first.home.awaited(first.file.name, "")
        children = [headend, *(each[0].home for each in by_home)]
        feeds = [feed for each in by_home for feed in each]
        studio.go_live()
        samples = _watch(children, feeds, studio, duration_s)
        accounts = _accounts(feeds, store)
        summary = _summary(accounts, alarms, store)
        stop_together(children[1:])
    for child in children:
        child.check_log()
    (folder / "samples.json").write_text(json.dumps(samples))
    return f"{process_table(samples)}\n{seconds_table(accounts)}\n{summary}", fault_of(accounts)


def _compile(folder: Path, studio: Studio) -> None:
    """Compile the kernels beforehand, or their first use would delay and swell each process."""
    for name, options in (("h264", ()), (TRANSCODED, ("--copy",))):
        (folder / "lossy.ts").write_bytes(lose(studio.stream(name).read_bytes(), RandomLoss(1), 0))
        with started(folder, "compare", "h264.ts", "lossy.ts", *options) as child:
            child.finish()


@contextmanager
def _webhook() -> Iterator[tuple[str, Counter[str]]]:
    """Its URL, and how many messages it has had of each state."""
    states: Counter[str] = Counter()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            states[json.loads(self.rfile.read(int(self.headers["Content-Length"])))["state"]] += 1
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", states
        finally:
            server.shutdown()


@contextmanager
def _receiver(
    folder: Path, name: str, home: Home, sources: Mapping[str, str], address: str
) -> Iterator[list[Feed]]:
    if len(sources) == 1:
        [(channel, source)] = sources.items()
        watched, files = [source, f"--channel={channel}"], {channel: f"{name}.jsonl"}
    else:
        watched = [f"--channel={channel}={source}" for channel, source in sources.items()]
        files = {channel: f"{name}.{channel}.jsonl" for channel in sources}
    own = (f"--id={name}", f"--db=sqlite:///{name}.db", f"--seconds={name}.jsonl", *home.options)
    with started(folder, "receiver", *watched, f"--headend={address}", *own, name=name) as child:
        yield [Feed(child, each, folder / file) for each, file in files.items()]


def _watch(
    children: Sequence[Child], feeds: Sequence[Feed], studio: Studio, duration_s: float
) -> dict[str, list[Sample]]:
    samples: dict[str, list[Sample]] = {child.name: [] for child in children}
    began_s = time.monotonic()
    for second in progress(range(math.ceil(duration_s) + 1), "seconds"):
        time.sleep(max(0, began_s + second - time.monotonic()))
        if second % LOOK_S:
            continue
        for child in children:
            child.check_log()
            facts = child.cpu_s(), child.resident_mb(), child.open_files(), child.threads()
            samples[child.name].append(Sample(time.monotonic() - began_s, *facts))
        studio.check_sending()
        for feed in feeds:
            feed.check_growing(time.monotonic())
    return samples


def _accounts(feeds: Sequence[Feed], store: Store) -> list[Account]:
    """Of the seconds that are written by now, once the headend has had time to get them."""
    accounts, deadline = [], time.monotonic() + STALL_S
    for feed, written in [(feed, feed.written()) for feed in feeds]:
        names = feed.home.name, feed.channel
        while not written:
            feed.check_growing(time.monotonic())
            time.sleep(0.2)
            written = feed.written()
        while not store.load(*names, max(written)) and time.monotonic() < deadline:
            time.sleep(0.2)
        stored = store.load(*names, end=max(written) + 1)
        accounts.append(Account(*names, written, stored))
    return accounts


def _summary(accounts: Sequence[Account], alarms: Counter[str], store: Store) -> str:
    """How much happened, to show that the rarer paths were taken too."""
    wakings = sum(each.wakings for each in accounts if each.home == "light")
    clips = sum(
        len(evidence.clips(store, it.channel, [it.home], min(it.written), max(it.written), 10**6))
        for it in accounts
    )
    in_turn = [each for each in accounts if each.announced_gap_s]
    away_s = max((gap for each in in_turn for gap in each.gaps_s), default=0)
    announced_s = max((each.announced_gap_s for each in in_turn), default=0)
    return (
        f"A channel waited up to {away_s} s for its turn, where {announced_s:.0f} s were announced."
        f" The light receiver went back to decoding {wakings} times."
        f" The webhook was told of {alarms['raised']} alarms, and that {alarms['cleared']} cleared."
        f" The headend holds {clips} clips."
    )
