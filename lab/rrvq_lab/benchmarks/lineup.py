"""What each further live channel costs a receiver process."""

from __future__ import annotations

import json
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from rrvq_common.errors import RrvqError
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.impair.playout import Impairments, Sender, play
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.children import STALL_S, Child, running_headend, started
from rrvq_lab.rig.ports import free_ports

SETTING = SETTINGS["sd"]
WARM_UP_S = 5
# The last pictures of a stream that breaks off are held back, or lost with their datagrams.
_LAST_S = 1


@dataclass(frozen=True)
class Cost:
    """A receiver's peak memory, its CPU time, and its frames by their key in `--seconds`."""

    peak_mb: float
    cpu_s: float
    frames: Counter[str]


def run(clip: Path, channels: int, duration_s: float, losses: tuple[float, ...], fps: int) -> str:
    bit_rate = SETTING.bit_rate * fps // SETTING.fps
    # Not a loop: under heavy loss, no whole picture would tell a receiver that it has begun again.
    frames = round(fps * duration_s)
    stream = encoded(clip, replace(SETTING, frames=frames, fps=fps, bit_rate=bit_rate))
    # Compiling the kernels takes more memory than any channel.
    _cost(stream, 1, WARM_UP_S, max(losses))
    lines = []
    for loss in losses:
        one, many = (_cost(stream, count, duration_s, loss) for count in (1, channels))
        further_mb = (many.peak_mb - one.peak_mb) / (channels - 1)
        further_cores = (many.cpu_s - one.cpu_s) / (channels - 1) / duration_s
        megabytes = (f"{each:.0f}" for each in (one.peak_mb, many.peak_mb, further_mb))
        kinds = ("damaged_frames", "unmeasured_frames")
        shares = (f"{many.frames[kind] / many.frames['frames']:.1%}" for kind in kinds)
        lines.append([f"{loss:g}%", *megabytes, f"{further_cores:.2f}", *shares])
    sizes = ["One channel, MB", f"{channels} channels, MB", "Each further, MB"]
    return rows(["Loss", *sizes, "Each further, cores", "Damaged", "Unmeasured"], lines)


def _cost(stream: Path, count: int, duration_s: float, loss_percent: float) -> Cost:
    urls = [f"rtp://127.0.0.1:{port}" for port in free_ports(count)]
    with _receiver(stream, urls) as receiver, ExitStack() as stack:
        faults = (Impairments(RandomLoss(loss_percent), seed=seed) for seed in range(count))
        senders = [stack.enter_context(closing(each)) for each in map(Sender, urls, faults)]
        waiting_cpu_s = receiver.cpu_s()
        play(scheduled(stack.enter_context(stream.open("rb")), loop=False), senders, 1, duration_s)
        deadline = time.monotonic() + STALL_S
        while not all(_has_ended(each, duration_s) for each in _seconds(receiver)):
            if time.monotonic() > deadline:
                raise RrvqError(f"this machine is too slow for {count} channels")
            time.sleep(0.5)
        frames: Counter[str] = Counter()
        for seconds in _seconds(receiver):
            for second in filter(_has_signal, seconds):
                frames.update({key: n for key, n in second.items() if key.endswith("frames")})
        return Cost(receiver.resident_mb(peak=True), receiver.cpu_s() - waiting_cpu_s, frames)


@contextmanager
def _receiver(stream: Path, urls: list[str]) -> Iterator[Child]:
    """One that listens to all the URLs, and whose headend has the stream for each."""
    served = (f"--channel={number}={stream}" for number in range(len(urls)))
    watched = (f"--channel={number}={url}" for number, url in enumerate(urls))
    with (
        tempfile.TemporaryDirectory() as name,
        running_headend(Path(name), *served) as (_, address),
    ):
        options = (f"--headend={address}", "--seconds=seconds.jsonl")
        with started(Path(name), "receiver", *watched, *options) as receiver:
            for number in range(len(urls)):
                receiver.awaited(f"seconds.{number}.jsonl", "\n")
            yield receiver


def _seconds(receiver: Child) -> Iterator[list[dict]]:
    """Each channel's whole lines so far."""
    for path in receiver.folder.glob("seconds.*.jsonl"):
        yield list(map(json.loads, path.read_text().split("\n")[:-1]))


def _has_signal(second: dict) -> bool:
    return second["cause"] != "no_signal"


def _has_ended(seconds: list[dict], duration_s: float) -> bool:
    """Whether the results have come to the silence after the stream."""
    first = next((each["start"] for each in seconds if _has_signal(each)), None)
    return first is not None and seconds[-1]["start"] >= first + duration_s - _LAST_S
