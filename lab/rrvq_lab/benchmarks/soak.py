"""The resident memory of a real headend and receiver over a long lossy live stream."""

from __future__ import annotations

import json
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import IO

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.encoding import SETTINGS, encode_pictures
from rrvq_lab.impair.loss import Loss
from rrvq_lab.impair.playout import Impairments, Sender
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.children import running_headend, started
from rrvq_lab.scene import scene

SETTING = replace(SETTINGS["sd"], width=176, height=144, frames=300, bit_rate=200_000)
WARM_UP_SHARE = 1 / 6
# The sender stays this close to the receiver's last result, and below this speed.
LEAD_S, TOP_SPEED = 15, 60
STALL_S = 120


def run(duration_s: float, loss: Loss) -> str:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        clip = folder / "clip.ts"
        encode_pictures(scene(SETTING.width, SETTING.height, SETTING.frames), clip, SETTING)
        clean, lossy = (f"rtp://127.0.0.1:{port}" for port in free_ports(2))
        headend, address = stack.enter_context(running_headend(folder, f"--channel=soak={clean}"))
        options = ("--channel=soak", f"--headend={address}", "--seconds=seconds.jsonl")
        receiver = stack.enter_context(started(folder, "receiver", lossy, *options))
        receiver.awaited("seconds.jsonl", "")
        senders = [
            stack.enter_context(closing(Sender(url, faults)))
            for url, faults in ((clean, Impairments()), (lossy, Impairments(loss, 1, 1)))
        ]
        results = _Results(stack.enter_context((folder / "seconds.jsonl").open("rb")))
        ends = {"headend": headend, "receiver": receiver}
        samples = []
        with clip.open("rb") as file:
            feed = _feed(file, senders, results)
            for _ in zip(progress(range(int(duration_s)), "seconds"), feed, strict=False):
                samples.append([child.resident_mb() for child in ends.values()])
    return _report(list(ends), samples, results.frames)


def free_ports(count: int) -> list[int]:
    """UDP ports on loopback that nothing uses now."""
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


class _Results:
    """Follows the receiver's `--seconds` file."""

    def __init__(self, file: IO[bytes]) -> None:
        self.frames: Counter[str] = Counter()
        self._file = file
        self._rest = b""

    def read_s(self) -> float:
        """How much of the stream the receiver has accounted for."""
        *lines, self._rest = (self._rest + self._file.read()).split(b"\n")
        for second in map(json.loads, lines):
            self.frames.update({key: n for key, n in second.items() if key.endswith("frames")})
        return self.frames["frames"] / SETTING.fps


def _feed(file: IO[bytes], senders: list[Sender], results: _Results) -> Iterator[None]:
    """Yields after each second of the stream."""
    sent_s = 0
    for time_s, datagram in scheduled(file, loop=True):
        for sender in senders:
            sender.send(time_s, datagram)
        if time_s >= sent_s + 1:
            sent_s += 1
            deadline = time.monotonic() + STALL_S
            time.sleep(1 / TOP_SPEED)
            while results.read_s() < sent_s - LEAD_S:
                if time.monotonic() > deadline:
                    raise RrvqError(f"the receiver stalled after {sent_s} s of video")
                time.sleep(0.02)
            yield


def _report(ends: list[str], samples: list[list[float]], frames: Counter[str]) -> str:
    warm = samples[int(WARM_UP_SHARE * len(samples)) :]
    lines = [
        [end, *(f"{size:.1f}" for size in (mb[0], mb[-1], max(mb))), f"{mb[-1] / mb[0] - 1:+.1%}"]
        for end, mb in zip(ends, zip(*warm, strict=True), strict=True)
    ]
    table = rows(["", "After warm-up, MB", "At the end, MB", "Highest, MB", "Growth"], lines)
    kinds = ("damaged", "missing", "unmeasured")
    shares = ", ".join(f"{frames[f'{k}_frames'] / frames['frames']:.1%} {k}" for k in kinds)
    return f"{table}\n\n{len(samples) / 60:.0f} minutes, {frames['frames']} frames: {shares}"
