from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import decode_second
from rrvq_common.results.metrics import METRICS, decode_metrics, encode_metrics
from rrvq_common.results.second import Estimate
from rrvq_common.storage.store import open_store
from support.sample_seconds import clean

NAMES = [metric.name for metric in METRICS]


def test_the_layout_is_as_documented():
    metrics = {"neri_vqm": 1.5, "morais_score": 0, "morais_8": 300, "morais_16": float("nan")}
    assert encode_metrics(metrics) == bytes([1, 0b10_01_00_11, 0x00, 0x3E, 0xAC, 0x02])
    assert len(encode_metrics(dict.fromkeys(NAMES[:15], 0.3))) == 35
    assert NAMES.index("quantiser") == 14 and len(set(NAMES)) == len(NAMES)


@given(st.dictionaries(st.sampled_from(NAMES), st.floats(-6e4, 1e6) | st.integers(0, 2**53)))
def test_counters_stay_exact_and_the_rest_close(metrics):
    data = encode_metrics(metrics)
    decoded = decode_metrics(data)
    assert decoded == pytest.approx(metrics, rel=5e-4, abs=3e-8)
    assert all(decoded[name] == value for name, value in metrics.items() if type(value) is int)
    assert encode_metrics(decoded) == data


@pytest.mark.parametrize("data", [b"\1", b"\1\3\0", b"\1\2\x80", b"\1\1x", b"\1\3\0\x7e", b"\xff"])
def test_broken_bytes_are_refused(data):
    with pytest.raises(RrvqError, match="metrics"):
        decode_metrics(data)


def test_a_misspelt_name_is_refused():
    with pytest.raises(RrvqError, match="quantizer"):
        encode_metrics({"quantizer": 1})


def test_both_ends_store_the_same_even_of_unknown_metrics():
    metrics = {"wolf_fdf": 1 / 3, "unknown_200": 123_456_789}
    second = replace(clean(0), estimate=Estimate(1 / 3), score=10 / 3, metrics=metrics)
    with open_store("sqlite://") as home, open_store("sqlite://") as headend:
        home.save("r", "c", [second, second], for_upload=True)
        headend.save("r", "c", [decode_second(each.message) for each in home.pending("r", 9)])
        (stored,) = headend.load("r", "c")
        assert home.load("r", "c") == [stored] and not home.load_set_aside("r", "c")
    assert (stored.score, stored.metrics["unknown_200"]) == (3.33, 123_456_789)
