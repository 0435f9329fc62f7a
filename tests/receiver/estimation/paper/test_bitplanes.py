import numpy as np
import pytest

from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Profile, Scheme
from rrvq_common.reference.syndrome_stream import build_syndrome_stream
from rrvq_lab.rig.local_syndromes import feed
from rrvq_receiver.estimation.paper.bitplanes import Pace, decode_frame, squared_errors
from rrvq_receiver.estimation.paper.prior import TwoLevelPrior

SCHEME = Scheme(Profile.PAPER, 3)
FRAME = Announced(0, 99, 0, 3000, 352, 288)
BLOCKS = 200
PLAIN_BYTES = BLOCKS * 4 * 9 // 8


def projections(deviation):
    rng = np.random.default_rng(0)
    reference = rng.integers(2**16, size=(4, BLOCKS), dtype=np.uint16)
    error = np.round(rng.normal(size=reference.shape) * deviation * 4).astype(np.int16)
    return reference, reference + error.view(np.uint16)


def decode(reference, own, marked):
    prior = TwoLevelPrior(np.tile(marked, 4))
    return feed(decode_frame(SCHEME, FRAME, own, prior, Pace()), reference)


def test_a_true_prior_saves_bits_and_a_false_one_only_costs_them():
    damaged = np.arange(BLOCKS) < 40
    reference, own = projections(20 * damaged)
    sizes = []
    for marked in (damaged, np.ones_like(damaged), ~damaged):
        decoded, size = decode(reference, own, marked)
        assert np.array_equal(decoded, reference >> 4 & 511)
        sizes.append(size)
    assert sizes[0] < min(sizes[1:])
    assert sizes[0] < PLAIN_BYTES / 3


def test_useless_side_information_ends_with_the_plain_bits():
    reference, own = projections(np.full(BLOCKS, 2000))
    decoded, _ = decode(reference, own, np.ones(BLOCKS, bool))
    assert np.array_equal(decoded, reference >> 4 & 511)


def test_a_decode_that_fails_its_checksum_is_never_returned():
    reference, own = projections(np.zeros(BLOCKS))
    decoding = decode_frame(SCHEME, FRAME, own, TwoLevelPrior(np.zeros(4 * BLOCKS, bool)), Pace())
    with pytest.raises(StopIteration) as end:
        for _ in range(200):
            for wanted in next(decoding):
                stream = build_syndrome_stream(wanted.stream.word, reference, FRAME.digest + 1)
                wanted.stream.receive(wanted.start, stream[wanted.start :][: wanted.length])
    assert end.value.value is None


def test_the_estimate_is_zero_for_untouched_blocks_and_unbiased_for_others():
    damaged = np.arange(BLOCKS) < 150
    reference, own = projections(20 * damaged)
    errors = squared_errors(own, reference >> 4 & 511)
    assert not errors[~damaged].any()
    assert errors[damaged].mean() == pytest.approx(400, rel=0.15)
