"""How many clean live 1080p channels one light receiver holds on one core."""

from __future__ import annotations

import json
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import takewhile
from pathlib import Path

from rrvq_common.reference.scheme import Scheme
from rrvq_common.storage.store import open_store
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.channel import Channel
from rrvq_headend.server import running
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.speed import HD
from rrvq_lab.encoding import encoded
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.impair.playout import Impairments, Sender, play
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.children import Child, started
from rrvq_lab.rig.ports import free_ports

# Every channel is decoded until it has found its place, and all begin at once.
SETTLING_S = 20
# A second is stored this long after it was sent, at most, if the receiver keeps up.
STORED_WITHIN_S = 10


def run(clip: Path, channels: int, duration_s: float) -> str:
    urls = [f"rtp://127.0.0.1:{port}" for port in free_ports(channels)]
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder, stream = Path(name), Path(name, "sent.ts")
        _repeat(encoded(clip, HD), stream, SETTLING_S + duration_s + STORED_WITHIN_S)
        port = stack.enter_context(_headend(folder, stream, channels))
        receiver = stack.enter_context(_receiver(folder, urls, port))
        sending = stack.enter_context(ThreadPoolExecutor(1)).submit(_send, stream, urls)
        time.sleep(SETTLING_S)
        began, began_s = time.time(), receiver.cpu_s()
        time.sleep(duration_s)
        cores = (receiver.cpu_s() - began_s) / (time.time() - began)
        sizes_mb = receiver.resident_mb(), receiver.resident_mb(peak=True)
        time.sleep(STORED_WITHIN_S)
        period = range(int(began), int(began + duration_s))
        clean = sum(_is_clean(each) for each in _seconds(folder) if each["start"] in period)
        sending.result()
    facts = {
        "Channels": channels,
        "Seconds that were stored in time, and clean": f"{clean} of {channels * len(period)}",
        "Share of the core": f"{cores:.0%}",
        "Memory at the end, MB": f"{sizes_mb[0]:.0f}",
        "Memory at most, MB": f"{sizes_mb[1]:.0f}",
    }
    return rows(["", ""], ([key, str(value)] for key, value in facts.items()))


def _repeat(stream: Path, target: Path, duration_s: float) -> None:
    with stream.open("rb") as file, target.open("wb") as out:
        due = takewhile(lambda each: each[0] < duration_s, scheduled(file, loop=True))
        out.writelines(datagram for _, datagram in due)


def _send(stream: Path, urls: Sequence[str]) -> None:
    with ExitStack() as stack:
        faults = Impairments(RandomLoss(0))
        senders = [stack.enter_context(closing(Sender(url, faults))) for url in urls]
        play(scheduled(stack.enter_context(stream.open("rb")), loop=False), senders)


@contextmanager
def _headend(folder: Path, stream: Path, channels: int) -> Iterator[int]:
    """One that has read the stream beforehand, and serves it under every name."""
    scheme = Scheme.for_channel("0", "default")
    sources = {str(number): (str(stream), scheme) for number in range(channels)}
    shared = Channel("0", str(stream), scheme)
    while shared.progress == pb.PROGRESS_READING:
        time.sleep(0.2)
    with (
        open_store(f"sqlite:///{folder}/headend.db") as store,
        running(sources, "127.0.0.1:0", store, open_channel=lambda *_: shared) as headend,
    ):
        yield headend.port


@contextmanager
def _receiver(folder: Path, urls: Sequence[str], port: int) -> Iterator[Child]:
    watched = (f"--channel={number}={url}" for number, url in enumerate(urls))
    options = (f"--headend=127.0.0.1:{port}", "--seconds=seconds.jsonl", "--light")
    with started(folder, "receiver", *watched, *options) as receiver:
        # It has no threads yet, and those to come inherit this.
        os.sched_setaffinity(receiver.process.pid, {max(os.sched_getaffinity(0))})
        for number in range(len(urls)):
            receiver.awaited(f"seconds.{number}.jsonl", "\n")
        yield receiver


def _seconds(folder: Path) -> Iterator[dict]:
    for path in folder.glob("seconds.*.jsonl"):
        yield from map(json.loads, path.read_text().split("\n")[:-1])


def _is_clean(second: dict) -> bool:
    return not any(second[f"{kind}_frames"] for kind in ("damaged", "missing", "unmeasured"))
