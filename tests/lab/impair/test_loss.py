import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_lab.impair.loss import (
    DATAGRAM_BYTES,
    BurstyLoss,
    PatternLoss,
    RandomLoss,
    lose,
    loss_mask,
    parse_loss,
)


@pytest.mark.parametrize(
    ("loss", "share", "burst"),
    [(RandomLoss(5), 0.05, 1 / 0.95), (BurstyLoss(5, 4), 0.05, 4), (BurstyLoss(30, 1), 0.3, 1)],
)
def test_rate_and_mean_burst_are_as_asked(loss, share, burst):
    lost = loss_mask(loss, 200_000, seed=1)
    assert lost.mean() == pytest.approx(share, rel=0.06)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(burst, rel=0.06)


@pytest.mark.parametrize("loss", [RandomLoss(9), BurstyLoss(9, 3), PatternLoss("1" + "0" * 99)])
def test_the_seed_decides_and_the_length_does_not(loss):
    assert np.array_equal(loss_mask(loss, 500, 1), loss_mask(loss, 900, 1)[:500])
    assert not np.array_equal(loss_mask(loss, 500, 1), loss_mask(loss, 500, 2))


def test_a_pattern_repeats():
    marks = "".join(str(int(mark)) for mark in loss_mask(PatternLoss("00110"), 23, 3))
    assert marks in "00110" * 6


def test_whole_datagrams_go_and_the_ends_can_be_spared():
    datagrams = [bytes([n]) * DATAGRAM_BYTES for n in range(49)] + [b"short"]
    data = b"".join(datagrams)
    assert lose(data, RandomLoss(0), 0) == data
    assert lose(data, RandomLoss(100), 0) == b""
    assert lose(data, RandomLoss(100), 0, 0.05) == b"".join(datagrams[:3] + datagrams[-3:])


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
def test_pattern_files_from_any_editor(tmp_path, encoding):
    (path := tmp_path / "pattern.txt").write_bytes("001\r\n1 0\n".encode(encoding))
    assert parse_loss(str(path)) == PatternLoss("00110")


@pytest.mark.parametrize("text", ["", "\n", "0120"])
def test_other_files_are_no_patterns(tmp_path, text):
    (path := tmp_path / "pattern.txt").write_text(text)
    with pytest.raises(RrvqError, match="not a loss pattern"):
        parse_loss(str(path))


@pytest.mark.parametrize(
    ("text", "burst", "cause"),
    [
        ("-1", None, "0 to 100"),
        ("101%", None, "0 to 100"),
        ("nan", None, "0 to 100"),
        ("lots", None, "neither"),
        ("3", 0.5, "mean burst"),
        ("70", 2, "66.67"),
    ],
)
def test_impossible_losses_are_refused(text, burst, cause):
    with pytest.raises(RrvqError, match=cause):
        parse_loss(text, burst)
