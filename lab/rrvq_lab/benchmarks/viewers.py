"""Fits the score to viewers' opinions, and sets PSNR, SSIM and VMAF beside it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Cause, Estimate, Second
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.benchmarks.full_reference import FullReference
from rrvq_lab.benchmarks.opinions import (
    Change,
    Stretches,
    agreement,
    crossed,
    fit,
    read_table,
    score,
    unchanged,
    without,
)
from rrvq_lab.benchmarks.trial import DEFAULT_SCHEME
from rrvq_lab.comparison import linked
from rrvq_lab.files import replacing
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import Slot
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.scoring.score import FITTED
from rrvq_receiver.session import measure

START = {"halving_mse": 5, "damage_power": 0.7, "halving_quantiser": 36, "jerkiness_weight": 40}
# SSIM and VMAF cost far more than all the rest, and are sampled.
SAMPLE_EVERY = 20


@dataclass(frozen=True, eq=False)
class Rated:
    """One clip that viewers scored, with our measurements of it.

    `blind` holds the seconds as measured without a reference.
    """

    sent: str
    opinion: float
    seconds: list[Second]
    blind: list[Second]
    full_reference: dict[str, float]


def run(table: Path, cache: Path | None = None) -> str:
    entries = read_table(table, ("sent", "received", "mos"), numbers=("mos",))
    if len({entry["sent"] for entry in entries}) < 2:
        raise RrvqError(f"{table} needs at least two sent clips, to test on one and fit to another")
    measured = partial(_cached, cache) if cache else rate
    return report([measured(table.parent, e) for e in progress(entries, "clips", len(entries))])


def _cached(cache: Path, folder: Path, entry: dict[str, str]) -> Rated:
    """Measuring takes minutes, and fitting seconds. A clip is known by the bytes of both files."""
    key = hashlib.sha256()
    for name in (entry["sent"], entry["received"]):
        try:
            with (folder / name).open("rb") as file:
                key.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise RrvqError(f"cannot read {folder / name}: {error.strerror}") from None
    path = cache / f"{key.hexdigest()}.json"
    if not path.exists():
        clip = rate(folder, entry)
        kept = [[_record(second) for second in each] for each in (clip.seconds, clip.blind)]
        cache.mkdir(parents=True, exist_ok=True)
        with replacing(path) as output:
            output.write(json.dumps([*kept, clip.full_reference]).encode())
    try:
        *runs, truth = json.loads(path.read_bytes())
        seconds, blind = ([_second(*record) for record in each] for each in runs)
    except (ValueError, TypeError):
        raise RrvqError(f"{path} is broken: delete it to measure its clip again") from None
    return Rated(entry["sent"], float(entry["mos"]), seconds, blind, truth)


def _record(second: Second) -> tuple[object, ...]:
    mse = second.estimate.mse if second.estimate else 0
    return second.frames, float(mse), second.frozen_share, second.cause, dict(second.metrics)


def _second(frames: int, mse: float, frozen: float, cause: str, values: dict[str, float]) -> Second:
    return Second(0, frames, 0, 0, 0, Estimate(mse), 0, frozen, Cause(cause), metrics=values)


def rate(folder: Path, entry: dict[str, str]) -> Rated:
    sent, received = str(folder / entry["sent"]), str(folder / entry["received"])
    seconds: list[Second] = []
    blind: list[Second] = []
    with (
        open_video(sent) as originals,
        open_video(received, motion=True) as video,
        linked(sent, DEFAULT_SCHEME) as link,
    ):
        numbered, truth = enumerate(originals), FullReference(SAMPLE_EVERY)

        def compare(slot: Slot) -> None:
            if slot.announced:
                truth.add(next(p for n, p in numbered if n == slot.announced.frame), slot.picture)

        measure(video, link, 0, OutputPaths(), lambda second, _: seconds.append(second), compare)
    with open_video(received, motion=True) as video:
        measure(video, Link(None, ""), 0, OutputPaths(), lambda second, _: blind.append(second))
    return Rated(entry["sent"], float(entry["mos"]), seconds, blind, truth.means())


def _unweighted(second: Second) -> Second:
    mse = second.estimate.mse if second.estimate else 0
    return replace(second, metrics={**second.metrics, "weighted_mse": mse})


def report(clips: list[Rated]) -> str:
    opinions, groups = [clip.opinion for clip in clips], [clip.sent for clip in clips]

    def runs(change: Change = unchanged, *, blind: bool = False) -> list[Stretches]:
        return [[(change(s), 1) for s in (c.blind if blind else c.seconds)] for c in clips]

    changes = {
        "The score, cross-validated": unchanged,
        "without region and visibility weights": _unweighted,
        "without jerkiness": without("borer_jerkiness"),
        "without the quantiser": without("quantiser"),
    }
    measures = {name: crossed(runs(how), opinions, groups, START) for name, how in changes.items()}
    measures["without a reference"] = crossed(runs(), opinions, groups, START, runs(blind=True))
    measures["The score as shipped"] = [score(each, FITTED) for each in runs()]
    for name in clips[0].full_reference:
        measures[name] = [clip.full_reference[name] for clip in clips]
    return agreement(measures, opinions, fit(runs(), opinions, START))
