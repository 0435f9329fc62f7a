"""What real headend and receiver processes cost, against decoding the same stream."""

from __future__ import annotations

import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.filters import FILTERS, cpu_ms_a_frame
from rrvq_lab.benchmarks.markdown import rows, table
from rrvq_lab.encoding import SETTINGS, Setting, encoded
from rrvq_lab.impair.loss import RandomLoss, lose
from rrvq_lab.rig.children import Child, running_headend, started

HD = replace(SETTINGS["hd"], frames=450)
# As many bits to a pixel as at 1080p.
SIZES = {
    "576p": replace(HD, width=720, height=576, frames=900, bit_rate=1_600_000),
    "2160p": replace(HD, width=3840, height=2160, frames=150, bit_rate=32_000_000),
}
HEADEND = "Headend"


class Case(NamedTuple):
    """What a receiver is given, and how it is run."""

    loss_percent: float = 0
    light: bool = False


CASES = {
    "Light, clean": Case(light=True),
    "Light, 0.01% loss": Case(0.01, light=True),
    "Receiver, clean": Case(),
    "Receiver, 0.1% loss": Case(0.1),
    "Receiver, 3% loss": Case(3),
}
_SPARED_SHARE = 0.02
# A run on so few frames is all start-up, and is taken off the others.
OPENING_FRAMES = 15


@dataclass(frozen=True)
class Usage:
    """One run's CPU time at each end, and the receiver's peak memory and time to a result."""

    headend_s: float
    receiver_s: float
    receiver_mb: float
    first_result_s: float


def run(clips: Sequence[Path], repeats: int) -> str:
    ratios = {}
    runs: list[Usage] = []
    for clip in progress(clips, "clips", len(clips)):
        found: dict[str, list[float]] = defaultdict(list)
        for _ in range(repeats):
            for name, ratio in _ratios(clip, runs):
                found[name].append(ratio)
        ratios[clip.stem] = np.array([median(values) for values in found.values()])
    facts = {
        "Largest receiver, MB": f"{max(each.receiver_mb for each in runs):.0f}",
        "First result after a warm start, s": f"{median(r.first_result_s for r in runs):.1f}",
        "Cores used by a headend with two channels": f"{_cores(encoded(clips[0], HD)):.2f}",
    }
    return "\n".join(
        (table("Clip", list(found), ratios, ".2f"), rows(["", ""], facts.items()), _sizes(clips[0]))
    )


def _ratios(clip: Path, runs: list[Usage]) -> Iterator[tuple[str, float]]:
    """Each cost on one clip, as a multiple of a bare decode.

    The decode is timed before and after each run, as a shared machine's speed drifts.
    """
    stream = encoded(clip, HD)
    opening = _opening(clip, HD)
    floors = [cpu_ms_a_frame(stream)]
    yield "Decode, ms", floors[0]
    for name, case in CASES.items():
        runs.append(_both_ends(stream, case))
        floors.append(cpu_ms_a_frame(stream))
        for end, cost_ms in _costs_ms(name, runs[-1], opening, HD).items():
            yield end, 2 * cost_ms / sum(floors[-2:])
    for name in FILTERS:
        yield name, cpu_ms_a_frame(stream, name) / floors[-1]


def _sizes(clip: Path) -> str:
    costs = []
    for setting in SIZES.values():
        stream, opening = encoded(clip, setting), _opening(clip, setting)
        found = {"Decode": cpu_ms_a_frame(stream)}
        for name, case in CASES.items():
            found |= _costs_ms(name, _both_ends(stream, case), opening, setting)
        costs.append(1e6 * np.array(list(found.values())) / (setting.width * setting.height))
    lines = (
        [name, *(f"{value:.2f}" for value in (small, large, large / small))]
        for name, small, large in zip(found, *costs, strict=True)
    )
    return rows(["ns a pixel", *SIZES, "Ratio"], lines)


def _costs_ms(name: str, whole: Usage, opening: Usage, setting: Setting) -> dict[str, float]:
    scale = 1000 / (setting.frames - OPENING_FRAMES)
    headend = (
        {HEADEND: scale * (whole.headend_s - opening.headend_s)} if CASES[name] == Case() else {}
    )
    return headend | {name: scale * (whole.receiver_s - opening.receiver_s)}


def _opening(clip: Path, setting: Setting) -> Usage:
    """The cost of starting up, after a lossy run that compiles any kernel not yet cached."""
    stream = encoded(clip, replace(setting, frames=OPENING_FRAMES))
    _both_ends(stream, Case(10))
    return min((_both_ends(stream, Case()) for _ in range(2)), key=lambda run: run.receiver_s)


def _both_ends(stream: Path, case: Case) -> Usage:
    with _headend(stream, "one") as (headend, address):
        folder = headend.folder
        (folder / "received.ts").write_bytes(_received(stream.read_bytes(), case.loss_percent))
        # With the headend's reading done, the two do not slow each other.
        _until_idle(headend)
        options = ["--channel=one", f"--headend={address}", "--seconds=seconds.jsonl"]
        options += ["--light"] * case.light
        began = time.monotonic()
        with started(folder, "receiver", "received.ts", *options) as receiver:
            receiver.awaited("seconds.jsonl", "\n")
            first_s = time.monotonic() - began
            used = receiver.finish()
        return Usage(headend.cpu_s(), used.cpu_s, used.peak_mb, first_s)


def _received(sent: bytes, loss_percent: float) -> bytes:
    """By the first seed that loses anything: a slight loss may well miss so short a stream."""
    tries = (lose(sent, RandomLoss(loss_percent), seed, _SPARED_SHARE) for seed in range(100))
    return next((each for each in tries if len(each) < len(sent)), sent) if loss_percent else sent


def _cores(stream: Path) -> float:
    with _headend(stream, "one", "two") as (headend, _):
        time.sleep(0.5)
        began_s, began = headend.cpu_s(), time.monotonic()
        time.sleep(1.5)
        return (headend.cpu_s() - began_s) / (time.monotonic() - began)


@contextmanager
def _headend(stream: Path, *channels: str) -> Iterator[tuple[Child, str]]:
    with (
        tempfile.TemporaryDirectory() as name,
        running_headend(Path(name), *(f"--channel={each}={stream}" for each in channels)) as found,
    ):
        yield found


def _until_idle(child: Child) -> None:
    for _ in range(3000):
        before_s = child.cpu_s()
        time.sleep(0.2)
        if child.cpu_s() - before_s < 0.03:
            return
