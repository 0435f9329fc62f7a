"""What the estimator's kernels compute, in plain NumPy."""

import numpy as np
from pytest import approx

from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import Joint
from rrvq_receiver.estimation.fusion import forecast, smoothing
from rrvq_receiver.estimation.fusion.grids import pooled
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS, phases, transitions
from rrvq_receiver.estimation.wyner_ziv.measurement import measurement


def noise(*shape):
    return np.random.default_rng(shape).random(shape, np.float32) + np.float32(0.01)


def test_moments_of_the_levels():
    chances = noise(16, 5)
    mean, root = np.stack([LEVELS, np.sqrt(LEVELS)]) @ chances / chances.sum(axis=0)
    expected = np.stack([mean, root, np.sqrt(mean - root**2)])
    assert forecast.moments(chances) == approx(expected, rel=1e-4)


def test_a_blocks_error_is_shared_out_among_its_macroblocks():
    found, fill, (inherited, fresh) = noise(3, 2, 3), noise(2, 3), noise(2, 3, 5)
    each = np.kron(found / fill ** np.reshape([1, 0.5, 0.5], (3, 1, 1)), np.ones((2, 2)))[:, :3, :5]
    weight = inherited + each[0] * fresh
    share = weight / np.kron(pooled(weight[None])[0], np.ones((2, 2)))[:3, :5]
    expected = each * np.stack([share, share**0.5, share**0.5])
    assert forecast._shared_out(found, fill, inherited, fresh) == approx(expected, rel=1e-4)


def test_hindsight_follows_an_error_while_it_is_kept():
    own, later = noise(2, 3), noise(4, 9, 2, 3)
    posterior, alone, surprise, _, change = later[:, :5].swapaxes(0, 1)
    reach = np.cumprod(np.sqrt(later[:, smoothing.KEPT]), axis=0)
    weight = reach.sum(axis=0) + 0.1
    means = [(reach * layer).sum(0) / weight for layer in (posterior - own, alone - own, change)]
    jump = (-np.diff(reach, axis=0, prepend=1) * (change - own)).sum(axis=0)
    expected = np.stack([weight, (reach * surprise).sum(axis=0), *means, jump, reach[-1]])
    assert smoothing._hindsight(own, tuple(later)) == approx(expected, abs=1e-5)


def test_a_measurement_multiplies_its_symbols_chances():
    chance = np.random.default_rng(0)
    word = Joint(Scheme.for_channel("test", "default"), 7, 3, 4)
    own = chance.integers(1000, 60_000, (16, 7), np.uint16)
    offsets = chance.integers(-3, 4, (7, 3))
    found = measurement(word, own, (word.values(own) + offsets).astype(np.uint16))
    product = transitions(4)[phases(word, own), offsets].astype(float).prod(axis=1).T
    assert found.likelihood == approx(product / product.max(axis=0), abs=1e-4)
    to_middle = (7.5 - own[:3].T % 16) / 16
    squares = (offsets + to_middle) ** 2 - to_middle**2
    assert found.energy == approx(4**2 * squares.mean(axis=1), rel=1e-5)
