"""The player's rules, step by step. The simulation runs it through whole evenings."""

import pytest

from rrvq_common.sources.adaptive.model import (
    Fault,
    Fetched,
    Listing,
    Progress,
    Rendition,
    Resource,
    Segment,
)
from rrvq_receiver.playing.buffer import Buffer
from rrvq_receiver.playing.choice import SHUN_S, Chooser
from rrvq_receiver.playing.player import Player, Reload, Wait

LOW, HIGH = Rendition("low", bandwidth_bps=200_000), Rendition("high", bandwidth_bps=1_000_000)


class Viewing:
    """A player of an origin that has published segment n, of 2 s, at 2n + 2 - 20 s."""

    def __init__(self, window=6, **options):
        self.buffer, self.now_s, self.window = Buffer(0), 0.0, window
        self.player = Player(Chooser([LOW, HIGH], LOW), self.buffer, **options)

    def next_segment(self):
        while not isinstance(step := self.player.next_step(self.now_s), Segment):
            if isinstance(step, Reload):
                end = int(self.now_s + 20) // 2
                numbers = range(max(0, end - self.window), end)
                listed = [Segment(step.rendition.name, n, 2 * n, 2, Resource("")) for n in numbers]
                self.player.listed(
                    step.rendition, Listing(tuple(listed), False, 2, 2, 6), self.now_s
                )
            elif isinstance(step, Wait):
                self.now_s = min(step.until_s, self.now_s + 0.5)
        return step

    def fetch(self, kbps=10_000, fault=None, took_s=0.1):
        segment = self.next_segment()
        self.now_s += took_s
        got = Fetched(
            segment, b"" if fault else b"x", b"", 0, took_s, round(125 * took_s * kbps), fault
        )
        self.player.fetched(got, self.now_s)
        return segment.rendition, segment.number


def test_it_begins_behind_the_edge_and_one_slow_segment_changes_nothing():
    viewing = Viewing()
    rates = (9000, 9000, 300, 9000, 1249, 1250, 1250)
    names, numbers = zip(*map(viewing.fetch, rates), strict=True)
    assert numbers == tuple(range(7, 14))
    assert names == ("low", "high", "high", "high", "high", "low", "high")


def test_a_segment_that_takes_longer_than_it_lasts_takes_it_down_at_once():
    viewing = Viewing()
    for _ in range(3):
        viewing.fetch()
    assert viewing.fetch(900, took_s=2.1)[0] == "high"
    assert [viewing.fetch()[0] for _ in range(3)] == ["low", "low", "high"]


def test_a_pinned_rendition_is_kept_whatever_the_line():
    viewing = Viewing()
    viewing.player.pinned = HIGH
    assert {viewing.fetch(10)[0] for _ in range(4)} == {"high"}
    viewing.next_segment()
    assert not viewing.player.gives_up_segment(Progress(20, 1, None), viewing.now_s + 20)
    assert viewing.player.gives_up_segment(Progress(20, 0, None), viewing.now_s + 20)


@pytest.mark.parametrize(
    ("progress", "given_up"),
    [
        (Progress(1.5, 0, None), False),
        (Progress(2.5, 0, None), True),
        (Progress(2.5, 50_000, 250_000), True),
        (Progress(2.5, 210_000, 250_000), False),
    ],
)
def test_a_segment_is_given_up_only_if_a_lower_one_would_come_sooner(progress, given_up):
    viewing = Viewing()
    for _ in range(3):
        viewing.fetch()
    assert viewing.next_segment().rendition == "high"
    assert viewing.player.gives_up_segment(progress, viewing.now_s + progress.elapsed_s) is given_up


def test_a_failing_segment_is_tried_in_each_rendition_while_the_buffer_lasts():
    viewing = Viewing()
    for _ in range(3):
        viewing.fetch()
    tries = []
    while (asked := viewing.fetch(fault=Fault.MISSING))[1] == 10:
        tries.append(asked[0])
    assert tries[:3] == ["high"] * 3 and "low" in tries and asked[1] == 11
    cues = list(iter(lambda: viewing.buffer.take(100), None))
    assert [cue.fetched.fault for cue in cues] == [None, None, None, Fault.MISSING]
    assert cues[-1].at_s == cues[-2].end_s and cues[-1].failures == len(tries)


@pytest.mark.parametrize(("window", "away_s", "number"), [(30, 12, 10), (30, 40, 27), (4, 12, 13)])
def test_it_returns_to_the_live_edge_when_far_behind_or_out_of_the_window(window, away_s, number):
    viewing = Viewing(window)
    for _ in range(3):
        viewing.fetch()
    viewing.now_s += away_s
    assert viewing.fetch()[1] == number


def test_a_player_that_need_not_keep_up_goes_on_with_the_oldest_segment():
    viewing = Viewing()
    viewing.player.keeps_up = False
    viewing.fetch()
    viewing.now_s += 40
    assert viewing.fetch()[1] == 24


def test_after_a_stall_it_waits_until_a_late_segment_cannot_stall_it_again():
    viewing = Viewing()
    viewing.fetch()
    assert viewing.buffer.take(2.5) is None
    assert viewing.buffer.take(2.7).at_s == pytest.approx(2.6)


def test_a_stall_is_excused_only_while_the_machine_held_the_player_up():
    buffer = Buffer(0)
    buffer.pulse(1, 5)
    assert buffer.was_held_up(8, now_s=10) and not buffer.was_held_up(2, now_s=2.5)
    buffer.pulse(10, 5)
    assert [buffer.was_held_up(at_s, 10) for at_s in (0.5, 8, 14, 16)] == [False, True, True, False]


def test_a_failed_rendition_is_passed_over_for_a_while_unless_all_have_failed():
    chooser = Chooser([LOW, HIGH], HIGH)
    chooser.shun("high", 0)
    assert [chooser.choose(at_s) for at_s in (1, SHUN_S)] == [LOW, HIGH]
    chooser.shun("low", 1)
    assert chooser.choose(2) == HIGH
