"""What is raised and cleared, and when, on a virtual clock."""

from datetime import UTC, datetime

import pytest

from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import alarms, homes
from rrvq_common.storage.store import open_store
from rrvq_common.v1.reference_pb2 import PROGRESS_ENDED
from rrvq_common.v1.results_pb2 import UploadRequest
from support.alarm_rig import Rig
from support.databases import store  # noqa: F401
from support.sample_seconds import T0


@pytest.fixture(scope="module")
def memory():
    with open_store("sqlite://") as opened:
        yield opened


@pytest.fixture
def rig(memory):
    """Makes a rig that has run for a while, on a database that is empty again."""
    from rrvq_common.storage.schema import metadata

    with memory.database.writing() as connection:
        for table in reversed(metadata.sorted_tables):
            connection.execute(table.delete())

    def make(*arguments, warm_s=8, **options):
        made = Rig(memory, *arguments, **options)
        assert made.run(warm_s) == []
        return made

    return make


def raised(told, summary, within_s=15):
    [(after_s, state, said)] = told
    assert (state, said) == ("raised", summary) and after_s < within_s
    return after_s


def cleared(told):
    assert [state for _, state, _ in told] == ["cleared"]


def cut_lines(rig, *names, mended=False):
    rig.show("clean" if mended else "dark", *names)
    for name in names:
        rig.homes[name].connected = mended


@pytest.mark.parametrize("at_homes", ["upstream", "unsettled", "dark"])
def test_a_channel_that_is_down_is_one_alarm_whatever_its_homes_make_of_it(rig, at_homes):
    rig = rig("ab")
    rig.states["one"] = ChannelState.ABSENT
    rig.show(at_homes)
    assert raised(rig.run(18), "Channel one is down upstream") >= 5
    alarm = rig.told[0][2]
    assert (alarm.origin, alarm.receivers, alarm.started) == ("upstream", ["a", "b"], T0 + 8)
    rig.states["one"] = ChannelState.WHOLE
    rig.show("clean")
    cleared(rig.run(18))


@pytest.mark.parametrize(
    ("state", "word"),
    [
        (ChannelState.BLACK, "black"),
        (ChannelState.STILL, "frozen"),
        (ChannelState.DAMAGED, "damaged"),
    ],
)
def test_a_bad_picture_raises_after_its_hold_off_and_an_outage_raises_again(rig, state, word):
    rig = rig()
    rig.states["one"] = state
    raised(rig.run(15), f"Channel one is {word} upstream")
    rig.states["one"] = ChannelState.ABSENT
    raised(rig.run(15), "Channel one is down upstream")
    rig.states["one"] = ChannelState.WHOLE
    assert [state for _, state, _ in rig.run(35)] == ["cleared"] * 2


def test_short_faults_raise_nothing(rig):
    rig = rig("a")
    for state, duration_s in ((ChannelState.BLACK, 7), (ChannelState.ABSENT, 4)):
        rig.states["one"] = state
        rig.run(duration_s)
        rig.states["one"] = ChannelState.WHOLE
        rig.run(6)
    rig.show("dark")
    rig.run(4)
    rig.show("clean")
    rig.run(15)
    assert rig.told == []


def test_a_signal_that_comes_back_for_moments_clears_nothing(rig):
    rig = rig()
    for state, duration_s in [(ChannelState.ABSENT, 8), (ChannelState.WHOLE, 4)] * 3:
        rig.states["one"] = state
        rig.run(duration_s)
    assert len(rig.told) == 1


def test_what_has_never_had_a_signal_gets_longer(rig):
    rig = rig("a", ("one", "late", "never"), warm_s=0, alarms={"first_signal_s": 25})
    rig.states |= dict.fromkeys(("late", "never"), ChannelState.ABSENT)
    rig.homes["a"].sees = {"one": "dark", "late": "unsettled"}
    assert rig.run(18) == []
    rig.states["late"], rig.homes["a"].sees["late"] = ChannelState.WHOLE, "clean"
    assert [said for _, _, said in rig.run(17)] == [
        "Channel never is down upstream",
        "Home a has no signal on one",
    ]


