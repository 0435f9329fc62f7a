from dataclasses import replace

import numpy as np
import pytest

from rrvq_common.media.statistics import StatisticsMeter
from rrvq_lab.benchmarks.spatial_metrics import views
from rrvq_receiver.metrics import neri
from support.phase_correlation import texture


def settled(seen):
    maps = neri.DistortionMaps()
    early = [each for view in seen if (each := maps.push(view))]
    return early + [maps.settle() for _ in list(maps.waiting)]


def correlated(correlations):
    """Noise whose frames have these correlations with the one before, after a first frame."""
    chance = np.random.default_rng(0)
    field = chance.normal(size=(256, 256))
    for rho in (1, *correlations):
        field = rho * field + (1 - rho**2) ** 0.5 * chance.normal(size=field.shape)
        yield np.clip(128 + 25 * field, 0, 255).astype(np.uint8)


def with_marks(correlations, frame, where):
    """Views in which only the blocks `where` of one frame are corrupted, with a mark of 1."""
    for index, view in enumerate(views(correlated(correlations), 10)):
        rho = np.full((16, 16), 0.5, np.float32)
        if index == frame:
            rho[where] = 0
        edges = np.full_like(rho, 200)
        yield replace(view, statistics=replace(view.statistics, correlation=rho, left=edges))


def test_frame_correlation_is_equation_1_with_partial_blocks():
    lumas = [luma[:50, :70] for luma in correlated([0.95, 0.4, -0.5])]
    expected = [np.corrcoef(lumas[k].ravel(), lumas[k + 1].ravel())[0, 1] for k in range(3)]
    found = [each.correlation for each in settled(views(lumas))]
    assert found == pytest.approx([1, *expected], abs=1e-4)


def test_corrupted_blocks_are_equations_3_and_4_outside_static_regions():
    chance = np.random.default_rng(1)
    rho = chance.choice(np.float32([0, 0.5, 1]), (12, 12))
    left, across, top, down = chance.uniform(0, 2 * neri.THETA, (4, 12, 12)).astype(np.float32)
    expected = np.zeros((12, 12))
    for i, j in np.ndindex(12, 12):
        steps = [left[i, k] - across[i, k - 1 : k + 1].mean() for k in (j, j + 1) if 0 < k < 12]
        steps += [top[k, j] - down[k - 1 : k + 1, j].mean() for k in (i, i + 1) if 0 < k < 12]
        unchanged = np.pad(rho > 0.9, 1)[i : i + 3, j : j + 3].sum() - 1
        mark = 1 if rho[i, j] < 0.3 else 2 if rho[i, j] > 0.9 and unchanged < neri.N else 0
        expected[i, j] = mark * (np.abs(steps).max() > neri.THETA)
    statistics = StatisticsMeter().measure(np.zeros((192, 192), np.uint8))
    statistics = replace(statistics, correlation=rho, left=left, across=across, top=top, down=down)
    assert set(expected.flat) == {0, 1, 2}
    assert (neri.corrupted_blocks(statistics) == expected).all()


@pytest.mark.parametrize(("contrast", "expected"), [(1, [0, 0, 1, 1]), (0, [0, 0, 0, 0])])
def test_stripes_are_repeated_lines_but_a_black_bar_is_not(contrast, expected):
    luma = texture(64, 64)
    luma[24:] = contrast * luma[24]
    assert neri.repeated_lines(luma, StatisticsMeter().measure(luma))[:, 0].tolist() == expected


def test_the_total_is_equation_12_and_forgives_few_isolated_blocks():
    blocks, lines = np.zeros((2, 40, 40), np.float32)
    blocks[0, 0], blocks[1, 1], blocks[9, 9], lines[-1, :18] = 1, 2, 1, 1
    assert neri.total_distortion(blocks, lines) == pytest.approx((3 + 18 / 9) / 1600)
    blocks[20, ::2] = 2
    assert neri.total_distortion(blocks, lines) == pytest.approx((3 + 41 + 18 / 9) / 1600)


@pytest.mark.parametrize(("rho", "gain"), [(0.8, 0.1), (0.95, 0.3), (0.985, 0.8), (0.998, 1)])
def test_a_mark_fades_by_table_1_and_stays_through_a_static_shot(rho, gain, monkeypatch):
    monkeypatch.setattr(neri, "GAMMA", 0.05)
    maps = settled(with_marks([0.95, rho, rho], 1, (3, 3)))
    expected = [0, 1, gain, gain**2 * (gain**2 >= 0.05)]
    assert [each.blocks[3, 3] for each in maps] == pytest.approx(expected)


def test_the_deeper_of_two_close_dips_is_the_i_frame_and_clears_the_map():
    correlations = [0.998] * 40
    correlations[0], correlations[19], correlations[23] = 0.98, 0.995, 0.8
    maps = settled(with_marks(correlations, 1, (3, 3)))
    assert [frame for frame, each in enumerate(maps) if each.intra] == [24]
    assert [each.blocks[3, 3] for each in maps[23:25]] == [1, 0]


def test_the_score_is_equation_14():
    metric = neri.Neri()
    for view in with_marks([0.95] + [0.998] * 28, 1, np.s_[:2]):
        metric.push(view)
    metric.take(0)
    vqm = 5 - (15 * (32 / 256) / (0.56136 + 0.78513 * 0.998)) ** 0.5
    assert metric.take(1) == pytest.approx({"neri_vqm": vqm, "neri_distortion": 1 / 8}, abs=2e-3)
