"""Homes with a player pass their scenarios, and the oracle notices when the product is broken."""

from dataclasses import replace

import pytest

from rrvq_common.results.origin import Condition
from rrvq_headend.channels.adaptive.punctuality import Punctuality
from rrvq_headend.channels.adaptive.reading import Reader
from rrvq_lab.simulation.adaptive.running import play, simulate
from rrvq_lab.simulation.adaptive.scenario import Fault, Kind, Scenario
from rrvq_receiver.alignment.adaptive.aligner import SegmentAligner
from rrvq_receiver.alignment.adaptive.anchoring import Anchor
from rrvq_receiver.playing.buffer import Buffer

PLAIN = Scenario(0, 36, 1, 6, (144, 360), None, 30, 0, 10**6, 0, ())


def struck(*kinds):
    return replace(PLAIN, faults=tuple(Fault(kind, 6, 16, 250) for kind in kinds))


@pytest.mark.parametrize("seed", range(10))
def test_every_verdict_is_right(seed):
    trial = simulate(seed)
    assert not trial.complaints, str(trial)


def unaware(self, segment, expected, digest, deadline_s):
    return self._inquiry.by_digest(digest, None, deadline_s)


def untimed(self, stall, stall_slots=SegmentAligner._stall):
    return (slot._replace(channel_time_s=slot.time_s - 20) for slot in stall_slots(self, stall))


@pytest.mark.parametrize(
    ("kinds", "verdict", "owner", "name", "wrong"),
    [
        ((Kind.DEAD,), "errored", Punctuality, "stalled", lambda *_: True),
        ((Kind.DEAD_AIR,), "upstream", SegmentAligner, "_origin", lambda *_: Condition.WHOLE),
        ((Kind.ORIGIN_STALL, Kind.LINK_DOWN), "upstream", SegmentAligner, "_stall", untimed),
        ((Kind.CDN_STALE,), "errored", Anchor, "reconsider", unaware),
        ((Kind.SUSPENSION,), "no reference", Buffer, "was_held_up", lambda *_: False),
        ((Kind.NARROW,), "clean", Reader, "_measure", lambda *_: 1.0),
    ],
    ids=[
        "every stall is excused",
        "no stall is excused",
        "the record is read at the player's delay",
        "a stale segment is taken for what it is",
        "the receiver's own sleep is a stall",
        "a rendition has another's PSNR",
    ],
)
def test_the_oracle_catches_a_planted_fault(kinds, verdict, owner, name, wrong, monkeypatch):
    trial = play(struck(*kinds))
    assert not trial.complaints and trial.verdicts[15] == verdict, str(trial)
    monkeypatch.setattr(owner, name, wrong)
    assert play(struck(*kinds)).complaints
