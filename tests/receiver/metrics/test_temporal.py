from dataclasses import replace
from math import exp

import numpy as np
import pytest

from rrvq_common.sources.opening import open_video
from rrvq_lab.benchmarks.temporal_metrics import views
from rrvq_receiver.metrics.borer import Borer, jerkiness, s_curve
from rrvq_receiver.metrics.huynh_thu import (
    FreezeDetector,
    HuynhThu,
    frozen_frames,
    temporal_quality,
)
from rrvq_receiver.metrics.wolf import Wolf, dropped_frames, fraction_dropped, reduced_fraction

REPEATS = (10, *range(35, 50))


@pytest.fixture(scope="module")
def lumas(stream):
    with open_video(str(stream("h264"))) as video:
        return [picture.luma for picture in video]


def flat(levels):
    return [np.full((16, 16), level, np.uint8) for level in levels]


def seconds(metric, shown):
    shown = list(shown)
    for view in shown:
        metric.push(view)
    return [metric.take(second) for second in range(shown[-1].second + 1)]


def test_borers_curve():
    assert s_curve(2, 5, 0.5, 0.25) == pytest.approx(0.5 / 5**2.5 * 2**2.5)
    assert s_curve(5, 5, 0.5, 0.25) == 0.5
    assert s_curve(7, 5, 0.5, 0.25) == pytest.approx(1 / (1 + exp(-2)))


def test_jerkiness_of_one_freeze():
    # One picture stays 0.5 s and jumps by 5 levels; four stay 0.1 s and jump by 7.
    frames = [(0.1, 0)] * 5 + [(0.1, 25)] + [(0.1, 49)] * 4
    long = 1.9 / (1 + exp(-6 / 1.9 * 0.38)) - 0.9
    short = 0.05 / 0.12**3.6 * 0.1**3.6
    expected = 0.5 * long * 0.5 + 0.4 * short / (1 + exp(-2))
    assert jerkiness(frames, 1) == pytest.approx(expected)


def test_a_freeze_longer_than_the_window_counts_when_it_ends_and_is_forgotten():
    found = seconds(Borer(window_s=2), views(flat([0] * 105 + [200] * 75)))
    assert [each["borer_jerkiness"] for each in found] == pytest.approx(
        [0, 0, 0, 0.75, 0.25, 0], abs=1e-3
    )


@pytest.mark.parametrize(("percent", "score"), [(0, 5), (1, 4.38), (5, 3.51), (20, 2.59)])
def test_quality_of_one_freeze(percent, score):
    frames = [(0.1, index < percent) for index in range(100)]
    assert temporal_quality(frames) == pytest.approx(score, abs=0.005)


def test_freezes_of_one_length_share_a_bin_and_the_worst_bin_counts():
    frames = [(0.1, index % 20 >= 15 or index == 3) for index in range(100)]
    # f1(5) = 4.00073, f2(25) = -0.132249 and f3(25) = 0.842424.
    assert temporal_quality(frames) == pytest.approx(1 / (0.842424 - 0.132249 * 4.00073), abs=1e-3)


def test_a_slow_fade_leaves_the_first_picture_of_its_freeze():
    fade = flat([0] * 5)
    for step, luma in enumerate(fade):
        luma[:3] = step  # The MSE over k steps is 3/16 k².
    detector, expected = FreezeDetector(), [False, True, True, False, True]
    assert [detector.is_frozen(view) for view in views(fade)] == expected
    assert list(frozen_frames([luma] for luma in fade)) == expected


def test_a_change_of_colour_alone_is_no_freeze_on_all_planes():
    assert list(frozen_frames([flat([9, 9, 9]), flat([9, 9, 11])])) == [False, False]


def test_wolfs_drops_and_dips():
    # The mean without the cut is 54.8, so dfact is 7.5: drops to 0.113, dips to 7.5 and 22.5 deep.
    energies = [100, 0.11, 0.12, 100, 7, 100, 8, 100, 100, 7, 25, 100, 65.2, 9000]
    assert np.flatnonzero(dropped_frames(energies)).tolist() == [1, 4]
    assert fraction_dropped(energies) == 2 / 12
    assert reduced_fraction(energies, [0] + [100] * 13) == pytest.approx(1 / 11)
    assert fraction_dropped([0] * 9) == 1
    assert reduced_fraction(energies, [0] * 14) is None and fraction_dropped([1, 2]) is None


def test_repeats_in_real_footage_are_found_to_the_frame(lumas):
    shown, detector = list(views(lumas, REPEATS)), FreezeDetector()
    assert tuple(np.flatnonzero([detector.is_frozen(view) for view in shown])) == REPEATS
    sent = dropped_frames([view.source_motion_energy for view in shown[1:]])
    got = dropped_frames([view.statistics.motion_energy for view in shown[1:]])
    assert set(np.flatnonzero(got | sent) + 1) == {*REPEATS, *(np.flatnonzero(sent) + 1)}
    assert sent.mean() < 0.1
    shares = [each["huynh_thu_frozen_share"] for each in seconds(HuynhThu(), shown)]
    assert shares == pytest.approx([1 / 30, 0.5])
    # Frames that the source's own dips overlap are not counted against delivery.
    added = (got.sum() - sent.sum()) / (57 - sent.sum())
    assert seconds(Wolf(), shown)[1]["wolf_fdf_reduced"] == pytest.approx(added)
    assert seconds(Wolf(), views(lumas))[1]["wolf_fdf_reduced"] == 0
    clean, jerky = (seconds(Borer(), each)[1]["borer_jerkiness"] for each in (views(lumas), shown))
    assert clean < 0.01 and 0.1 < jerky < 16 / 60


def test_a_new_size_is_no_repeat_and_undefined_values_are_left_out():
    pictures = flat([0, 100] * 3)
    shown = [*views(pictures), *views([picture[:8] for picture in pictures])]
    shown = [replace(view, source_motion_energy=None) for view in shown]
    assert seconds(Wolf(), shown) == [{"wolf_fdf": 0}]
    assert seconds(HuynhThu(), shown) == [{"huynh_thu_frozen_share": 0, "huynh_thu_quality": 5}]
    assert Borer().take(0) == HuynhThu().take(0) == Wolf().take(0) == {}
