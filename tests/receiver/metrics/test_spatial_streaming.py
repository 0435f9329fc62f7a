"""What Neri, Morais, Farias and Min have in common, as metrics of a stream."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_lab.benchmarks.degradations import lumas_by_pts, on_screen, with_loss
from rrvq_lab.benchmarks.spatial_metrics import views
from rrvq_lab.impair.loss import RandomLoss
from rrvq_receiver.metrics.farias import Farias
from rrvq_receiver.metrics.min import Min
from rrvq_receiver.metrics.morais import Morais
from rrvq_receiver.metrics.neri import Neri
from rrvq_receiver.metrics.view import LOOKAHEAD_FRAMES, Samples
from support.streams import small_stream

each_metric = pytest.mark.parametrize("kind", [Neri, Morais, Farias, Min])


def seconds(metric, lumas, fps=30, lookahead=LOOKAHEAD_FRAMES):
    taken = 0
    for frame, view in enumerate(views(lumas, fps)):
        metric.push(view)
        if frame + 1 == (taken + 1) * fps + lookahead:
            yield metric.take(taken)
            taken += 1
    yield from map(metric.take, range(taken, view.second + 1))


@pytest.fixture(scope="module")
def clean_and_lossy(tmp_path_factory):
    stream = small_stream("h264", "bikes")
    sent = lumas_by_pts(stream)
    lossy = with_loss(stream, RandomLoss(10), 0, tmp_path_factory.mktemp("loss"))
    return list(sent.values()), [luma for luma, _ in on_screen(sent, lumas_by_pts(lossy))]


@pytest.mark.parametrize(
    ("kind", "name", "sign"), [(Neri, "neri_vqm", -1), (partial(Morais, 30), "morais_score", 1)]
)
def test_real_loss_scores_worse(kind, name, sign, clean_and_lossy):
    clean, lossy = (sum(s[name] for s in seconds(kind(), each)) for each in clean_and_lossy)
    assert sign * lossy > sign * clean


@each_metric
def test_values_do_not_depend_on_when_they_are_taken(kind, clean_and_lossy):
    early, late = (list(seconds(kind(), clean_and_lossy[1], 10, wait)) for wait in (12, 99))
    assert len(early) == 6
    assert early == late


@each_metric
@pytest.mark.filterwarnings("error")
def test_flat_tiny_and_changing_pictures_give_finite_values(kind):
    chance = np.random.default_rng(0)
    lumas = [
        chance.integers(low, high, shape, np.uint8)
        for shape in [(1, 1), (2, 300), (300, 2), (17, 33), (100, 130), (144, 176)]
        for low, high in [(0, 1), (255, 256), (0, 256), (0, 256), (16, 18)]
    ]
    values = [value for second in seconds(kind(), lumas, 1) for value in second.values()]
    assert values
    assert np.isfinite(values).all()


@each_metric
def test_memory_does_not_grow(kind):
    lumas = np.random.default_rng(0).integers(0, 256, (3, 80, 80), np.uint8)
    stream = seconds(kind(), (lumas[frame % 3] for frame in range(700)), 10)
    next(stream)
    tracemalloc.start()
    used = [tracemalloc.get_traced_memory()[0] for _ in stream]
    tracemalloc.stop()
    assert used[-5] - used[32] < 15_000


def test_samples_fall_in_every_second_and_on_every_phase_of_the_gop():
    samples = Samples(lambda luma: int(luma[0, 0]), 2)
    taken = list(seconds(samples, (np.full((1, 1), frame % 15, np.uint8) for frame in range(900))))
    assert {len(each) for each in taken} == {2}
    assert set(np.ravel(taken)) == set(range(15))


def test_a_rate_of_no_frames_is_refused():
    with pytest.raises(RrvqError, match="at least 1 frame"):
        Farias(0)