def test_a_source_that_ends_is_down_until_its_channel_is_removed(rig):
    rig = rig()
    rig.channels["one"].progress, rig.states = PROGRESS_ENDED, {}
    raised(rig.run(10), "Channel one is down upstream")
    del rig.channels["one"]
    cleared(rig.run(1))


def test_every_home_of_a_round_raises_in_time(rig):
    rig = rig("abcde", thresholds={"shared_homes": 9})
    for cut, words in ((rig.show, "has no signal"), (None, "has gone quiet")):
        cut("dark") if cut else cut_lines(rig, *"abcde")
        told = rig.run(14)
        assert sorted(said for _, _, said in told) == [
            f"Home {it} {words} on one" for it in "abcde"
        ]
        cut_lines(rig, *"abcde", mended=True)
        assert [state for _, state, _ in rig.run(14)] == ["cleared"] * 5


def test_a_home_is_one_alarm_for_all_its_channels_and_stays_so_as_its_link_comes_and_goes(rig):
    rig = rig("a", ("one", "two"))
    cut_lines(rig, "a")
    raised(rig.run(15), "Home a has gone quiet on one, two")
    for rig.homes["a"].connected in (True, False):
        assert rig.run(15) == []
    cut_lines(rig, "a", mended=True)
    cleared(rig.run(25))


def test_a_call_that_was_stuck_on_a_dead_line_does_not_clear_its_alarm(rig):
    rig = rig("a")
    cut_lines(rig, "a")
    rig.run(20)
    cut_lines(rig, "a", mended=True)
    rig.homes["a"].batch = 1
    assert rig.run(5) == []
    rig.homes["a"].batch = 250
    cleared(rig.run(15))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("dark", "have no signal"),
        ("quiet", "have gone quiet"),
        ("damaged", "have a damaged picture"),
    ],
)
def test_many_homes_are_one_alarm_that_names_their_label(rig, fault, words):
    rig = rig("abcdefghijklmnopq", warm_s=6)
    north = ["a", "c", "e"]
    homes.apply(rig.store.database, [homes.Change(it, {"region": "north"}) for it in north])
    cut_lines(rig, *north) if fault == "quiet" else rig.show(fault, *north)
    within_s = 17 if fault == "damaged" else 15
    raised(rig.run(17), f"3 homes with region=north {words} on one", within_s)
    assert rig.told[0][2].receivers == north


def test_an_alarm_of_many_takes_latecomers_and_clears_with_its_last_home(rig):
    rig = rig("abcd")
    rig.show("dark", *"abc")
    rig.run(9)
    rig.show("dark", "d")
    rig.run(15)
    rig.show("clean", *"abc")
    assert rig.run(14) == []
    with rig.store.database.reading() as connection:
        [alarm] = alarms.read(connection)
    assert (alarm.receivers, alarm.still_affected) == (list("abcd"), ["d"])
    rig.show("clean")
    cleared(rig.run(14))


def test_damage_raises_once_and_does_not_hide_an_outage(rig):
    rig = rig("a")
    for what in ("dark", "clean") * 5:
        rig.show(what)
        rig.run(3)
    assert [it.summary for _, _, it in rig.told] == ["Home a has a damaged picture on one"]
    rig.show("dark")
    raised(rig.run(15), "Home a has no signal on one")
    rig.show("clean")
    assert [state for _, state, _ in rig.run(70)] == ["cleared"] * 2


def test_a_budget_burns_by_faults_too_short_for_other_alarms(rig):
    # Six times 0.1% of 720 s is 4.3 severely errored seconds.
    rig = rig("a", alarms={"burn_window_s": 720})
    for expected in ([], ["Home a burns its error budget too fast on one"]):
        rig.show("wrecked")
        rig.run(3)
        rig.show("clean")
        assert [said for _, _, said in rig.run(40)] == expected
    cleared(rig.run(30))


