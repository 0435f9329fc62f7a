"""Maps without a tracker, on frames that are already placed."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from rrvq_lab.benchmarks.clues import CLUES, keeping
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.rig.truth import pearson
from rrvq_lab.training.runs import SCHEME, decode, replay
from rrvq_lab.training.screens import CONCEALMENTS, Chain, record_screen, transcoder
from rrvq_receiver.estimation.fusion.clues import border_steps
from rrvq_receiver.estimation.fusion.episode import Episode
from rrvq_receiver.estimation.fusion.network import UNTRACKED, load_models
from support.streams import SMALL_SETTINGS, small_stream

HALF = Chain(CONCEALMENTS[-1], transcoder(SMALL_SETTINGS["h264"], 0.5, 200_000))


def recorded(chain, block=32, percent=5):
    stream, scheme = small_stream(clip="bigbuckbunny"), replace(SCHEME, block=block)
    return record_screen("test", stream, chain, RandomLoss(percent), 1, scheme)


def visible(run, found):
    pairs = [(known, found[known.track.frame]) for known in run.frames if known.damage_mse >= 6.5]
    assert len(pairs) >= 10
    return pairs


def map_r(run, found):
    return np.mean([pearson(known.true_mse, each.mse) for known, each in visible(run, found)])


@pytest.mark.parametrize(
    ("chain", "block"), [(Chain(), 32), (Chain(), 16), (Chain(blur=0.1, noise=2), 32), (HALF, 32)]
)
def test_maps_follow_the_true_error(chain, block):
    run = recorded(chain, block)
    found, _ = decode(run, load_models(UNTRACKED))
    assert map_r(run, found) > 0.85
    pairs = visible(run, found)
    assert np.mean([each.estimate.covers(known.true_mse.mean()) for known, each in pairs]) > 0.8
    assert all((each.damage is not None) == chain.is_copy for _, each in pairs)


def test_a_copys_damage_is_told_from_its_noise():
    run = recorded(Chain(blur=0.1, noise=4, alarm_mse=0), percent=2)
    found, _ = decode(run, load_models(UNTRACKED))
    spared = [found[known.track.frame] for known in run.frames if known.damage_mse == 0]
    assert np.mean([each.damage.mean() / each.mse.mean() for each in spared]) < 0.15
    true, told = np.sum([(k.damage_mse, each.damage.mean()) for k, each in visible(run, found)], 0)
    assert told == approx(true, rel=0.3)


def test_the_clues_locate_damage_before_anything_is_fetched():
    run = recorded(Chain())
    with_all, with_none = (
        map_r(run, replay(keeping(run, kept), load_models(UNTRACKED), lambda: 0, 0))
        for kept in (CLUES, ())
    )
    assert with_all > with_none + 0.15


def test_frames_wait_in_a_pyramid_that_stops_at_an_intact_frame():
    evidence = next(k.evidence for k in recorded(Chain()).frames if k.evidence.own is not None)
    intact = replace(evidence, own=None)
    frames = {line: evidence if 7 <= line <= 17 else intact for line in range(30)}
    tracks = {line: Episode.around(line, frames.get).track for line in range(7, 18)}
    sources = {line: (track.past, track.future) for line, track in tracks.items()}
    assert sources[8] == sources[16] == (None, None)
    assert [sources[line] for line in (12, 10, 9)] == [(8, 16), (8, 12), (8, 10)]
    assert (sources[7], sources[17]) == ((None, 8), (16, None))


def test_border_steps_compare_the_lines_at_each_macroblocks_edge():
    luma = np.random.default_rng(0).integers(0, 256, (33, 40), np.uint8)
    steps = border_steps(luma)
    for over, within, plane in ((*steps[:2], luma), (*steps[2:].swapaxes(1, 2), luma.T)):
        squares = np.diff(plane[14:18, 16:32].astype(float), axis=0) ** 2
        assert (over[1, 1], within[1, 1]) == approx((squares[1].mean(), squares[::2].mean()))
        assert not over[0].any()
    # The last row of macroblocks has a single line.
    assert not steps[:2, 2].any()
