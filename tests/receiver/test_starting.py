import threading
from dataclasses import replace

import pytest

from rrvq_common.media.picture import SignalLoss, black_picture
from rrvq_receiver import starting
from rrvq_receiver.starting import MOST_PICTURES, in_turn

DECODED = black_picture(16, 16)
SKIMMED = replace(DECODED, undecoded=("voucher", "recall"))
LOSS = SignalLoss(0, 1)


def is_taken(places):
    if free := places.acquire(blocking=False):
        places.release()
    return not free


@pytest.mark.parametrize(
    ("events", "held"),
    [
        ([LOSS, DECODED, DECODED, SKIMMED, DECODED], [0, 1, 1, 0, 0]),
        ([DECODED, LOSS, LOSS, DECODED, SKIMMED, LOSS, DECODED], [1, 0, 0, 1, 0, 0, 1]),
        ([DECODED] * (MOST_PICTURES + 2), [1] * MOST_PICTURES + [0, 0]),
    ],
)
def test_a_channel_has_a_place_only_while_it_finds_its_own(events, held):
    places = threading.Semaphore(1)
    seen = [(event, is_taken(places)) for event in in_turn(iter(events), places)]
    assert seen == list(zip(events, held, strict=True))
    assert not is_taken(places)


def test_a_channel_that_gets_no_place_goes_on_and_frees_none(monkeypatch):
    monkeypatch.setattr(starting, "LONGEST_WAIT_S", 0)
    places = threading.Semaphore(0)
    assert list(in_turn(iter([DECODED, SKIMMED]), places)) == [DECODED, SKIMMED]
    assert is_taken(places)