def test_an_outage_that_had_its_alarm_burns_no_budget(rig):
    rig = rig("a", alarms={"burn_window_s": 720})
    rig.show("dark")
    rig.run(15)
    rig.show("clean")
    cleared(rig.run(50))


def test_nothing_is_raised_in_maintenance_and_what_outlasts_it_is_raised_then(rig):
    start, end = (datetime.fromtimestamp(T0 + at, UTC) for at in (8, 30))
    rig = rig("ab", ("one", "two"), maintenance=[{"start": start, "end": end}])
    rig.states["two"] = ChannelState.ABSENT
    rig.show("dark", "a")
    cut_lines(rig, "b")
    assert rig.run(26) == []
    assert {it.kind for _, _, it in rig.run(12) and rig.told} == {
        "channel_down",
        "no_signal",
        "quiet",
    }


def test_an_outage_that_ends_in_maintenance_is_not_raised_again_after_it(rig):
    start, end = (datetime.fromtimestamp(T0 + at, UTC) for at in (23, 40))
    rig = rig("a", ("one", "two"), maintenance=[{"start": start, "end": end}])
    rig.states["two"], rig.homes["a"].sees = ChannelState.ABSENT, {"one": "dark"}
    assert len(rig.run(15)) == 2
    rig.states["two"] = ChannelState.WHOLE
    rig.show("clean")
    assert [state for _, state, _ in rig.run(25)] == ["cleared"] * 2


def test_muted_kinds_are_not_raised(rig):
    mute = [{"kinds": ["channel_frozen"], "channels": ["radio"]}]
    rig = rig((), ("one", "radio"), alarms={"mute": mute, "frozen_s": "20s"})
    rig.states = dict.fromkeys(rig.states, ChannelState.STILL)
    assert raised(rig.run(25), "Channel one is frozen upstream", 25) >= 20


def test_homes_that_nobody_expects_raise_nothing(rig):
    rig = rig(["file", "ended", "retired", "expired", "watched"], warm_s=0)
    rig.homes["file"].presence = UploadRequest.PRESENCE_UNSTATED
    changes = [
        homes.Change("retired", terms={"retired": T0}),
        homes.Change("expired", terms={"contract_end": datetime(2020, 1, 1, tzinfo=UTC).date()}),
    ]
    homes.apply(rig.store.database, changes)
    rig.run(8)
    rig.homes["ended"].presence = UploadRequest.PRESENCE_ENDED
    rig.show("dark")
    raised(rig.run(15), "Home watched has no signal on one")
    cut_lines(rig, *rig.homes)
    assert rig.run(15) == []
    homes.apply(rig.store.database, [homes.Change("watched", terms={"retired": T0})])
    cleared(rig.run(6))


def test_a_home_that_takes_turns_is_quiet_only_when_it_stops_calling(rig):
    rig = rig("a", ("one", "two"))
    for rig.homes["a"].sees in ({"one": "clean"}, {}, {"two": "clean"}):
        assert rig.run(16) == []
    cut_lines(rig, "a")
    raised(rig.run(15), "Home a has gone quiet on two")


def test_a_restart_and_its_backlog_raise_only_what_is_wrong_now(rig):
    rig = rig(["slow", "mended", "dead"])
    rig.headends.clear()
    for what, duration_s in (("damaged", 20), ("dark", 20), ("clean", 20)):
        rig.show(what, "slow", "mended")
        rig.run(duration_s)
    rig.homes["slow"].batch, rig.homes["dead"].connected = 12, False
    rig.policy = rig.policy.model_validate({"alarms": {"mute": [{"kinds": ["budget"]}]}})
    rig.start_headend()
    assert raised(rig.run(65), "Home dead has gone quiet on one", 65) >= 60


def test_of_two_headends_one_raises_and_the_other_clears(store):  # noqa: F811
    rig = Rig(store, "ab")
    rig.run(2)
    rig.start_headend()
    rig.run(6)
    rig.show("dark", "a")
    raised(rig.run(15), "Home a has no signal on one")
    del rig.headends[0]
    rig.show("clean")
    cleared(rig.run(20))
