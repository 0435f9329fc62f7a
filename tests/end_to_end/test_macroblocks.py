"""The default profile with a value for each 16×16 macroblock."""

import numpy as np
import pytest

import rrvq
from support.measuring import damaged, measure
from support.streams import small_stream


def test_maps_have_a_value_for_each_macroblock_even_a_partial_one(tmp_path):
    reference = small_stream(clip="bigbuckbunny", width=328, height=200, frames=30)
    received = damaged(reference, tmp_path)
    run = measure(reference, received, block=16)
    run.assert_statuses_true(reference)
    assert (run.block, run.maps.shape[1:]) == (16, (13, 21))
    assert run.map_r(reference) > 0.88
    result = rrvq.compare(reference, received, block=16)
    assert result.block == 16 and {np.shape(each) for each in result.maps.values()} == {(13, 21)}


def test_another_side_is_refused():
    with pytest.raises(rrvq.RrvqError, match="16 or 32 pixels, not 8"):
        rrvq.compare(small_stream(), small_stream(), block=8)
