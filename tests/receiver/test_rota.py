"""Which channels a receiver watches when, on a virtual clock."""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import pytest

from rrvq_common.clock import CLOCK
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import SignalLoss
from rrvq_common.sources.video import Control, Video
from rrvq_receiver.client.budget import Budget, Credit
from rrvq_receiver.rota import LAST_RETRY_S, Rota
from rrvq_receiver.settings import ChannelSettings, Lineup
from rrvq_receiver.shift import TUNING_S
from support.broadcast import decoded, tiny_stream

WINDING_DOWN_S = 3


def lineup(names, turn_s=None, at_once=1, **sources):
    sources = {name: f"udp://127.0.0.1:{5000 + ord(name)}" for name in names} | sources
    channels = {name: ChannelSettings(name=name, source=each) for name, each in sources.items()}
    return Lineup(channels, turn_s, at_once)


class Shift:
    """It ends a while after it is told to. A broken source fails at once, and a file takes 25 s."""

    def __init__(self, home, channel):
        self.home, self.channel, self.began_s = home, channel, home.now_s
        self.stopped, self.error, self.live = False, None, "://" in channel.source
        self.end_s = float("inf") if self.live else home.now_s + 25
        if channel.name in home.broken:
            self.error, self.live, self.end_s = RrvqError("it is broken"), None, home.now_s
        home.shifts[channel.name].append(self)

    @property
    def ended(self):
        return self.home.now_s >= self.end_s

    def finish(self):
        self.stopped, self.end_s = True, self.home.now_s + WINDING_DOWN_S


class Home:
    def __init__(self, first, broken=""):
        self.now_s, self.most_at_once, self.broken = 0, 0, broken
        self.shifts = defaultdict(list)
        self.rota = Rota(first, lambda channel: Shift(self, channel))

    def run(self, duration_s):
        for _ in range(duration_s):
            self.now_s += 1
            self.rota.tend(self.now_s)
            self.most_at_once = max(self.most_at_once, len(self.rota.shifts))
        return self

    def counts(self):
        return {name: len(shifts) for name, shifts in self.shifts.items()}


@pytest.mark.parametrize(
    ("names", "at_once"), [("ab", 1), ("abcde", 1), ("abc", 2), ("abcdefg", 3)]
)
def test_turns_are_fair_and_no_absence_is_longer_than_announced(names, at_once):
    home = Home(lineup(names, 20, at_once)).run(2000)
    counts = home.counts()
    assert set(counts) == set(names) and max(counts.values()) - min(counts.values()) <= 1
    assert home.most_at_once == at_once
    pairs = [pair for shifts in home.shifts.values() for pair in pairwise(shifts)]
    assert min(one.end_s - one.began_s for one, _ in pairs) >= 20
    longest_s = max(after.began_s - one.end_s for one, after in pairs)
    assert longest_s + TUNING_S <= home.rota.away_s() <= longest_s + 40


@pytest.mark.parametrize("plan", [lineup("abc"), lineup("abc", 20, 3)])
def test_channels_that_all_have_a_seat_are_never_left(plan):
    home = Home(plan).run(500)
    assert home.counts() == dict.fromkeys("abc", 1) and home.rota.away_s() == 0


def test_a_change_touches_only_what_changed():
    home = Home(lineup("abc")).run(10)
    home.rota.change(lineup("ad", b="udp://127.0.0.1:7"))
    home.run(10)
    assert home.counts() == {"a": 1, "b": 2, "c": 1, "d": 1}
    assert {name for name, (first, *_) in home.shifts.items() if first.stopped} == {"b", "c"}
    old, new = home.shifts["b"]
    assert new.began_s >= old.end_s and new.channel.source.endswith(":7")


def test_a_failing_channel_is_logged_once_and_tried_until_it_works(caplog):
    home = Home(lineup("ab", f="absent.ts"), broken="bf").run(600)
    assert caplog.messages == ["b: it is broken; trying again", "f: it is broken"]
    assert home.counts()["a"] == home.counts()["f"] == 1 and 10 < home.counts()["b"] < 20
    home.broken = ""
    assert set(home.run(LAST_RETRY_S + 2).rota.shifts) == {"a", "b"}
    home.rota.change(home.rota.lineup)
    assert set(home.run(1).rota.shifts) == {"a", "b", "f"}


def test_files_are_read_whole_in_their_turn_and_then_the_run_is_over():
    home = Home(lineup("", 10, a="a.ts", b="b.ts", c="c.ts"), broken="b")
    assert not home.run(40).rota.finished and home.run(20).rota.finished
    assert home.counts() == dict.fromkeys("abc", 1) and home.rota.failed == ["b"]
    assert not any(shift.stopped for (shift,) in home.shifts.values())


@pytest.mark.parametrize(("dark_s", "kept"), [(TUNING_S - 1, False), (TUNING_S + 1, True)])
def test_a_short_wait_for_the_first_picture_is_no_outage(dark_s, kept):
    waiting = [SignalLoss(0, until_s) for until_s in range(1, dark_s + 1)]
    later = [decoded(tiny_stream())[0], SignalLoss(20, 21)]
    with Video((each for each in waiting + later), live=True) as video:
        video.tune_in(TUNING_S)
        losses = [each for each in video.events() if isinstance(each, SignalLoss)]
    assert losses == waiting * kept + later[1:]


def test_a_turn_ends_only_after_the_pictures_that_had_arrived():
    pictures = decoded(tiny_stream())[:3]
    times = [CLOCK.now_s() + offset_s for offset_s in (-9, -8, 3600)]
    control = Control()
    arrived = (replace(each, arrival_s=at_s) for each, at_s in zip(pictures, times, strict=True))
    with Video(arrived, live=True, control=control) as video:
        video.stop_after(0)
        assert [control.stopped for _ in video.events()] == [False, False, True]


def test_channels_share_one_cap_and_one_may_spend_what_the_others_leave():
    def spent(budgets):
        size = 0
        for _ in range(1000):
            for budget in budgets:
                budget.earn(0.1)
            while budgets[0].affords(10):
                budgets[0].spend(10)
                size += 10
        return size

    credit = Credit(40)
    credit.channels = 4
    shared = spent([Budget(credit) for _ in range(4)])
    assert shared == pytest.approx(spent([Budget(40)]), abs=10)
    assert 0.8 < 8 * shared / 100 / 40_000 < 1
