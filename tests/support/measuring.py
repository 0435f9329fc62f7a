"""Runs both ends on two files, and works the truth out from the pictures that were on screen."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from rrvq_common.reference.scheme import Scheme
from rrvq_lab.comparison import run_both_ends
from rrvq_lab.impair.loss import RandomLoss, lose
from rrvq_lab.rig.truth import block_mse, pearson
from rrvq_receiver.outputs import OutputPaths


@dataclass
class Run:
    rows: list
    maps: np.ndarray
    block: int
    shown: list
    seconds: list
    summary: dict

    def column(self, key):
        return [row[key] for row in self.rows]

    def frames_with(self, status):
        return [row["frame"] for row in self.rows if row["status"] == status]

    def true_maps(self, reference):
        sent = pictures(reference)
        height = len(sent[0]) * 2 // 3
        pairs = zip(self.column("frame"), self.shown, strict=True)
        return np.array([block_mse(sent[n][:height], p[:height], self.block) for n, p in pairs])

    def map_r(self, reference):
        pairs = zip(self.true_maps(reference), self.maps, strict=True)
        return np.mean([pearson(true, found) for true, found in pairs if true.mean() >= 1])

    def assert_statuses_true(self, reference):
        sent = pictures(reference)
        assert self.column("frame") == list(range(len(sent)))
        for row, original, shown in zip(self.rows, sent, self.shown, strict=True):
            right = "intact" if np.array_equal(original, shown) else "damaged"
            assert row["status"] in (right, "missing"), row


def pictures(path):
    with av.open(str(path)) as container:
        return [frame.to_ndarray(format="yuv420p") for frame in container.decode(video=0)]


def damaged(reference, folder, percent=4, seed=1):
    path = folder / f"damaged-{percent}-{seed}.ts"
    path.write_bytes(lose(reference.read_bytes(), RandomLoss(percent), seed, spare_ends=0.15))
    return path


def read_run(folder, seconds=()):
    rows = [json.loads(line) for line in (folder / "frames.jsonl").read_text().splitlines()]
    with np.load(folder / "maps.npz") as saved:
        maps, block = saved["mse"], int(saved["block"])
    summary = json.loads((folder / "summary.json").read_text())
    return Run(rows, maps, block, pictures(folder / "shown.y4m"), list(seconds), summary)


def output_paths(folder):
    names = ("frames.jsonl", "maps.npz", "shown.y4m", "summary.json", "seconds.jsonl")
    return OutputPaths(*(folder / name for name in names))


def output_arguments(folder):
    paths = vars(output_paths(folder))
    return [f"--{name.replace('_', '-')}={path}" for name, path in paths.items()]


def measure(reference, received, profile="default", **scheme):
    seconds = []
    with tempfile.TemporaryDirectory() as name:
        run_both_ends(
            str(reference),
            str(received),
            Scheme.for_channel("test", profile, **scheme),
            output_paths(Path(name)),
            lambda second, _: seconds.append(second),
        )
        return read_run(Path(name), seconds)
