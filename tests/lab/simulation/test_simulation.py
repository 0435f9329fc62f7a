"""The product passes a few hundred scenarios, and the oracle notices when it is broken."""

from dataclasses import replace

import pytest

from rrvq_common.decode.trails import Trails
from rrvq_common.media import timeline
from rrvq_common.results import settlement
from rrvq_common.results.origin import Condition, Origin, attribute
from rrvq_common.storage import records
from rrvq_headend.channels import announcing
from rrvq_lab.simulation import running
from rrvq_lab.simulation.scenario import Content, Fault, Kind, Structure, draw
from rrvq_receiver import frames
from rrvq_receiver.alignment import matching
from rrvq_receiver.upload.outbox import Outbox
from support.processes import run_rrvq

PLAIN = replace(
    draw(0),
    length_s=55,
    fps=10,
    structure=Structure.CLOSED_GOP,
    gop=12,
    b_frames=2,
    content=Content.MOVING,
    seams=False,
    jitter_s=0,
    delay_s=0,
    pts_shift=0,
    headend_start_s=-2,
    receiver_start_s=-2,
)


def struck(*kinds, **changes):
    return replace(PLAIN, faults=tuple(Fault(kind, 16, 28, 0.6) for kind in kinds), **changes)


@pytest.mark.parametrize("first", range(0, 200, 10))
def test_every_verdict_is_right(first):
    failed = [trial for trial in running.failures(range(first, first + 10)) if trial]
    assert not failed, str(failed[0])


def test_a_light_home_gets_the_same_verdicts():
    trials = [(running.simulate(seed), running.simulate(seed, light=True)) for seed in range(5)]
    assert all(light.stored == full.stored and not light.complaints for full, light in trials)
    assert max(light.undecoded_share for _, light in trials) > 0.5


def test_the_oracle_notices_a_light_home_that_takes_any_trail_for_the_right_one(monkeypatch):
    scenario = struck(Kind.HIDDEN_LOSS, light=True)
    assert not running.play(scenario).complaints
    monkeypatch.setattr(Trails, "push", lambda *_: 1)
    assert running.play(scenario).complaints


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(2615, id="a home that is ahead, with a wrong clock"),
        pytest.param(2756, id="timestamps go back by a lap as a receiver starts"),
        pytest.param(2791, id="the headend gives out a held picture late"),
        pytest.param(3068, id="dead air from before the headend's start"),
        pytest.param(3124, id="upstream loss just after the receiver's own drops"),
        pytest.param(3216, id="a held picture in a still"),
        pytest.param(3467, id="two outages of the headend in a loop"),
        pytest.param(3702, id="a still across an outage of the headend and dead air"),
        pytest.param(3982, id="a dead line where every picture is behind a seam"),
        pytest.param(4468, id="pictures held over an outage, then dead air out of touch"),
        pytest.param(7062, id="the headend restarts during dead air"),
        pytest.param(518, id="frames whose time went by without a reference"),
        pytest.param(651, id="a splice at the end of upstream loss"),
        pytest.param(868, id="both ends tune in to the same damage"),
        pytest.param(1238, id="a presumed position outlasts its still"),
        pytest.param(2072, id="a home that is ahead loses its link early"),
        pytest.param(2493, id="a splice before a new headend's first frame"),
        pytest.param(3232, id="two runs share a second"),
        pytest.param(4934, id="a picture from before the headend's start"),
        pytest.param(5082, id="an outage of the headend runs into dead air"),
        pytest.param(5929, id="a new headend has only a later lap"),
        pytest.param(6031, id="dead air of barely a second"),
        pytest.param(7461, id="a loss ends in a still"),
        pytest.param(7661, id="a held picture in a loop"),
        pytest.param(7845, id="the reference goes while a line hides its losses"),
        pytest.param(8547, id="a restarted encoder repeats picture and timestamp"),
        pytest.param(8568, id="a home far behind a channel that began late"),
        pytest.param(8634, id="an outage is filled once without a reference"),
        pytest.param(9726, id="a splice within an outage of the headend"),
        pytest.param(9990, id="a correction within a still"),
    ],
)
def test_rare_coincidences_are_judged_right(seed):
    assert not (trial := running.simulate(seed)).complaints, str(trial)


def test_the_seeds_cover_every_kind_of_fault_and_encoder():
    scenarios = [draw(seed) for seed in range(200)]
    assert {fault.kind for each in scenarios for fault in each.faults} == set(Kind)
    assert len({(each.structure, each.content) for each in scenarios}) == len(Structure) * len(
        Content
    )


