"""Min's and Morais's experiments under their papers' conditions."""

from dataclasses import replace

import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_lab.benchmarks import spatial_papers
from rrvq_lab.benchmarks.lost_slices import (
    OURS,
    PAPERS,
    Hole,
    coded_pictures,
    decoded,
    true_mse,
    with_lost_slices,
)
from rrvq_lab.footage import sample_clip
from rrvq_lab.impair.loss import PatternLoss

SIZE = 176, 144
CLIPS = [sample_clip("carphone_pristine"), sample_clip("bikes")]


def test_a_lost_slice_is_one_row_of_blocks_and_concealment_mends_it():
    pictures = coded_pictures(CLIPS[0], SIZE, 2, 15, 15, PAPERS)
    lossy = with_lost_slices(pictures, PatternLoss("000010000"), 0)
    (first, sent), (same, shown) = decoded(pictures, PAPERS), decoded(lossy, PAPERS)
    assert np.array_equal(first, same)
    assert len(set(np.nonzero(sent != shown)[0] // 16)) == 1
    concealed = decoded(lossy, replace(PAPERS, hole=Hole.CONCEALED))[1]
    assert 0 < 10 * true_mse(concealed, sent) < true_mse(shown, sent)


def test_a_hole_is_black_or_stale_however_late_it_comes():
    pictures = coded_pictures(CLIPS[0], SIZE, 12, 15, 15, PAPERS)
    pictures[-2:] = with_lost_slices(pictures[-2:], PatternLoss("000010000"), 0)
    black, stale = (
        decoded(pictures, replace(PAPERS, hole=h))[-1] for h in (Hole.BLACK, Hole.STALE)
    )
    assert [int((~luma.any(axis=1)).sum()) for luma in (black, stale)] == [16, 0]


def test_no_picture_is_lost_whole():
    pictures = coded_pictures(CLIPS[0], SIZE, 2, 15, 15, PAPERS)
    assert len(decoded(with_lost_slices(pictures, PatternLoss("1"), 0), OURS)) == 2


def test_the_area_under_the_curve_counts_a_tie_as_half():
    assert spatial_papers.area_under_curve(np.array([2, 3]), np.array([1, 2])) == 0.875


def test_both_metrics_do_better_under_the_papers_conditions(monkeypatch):
    pytest.importorskip("sklearn")
    small = {"MIN_SIZES": [(352, 288)], "FRAMES": 8, "MORAIS_SIZE": SIZE, "MORAIS_GOPS": (12,)}
    small |= {"MORAIS_FRAMES": 12, "MORAIS_FOLDS": 2, "CONDITIONS": (PAPERS, OURS)}
    for name, value in small.items():
        monkeypatch.setattr(spatial_papers, name, value)
    lines = [line.split(" | ") for line in spatial_papers.run(CLIPS).splitlines()]
    papers, ours = ([line for line in lines if each.name in line[0]] for each in (PAPERS, OURS))
    assert float(papers[0][1]) > float(ours[0][1]) + 10
    assert float(papers[1][4].strip(" |")) > float(ours[1][4].strip(" |"))


def test_one_clip_is_too_few():
    with pytest.raises(RrvqError, match="two clips"):
        spatial_papers.run(CLIPS[:1])
