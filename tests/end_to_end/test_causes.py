"""Causes and scores of real streams, with and without a reference."""

from dataclasses import replace

import numpy as np
import pytest

from rrvq_common.results.metrics import METRICS
from rrvq_common.results.second import Cause
from rrvq_common.sources.opening import open_video
from rrvq_lab.encoding import clip_pictures, encode_pictures
from rrvq_lab.footage import sample_clip
from rrvq_receiver.client.link import Link
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure as measure_alone
from support.measuring import damaged, measure
from support.streams import SMALL_SETTINGS, small_stream

SETTING = SMALL_SETTINGS["h264"]
LOSSLESS = replace(SETTING, bit_rate=0, options=(("qp", "0"), ("preset", "ultrafast")))


@pytest.fixture(scope="module")
def pictures():
    return list(clip_pictures(sample_clip("bikes"), SETTING))


def written(path, pictures, setting=SETTING):
    encode_pictures(pictures, path, setting)
    return path


def without_reference(path):
    frames, seconds = [], []

    def keep(second, results):
        seconds.append(second)
        frames.extend(results)

    with open_video(str(path), motion=True) as video:
        measure_alone(video, Link(None, ""), 0, OutputPaths(), keep)
    return [frame.cause.value for frame in frames], seconds


def where(causes, cause):
    return [index for index, each in enumerate(causes) if each == cause]


def test_a_still_or_black_source_is_the_sources_fault(pictures, tmp_path):
    black = np.full_like(pictures[0], 128)
    black[: SETTING.height] = 16
    shots = pictures[:10] + [pictures[10]] * 25 + [black] * 15 + pictures[11:21]
    path = written(tmp_path / "source.ts", shots)
    run = measure(path, path)
    for causes in (run.column("cause"), without_reference(path)[0]):
        assert set(causes) == {"none", "source"}
        assert set(range(16, 30)) | set(range(35, 50)) <= set(where(causes, "source"))
        assert set(where(causes, "source")) <= set(range(11, 50))
    assert [second.cause for second in run.seconds] == [Cause.SOURCE] * 2


def test_a_coarse_quantiser_is_compression_and_scores_lower(stream):
    coarse = small_stream(bit_rate=0, options=(("qp", "45"),))
    run = measure(coarse, coarse)
    assert set(run.column("cause")) == set(without_reference(coarse)[0]) == {"compression"}
    fine = measure(stream("h264"), stream("h264"))
    assert set(fine.column("cause")) == {"none"}
    assert run.summary["score"] < fine.summary["score"] - 1.5


def test_repeated_pictures_are_a_freeze_to_the_frame(pictures, tmp_path):
    frozen = [20, *range(33, 45)]
    shown = list(pictures)
    for frame in frozen:
        shown[frame] = shown[frame - 1]
    sent = written(tmp_path / "sent.ts", pictures, LOSSLESS)
    run = measure(sent, written(tmp_path / "shown.ts", shown, LOSSLESS))
    assert where(run.column("cause"), "freeze") == frozen
    assert set(run.column("cause")) == {"none", "freeze"}
    assert [second.frozen_share for second in run.seconds] == pytest.approx([1 / 30, 12 / 30])
    assert run.seconds[1].metrics["wolf_fdf_reduced"] > 0.1


def test_without_a_reference_the_tracker_finds_the_damage(stream, tmp_path):
    received = damaged(stream("h264"), tmp_path)
    run = measure(stream("h264"), received)
    causes, seconds = without_reference(received)
    assert np.mean(np.equal(causes, run.column("cause"))) > 0.85
    assert all(second.estimate is None and second.worst_map is None for second in seconds)
    assert [s.score for s in seconds] == pytest.approx([s.score for s in run.seconds], abs=0.6)


def test_more_loss_scores_lower_and_every_metric_is_stored(stream, tmp_path):
    runs = [measure(stream("h264"), damaged(stream("h264"), tmp_path, p)) for p in (0, 2, 25)]
    assert runs[0].summary["score"] > runs[1].summary["score"] > runs[2].summary["score"] >= 1
    names = [metric.name for metric in METRICS]
    assert set(names[: names.index("weighted_mse") + 1]) <= set(runs[1].seconds[1].metrics)