def test_a_seed_replays_exactly_in_another_process():
    running.simulate(8)
    told = run_rrvq("lab", "simulate", "--seed", 7, "--scenarios", 1).stdout
    assert told == f"{running.simulate(7)}\n1 of 1 scenarios passed\n"


@pytest.mark.parametrize(
    ("kinds", "verdict"),
    [
        ((Kind.HOME_OUTAGE,), "errored"),
        ((Kind.HOME_OUTAGE, Kind.LINK_DOWN), "errored"),
        ((Kind.DEAD_AIR,), "upstream"),
        ((Kind.DEAD_AIR, Kind.LINK_DOWN), "upstream"),
        ((Kind.UPSTREAM_LOSS,), "upstream"),
        ((Kind.HEADEND_OUTAGE,), "no reference"),
        ((Kind.SUSPENSION, Kind.OVERFLOW), "no reference"),
    ],
)
@pytest.mark.parametrize("delay_s", [0, 20])
def test_twelve_bad_seconds_count_once_for_whoever_caused_them(kinds, verdict, delay_s):
    trial = running.play(struck(*kinds, delay_s=delay_s))
    verdicts = [each for each in trial.stored.verdicts.values() if each != "clean"]
    assert not trial.complaints and 11 <= verdicts.count(verdict) <= 16
    assert set(verdicts) <= {verdict, "no reference"}


def test_a_dead_line_stays_without_reference_where_the_headend_was_down_too():
    trial = running.play(struck(Kind.HOME_OUTAGE, Kind.LINK_DOWN, Kind.HEADEND_RESTART))
    assert not trial.complaints
    assert list(trial.stored.verdicts.values()).count("no reference") >= 12


def blaming(origin, instead):
    def broken(*facts):
        return instead if attribute(*facts) is origin else attribute(*facts)

    return broken


def forgetting_the_pause(announcer, picture, pts):
    return 0


def filling_twice(self, duration, pts=None, *, by_s=None, stamp=timeline.Timeline.stamp):
    return stamp(self, duration * 2 if pts is None else duration, pts)


def without_the_delay(second, near=settlement._near):
    return near(replace(second, unsettled=None))


def finding_nothing(self, sighting):
    yield from ()
    return matching.Miss.NO_REFERENCE


DEAD_LINE = (Kind.HOME_OUTAGE, Kind.LINK_DOWN)
SABOTAGE = {
    "a home's own loss is called upstream": (
        (frames, "attribute", blaming(Origin.DELIVERY, Origin.UPSTREAM)),
        struck(Kind.HOME_LOSS),
        "nothing was wrong upstream",
    ),
    "damage at both ends is good": (
        (frames, "attribute", blaming(Origin.UPSTREAM, Origin.NONE)),
        struck(Kind.UPSTREAM_LOSS),
        "in a clean second",
    ),
    "the headend hides its own losses": (
        (announcing, "_CONDITIONS", dict.fromkeys(announcing._CONDITIONS, Condition.WHOLE)),
        struck(Kind.HEADEND_LOSS),
        "received it whole",
    ),
    "the headend hides its pauses": (
        (announcing.Announcer, "_pause", forgetting_the_pause),
        struck(Kind.DEAD_AIR, delay_s=20),
        "received it whole",
    ),
    "time is filled twice": (
        (timeline.Timeline, "stamp", filling_twice),
        struck(*DEAD_LINE),
        "is stamped",
    ),
    "nothing is settled": (
        (records, "settle", lambda second, _: second),
        struck(*DEAD_LINE),
        "only the home's line was down",
    ),
    "settling forgets the delay": (
        (settlement, "_near", without_the_delay),
        struck(Kind.DEAD_AIR, Kind.LINK_DOWN, delay_s=20),
        "received it whole",
    ),
    "our own drops are the network's": (
        (frames, "attribute", blaming(Origin.PROBE, Origin.DELIVERY)),
        struck(Kind.SUSPENSION, Kind.OVERFLOW),
        "received it whole",
    ),
    "a second is dropped": (
        (Outbox, "add", lambda self, seconds, add=Outbox.add: add(self, seconds[1:])),
        struck(Kind.HOME_LOSS),
        "were lost",
    ),
    "the stream is never found": (
        (matching.Matcher, "_search", finding_nothing),
        struck(Kind.HEADEND_OUTAGE, length_s=70),
        "all has long been well",
    ),
}


@pytest.mark.parametrize("name", SABOTAGE)
def test_the_oracle_notices_a_fault_put_in_on_purpose(name, monkeypatch):
    patch, scenario, complaint = SABOTAGE[name]
    assert not running.play(scenario).complaints
    monkeypatch.setattr(*patch)
    assert any(complaint in each for each in running.play(scenario).complaints)
