"""The fits of the score to viewers' opinions."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Cause, Estimate, Second
from rrvq_lab.benchmarks import opinions, streaming, viewers
from rrvq_receiver.scoring.score import FITTED, second_score
from rrvq_receiver.scoring.summary import Summary

TRUE = replace(FITTED, halving_steady_mse=20, upscaling_weight=0.3, stall_weight=0.1)


def random_log(chance):
    return [
        {
            "representation_index": index,
            "rebuffering_duration": float(chance.choice([0, 0, 0, 2])),
            "chunk_duration": 4,
            "framerate": 30,
            "height": 270 * (index + 1),
            "is_best": int(index == 3),
            "qp": 25,
            "psnr": 28 + 4 * index + chance.uniform(0, 6),
            "vmaf": 40 + 20 * index,
        }
        for index in chance.integers(4, size=4).tolist()
    ]


def write(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


@pytest.fixture
def folder(tmp_path):
    """Sessions whose viewers judge exactly by TRUE."""
    chance, sessions, chunks = np.random.default_rng(0), [], []
    for number in range(16):
        log = random_log(chance)
        mos = 25 * (opinions.score([*streaming.stretches(log, 1080)], TRUE) - 1)
        sessions.append(
            {"streaming_log": number, "mos": mos, "content": number % 2, "encoding_profile": "H264"}
        )
        chunks += [{"streaming_log": number, **chunk} for chunk in log]
    write(tmp_path / "sessions.csv", sessions)
    write(tmp_path / "chunks.csv", chunks)
    return tmp_path


def test_the_streaming_fit_finds_the_viewers_own_coefficients(folder):
    report = streaming.run(folder)
    fitted = dict(pair.split("=") for pair in report.split("all: ")[1].split(", "))
    for name in ("halving_steady_mse", "stall_weight"):
        assert float(fitted[name]) == pytest.approx(getattr(TRUE, name), rel=0.25)
    pearsons = [float(line.split("|")[2]) for line in report.splitlines()[2:4]]
    assert pearsons[0] > 0.98 > pearsons[1]


def test_stretches_score_as_a_receivers_seconds_do():
    stretches = [*streaming.stretches(random_log(np.random.default_rng(3)), 1080)]
    assert any(second.frozen_share for second, _ in stretches)
    summary, counts = Summary(), ("rendition_switches", "playback_stall_count")
    for stretch, length_s in stretches:
        first = replace(stretch, frames=30, score=second_score(stretch))
        for second in [first] + [opinions.without(*counts)(first)] * (round(length_s) - 1):
            summary.add(second)
    assert summary.to_json()["score"] == pytest.approx(opinions.score(stretches, FITTED))


def test_a_group_has_no_say_in_its_own_scores():
    second = Second(0, 30, 0, 0, 0, None, 0, 0, Cause.NONE, metrics={"copy_mse": 20})
    start = {"halving_steady_mse": 30}
    found = opinions.crossed([[(second, 1)]] * 2, [2, 4], ["a", "b"], start)
    assert found == pytest.approx([4, 2], abs=0.05)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("chunks.csv", "psnr", "snr", "needs the columns"),
        ("chunks.csv", ",25,", ",nan,", "line 2: qp is 'nan'"),
        ("chunks.csv", "\n15,", "\n16,", "no chunk of 15"),
        ("sessions.csv", ",1,H264", ",0,H264", "two contents"),
    ],
)
def test_broken_logs_are_named(folder, name, old, new, cause):
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(RrvqError, match=cause):
        streaming.run(folder)


def test_the_viewers_cache_measures_a_clip_again_only_when_it_changes(tmp_path, monkeypatch):
    measured = []

    def rate(folder, entry):
        measured.append(entry["received"])
        mse = float((folder / entry["received"]).read_text())
        metrics = {"weighted_mse": mse, "quantiser": 30}
        seconds = [Second(0, 30, 1, 0, 0, Estimate(mse), 0, 0.1, Cause.FREEZE, metrics=metrics)]
        return viewers.Rated(entry["sent"], float(entry["mos"]), seconds, seconds, {"MSE": mse})

    monkeypatch.setattr(viewers, "rate", rate)
    for number, name in enumerate("abcd"):
        (tmp_path / name).write_text(str(number))
    table, cache = tmp_path / "mos.csv", tmp_path / "cache"
    table.write_text("sent,received,mos\na,a,4\na,c,2.5\nb,b,3\nb,d,2\n")
    assert viewers.run(table, cache) == viewers.run(table, cache) == viewers.run(table)
    (tmp_path / "d").write_text("9")
    viewers.run(table, cache)
    assert "".join(measured) == "acbd" * 2 + "d"
