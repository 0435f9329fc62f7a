import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.results import codec
from rrvq_common.results.second import BlockMap, Cause, Estimate
from support.sample_seconds import clean, damaged, unmeasured


def deflate(levels):
    return zlib.compress(bytes(levels), wbits=-15)


def test_levels_mean_what_the_docs_say():
    mse = codec.decode_map(deflate([0, 4, 9, 14, 19, 24]), 2, 3)
    np.testing.assert_allclose(mse, [[0, 1, 10], [100, 1000, 10000]])


def test_maps_keep_one_db_and_lose_nothing_more_the_second_time():
    mse = np.geomspace(0.2, 65025, 396, dtype=np.float32).reshape(18, 22)
    data = codec.encode_map(mse)
    decoded = codec.decode_map(data, 18, 22)
    assert np.abs(10 * np.log10(decoded / mse)).max() <= 1.0001
    assert codec.encode_map(decoded) == data


@pytest.mark.parametrize("cause", Cause)
@pytest.mark.parametrize("estimate", [None, Estimate(0.0), Estimate(0.1, 0.0, 0.3)])
def test_figures_survive_exactly(cause, estimate):
    second = replace(damaged(0), cause=cause, estimate=estimate, worst_map=None)
    assert codec.decode_second(codec.encode_second(second)) == second


@given(st.floats(0, 1e9), st.floats(0, 1), st.floats(1, 5))
def test_rounding_is_slight_and_happens_once(mse, share, score):
    second = replace(clean(0), estimate=Estimate(mse, 0, mse), damaged_share=share, score=score)
    once = codec.decode_second(codec.encode_second(second))
    assert once.estimate.mse == pytest.approx(mse, rel=1e-5)
    assert once.damaged_share == pytest.approx(share, abs=1e-6)
    assert bool(once.damaged_share) == bool(share)
    assert once.score == pytest.approx(score, abs=0.0051)
    assert codec.encode_second(once) == codec.encode_second(second)


def test_fingerprint_survives_an_upload_and_sees_the_map():
    second = damaged(0)
    uploaded = codec.decode_second(codec.encode_second(second))
    other = replace(second, worst_map=replace(second.worst_map, mse=second.worst_map.mse * 2))
    assert codec.fingerprint(uploaded) == codec.fingerprint(second) != codec.fingerprint(other)


def test_sizes_fit_the_side_channel():
    assert codec.encode_second(clean(0)).ByteSize() == 10
    assert codec.encode_second(unmeasured(0)).ByteSize() == 10
    assert codec.encode_second(damaged(0)).ByteSize() <= 160
    everywhere = 10 ** np.random.default_rng(0).normal(2, 0.8, (18, 22))
    wrecked = replace(damaged(0), worst_map=BlockMap(3, 32, everywhere))
    assert codec.encode_second(wrecked).ByteSize() <= 300


@pytest.mark.parametrize(
    "data",
    [b"", b"\xff", deflate([0] * 5), deflate([29] * 6), deflate([0] * 6) + b"x", deflate(10**6)],
    ids=["empty", "garbage", "short", "level", "trailing", "long"],
)
def test_bad_maps_are_refused(data):
    with pytest.raises(RrvqError, match="map"):
        codec.decode_map(data, 2, 3)


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 60), st.integers(0, 255))
def test_a_changed_byte_gives_a_valid_map_or_an_error(position, value):
    data = bytearray(codec.encode_map(damaged(0).worst_map.mse))
    data[position] = value
    try:
        mse = codec.decode_map(bytes(data), 18, 22)
    except RrvqError:
        return
    assert mse.shape == (18, 22) and 0 <= mse.min() <= mse.max() <= 65025


@pytest.mark.parametrize(
    "change",
    [
        {"start": 2**60},
        {"damaged_frames": 20, "missing_frames": 6},
        {"missing_frames": -1},
        {"frozen_share": 1.5},
        {"score": 0.5},
        {"metrics": {"quantiser": 1e30}},
        {"estimate": Estimate(float("nan"))},
        {"estimate": Estimate(1, 3, 2)},
        {"worst_map": BlockMap(0, 32, np.full((2, 2), np.nan))},
    ],
)
def test_impossible_seconds_are_refused(change):
    with pytest.raises(RrvqError, match="must be"):
        codec.encode_second(replace(clean(0), **change))
