"""Both ends in one process, over real gRPC, on real streams."""

import numpy as np
import pytest

from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_common.transport.mpegts.packets import read_pids
from rrvq_lab import api
from rrvq_receiver.estimation.paper import estimator
from rrvq_receiver.estimation.wyner_ziv.dispatch import Dispatcher
from support.measuring import damaged, measure
from support.streams import SMALL_SETTINGS


@pytest.mark.parametrize(
    ("name", "profile", "least_r"),
    [("h264", "paper", 0.75), *((name, "default", 0.9) for name in SMALL_SETTINGS)],
)
def test_statuses_are_true_and_maps_follow_the_damage(stream, tmp_path, name, profile, least_r):
    run = measure(stream(name), damaged(stream(name), tmp_path), profile)
    run.assert_statuses_true(stream(name))
    assert len(run.frames_with("damaged")) > 10
    assert run.map_r(stream(name)) > least_r
    true_mse = run.true_maps(stream(name)).mean()
    assert np.mean(run.column("mse")) == pytest.approx(true_mse, rel=0.2)


@pytest.mark.parametrize(("block", "count"), [(32, 4), (16, 1), (32, 8)])
def test_decoded_projections_equal_the_headends(stream, tmp_path, monkeypatch, block, count):
    decoded, decode_frame = {}, estimator.decode_frame

    def watched(scheme, announced, *rest):
        decoded[announced.frame] = yield from decode_frame(scheme, announced, *rest)
        return decoded[announced.frame]

    monkeypatch.setattr(estimator, "decode_frame", watched)
    reference = stream("h264")
    run = measure(reference, damaged(reference, tmp_path), "paper", block=block, projections=count)
    assert set(decoded) >= set(run.frames_with("damaged")) != set()
    scheme = Scheme.for_channel("test", "paper", block, count)
    with open_video(str(reference)) as video:
        for frame, picture in enumerate(video):
            if frame in decoded:
                assert np.array_equal(decoded[frame], scheme.project(picture, frame) >> 4 & 511)


def test_jointly_decoded_projections_equal_the_headends(stream, tmp_path, monkeypatch):
    decodings, begin = {}, Dispatcher.begin

    def watched(self, announced, *rest):
        return decodings.setdefault(announced.frame, begin(self, announced, *rest))

    monkeypatch.setattr(Dispatcher, "begin", watched)
    run = measure(stream("h264"), damaged(stream("h264"), tmp_path))
    assert set(decodings) >= set(run.frames_with("damaged")) != set()
    scheme = Scheme.for_channel("test", "default")
    with open_video(str(stream("h264"))) as video:
        for frame, picture in enumerate(video):
            if found := decodings.get(frame):
                sent = scheme.project(picture, frame)[: found.word.count]
                assert np.array_equal(found.values, sent.T >> found.word.shift)


def test_a_long_gap_is_missing_frames_under_the_held_picture(stream, tmp_path):
    data = stream("h264").read_bytes()
    packets = len(data) // 188
    received = tmp_path / "gap.ts"
    received.write_bytes(data[: packets * 3 // 10 * 188] + data[packets * 6 // 10 * 188 :])
    run = measure(stream("h264"), received)
    run.assert_statuses_true(stream("h264"))
    missing = run.frames_with("missing")
    assert len(missing) >= 15
    assert all(np.array_equal(run.shown[frame], run.shown[frame - 1]) for frame in missing)
    assert run.column("status")[-10:] == ["intact"] * 10
    assert sum(second.missing_frames for second in run.seconds) == len(missing)


def test_the_python_api(stream, tmp_path):
    result = api.compare(stream("h264"), damaged(stream("h264"), tmp_path))
    assert len(result.frames) == result.summary["frames"] == 60
    assert set(result.maps) == {row["frame"] for row in result.frames if row["status"] != "intact"}
    assert {found.shape for found in result.maps.values()} == {(9, 11)}
    with pytest.raises(api.RrvqError, match="no profile"):
        api.compare(stream("h264"), stream("h264"), profile="best")


def without_a_piece_of_the_first_picture(path, folder):
    packets = np.fromfile(path, np.uint8).reshape(-1, 188)
    second_picture = np.flatnonzero((read_pids(packets) == 0x100) & (packets[:, 1] & 0x40 > 0))[1]
    np.delete(packets, second_picture * 2 // 3, axis=0).tofile(folder / "first.ts")
    return folder / "first.ts"


@pytest.mark.parametrize("name", SMALL_SETTINGS)
def test_a_damaged_first_picture_is_measured(stream, tmp_path, name):
    run = measure(stream(name), without_a_piece_of_the_first_picture(stream(name), tmp_path))
    run.assert_statuses_true(stream(name))
    assert run.frames_with("damaged")[:2] == [0, 1]


def test_equal_timestamps_do_not_join_another_encoding(stream, tmp_path):
    run = measure(stream("h264"), without_a_piece_of_the_first_picture(stream("hevc"), tmp_path))
    assert set(run.column("status")) == {"unmeasured"}
