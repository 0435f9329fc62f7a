import numpy as np
import pytest

from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import Joint, build_syndrome_stream, codeword
from rrvq_receiver.estimation.wyner_ziv import levels
from rrvq_receiver.estimation.wyner_ziv.decoding import Decoding
from rrvq_receiver.estimation.wyner_ziv.measurement import measurement
from rrvq_receiver.estimation.wyner_ziv.plan import Pacing, expected_bytes, plan

SCHEME = Scheme.for_channel("test", "default")
FRAME = Announced(0, 99, 0, 3000, 704, 576)
BLOCKS = 396


def prior_for(level):
    prior = np.exp(-np.abs(np.arange(16)[:, None] - level) * 2.5) + 1e-8
    return (prior / prior.sum(axis=0)).astype(np.float32)


def damage(top):
    rng = np.random.default_rng(top)
    level = np.where(rng.random(BLOCKS) < 0.3, rng.integers(1, top + 1, BLOCKS), 0)
    reference = rng.integers(2**16, size=(16, BLOCKS), dtype=np.uint16)
    error = rng.normal(size=reference.shape) * np.sqrt(levels.LEVELS[level]) * 4
    return level, reference, reference + np.round(error).astype(np.int16).view(np.uint16)


def decode(word, reference, own, prior, digest=FRAME.digest):
    decoding, size = Decoding(FRAME, own, word, Pacing()), 0
    for _ in range(100):
        if not (ranges := decoding.advance(prior)):
            return decoding, size
        for wanted in ranges:
            stream = build_syndrome_stream(wanted.stream.word, reference, digest)
            wanted.stream.receive(wanted.start, stream[wanted.start :][: wanted.length])
            size += wanted.length
    pytest.fail("the decoding does not end")


@pytest.mark.parametrize("top", [4, 9, 15])
def test_a_fair_prior_decodes_exactly_near_the_entropy(top):
    level, reference, own = damage(top)
    prior = prior_for(level)
    word = Joint(SCHEME, BLOCKS, 4, plan(SCHEME, prior, 1).shift)
    decoding, size = decode(word, reference, own, prior)
    assert np.array_equal(decoding.values, reference[: word.count].T >> word.shift)
    assert size < 1.7 * expected_bytes(word, prior) + 12


@pytest.mark.parametrize("steps", [3, 6, 9])
def test_errors_of_many_steps_decode_without_a_coarser_word(steps):
    """From five steps on, an error can flip four of a value's five bits."""
    rng, word = np.random.default_rng(steps), Joint(SCHEME, BLOCKS, 4, 6)
    reference = rng.integers(2**16, size=(16, BLOCKS), dtype=np.uint16)
    hit = np.arange(BLOCKS) % 8 == 0
    error = rng.integers(-steps, steps + 1, reference.shape) * hit << word.shift
    own = reference + error.astype(np.int16).view(np.uint16)
    decoding, size = decode(word, reference, own, prior_for(np.where(hit, 12, 0)))
    assert decoding.word == word
    assert np.array_equal(decoding.values, word.values(reference))
    assert size < word.syndrome_bytes / 2


def test_a_step_far_too_fine_wraps_and_is_replaced_by_a_coarser_one():
    _, reference, own = damage(15)
    decoding, _ = decode(Joint(SCHEME, BLOCKS, 2, 2), reference, own, prior_for(np.zeros(BLOCKS)))
    assert decoding.word.shift > 2
    assert np.array_equal(decoding.values, reference[:2].T >> decoding.word.shift)


def test_a_decode_that_fails_its_checksum_is_never_used():
    level, reference, own = damage(6)
    word = Joint(SCHEME, BLOCKS, 1, 9)
    decoding, size = decode(word, reference, own, prior_for(level), digest=FRAME.digest + 1)
    assert size > word.plain_bytes
    assert decoding.values is None and decoding.result is None


def test_the_step_grows_with_the_damage_and_the_bits_shrink_with_the_detail():
    priors = [prior_for(damage(top)[0]) for top in (4, 9, 15)]
    shifts = [plan(SCHEME, prior, 1).shift for prior in priors]
    assert shifts[0] < shifts[1] < shifts[2]
    full, capped = (expected_bytes(plan(SCHEME, priors[1], d), priors[1]) for d in (1, 0.3))
    assert capped < 0.6 * full


def test_the_likelihood_finds_each_blocks_level():
    level, reference, own = damage(12)
    word = Joint(SCHEME, BLOCKS, 16, 5)
    found = measurement(word, own, word.values(reference)).likelihood.argmax(axis=0)
    assert np.abs(found - level)[level >= 8].mean() < 0.6
    assert not found[level == 0].any()


@pytest.mark.parametrize("shift", [3, 5, 7])
def test_the_plain_estimate_is_unbiased_at_any_step_and_knows_its_variance(shift):
    rng = np.random.default_rng(shift)
    reference = rng.random((16, 20_000)) * 2**16
    own = (reference + 4 * 5 * rng.normal(size=reference.shape)) % 2**16
    word = Joint(SCHEME, 20_000, 16, shift)
    found = measurement(word, own.astype(np.uint16), word.values(reference.astype(np.uint16)))
    assert found.energy.mean() == pytest.approx(25, rel=0.02)
    assert found.variance(np.array([25.0])) == pytest.approx(found.energy.var(), rel=0.4)


def test_every_part_names_one_codeword():
    assert [codeword(SCHEME, BLOCKS, part).part for part in range(128)] == list(range(128))
    with pytest.raises(ValueError, match="no part 128"):
        codeword(SCHEME, BLOCKS, 128)
