"""What is on screen when the decoder refuses a segment, or the machine is too slow."""

from dataclasses import replace

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import black_picture
from rrvq_common.sources.adaptive.model import Decoded, Fetched, Rendition, Resource, Segment
from rrvq_receiver.playing.buffer import Buffer, Cue
from rrvq_receiver.playing.showing import LONGEST_STARTUP_S, MOST_BACKLOG_S, Showing, Shown, Stall

PICTURE = replace(black_picture(16, 16), duration=90_000)


class Decoder:
    """One picture for each segment of 1 s, unless its data says otherwise."""

    def push(self, fetched):
        if fetched.data == b"drm":
            raise RrvqError("it is encrypted")
        if fetched.data == b"video":
            yield Decoded(PICTURE, fetched.segment, fetched.segment.start_s)

    def pause(self):
        return ()

    flush = pause


def story(contents, *, added_s=0, late_s=0):
    buffer, clock = Buffer(0), [late_s]
    for number, data in enumerate(contents):
        segment = Segment("video", number, number, 1, Resource(""))
        buffer.add(Cue(Fetched(segment, data), Rendition("video")), added_s, 0)
    buffer.was_held_up = lambda *_: False
    buffer.end()
    words = {}
    for event in Showing(Decoder(), 0, live=True).follow(buffer, lambda: clock[0]):
        if isinstance(event, Shown):
            words[event.due_s] = "picture"
        elif not isinstance(event, Stall):
            clock[0] = max(clock[0], event)
        elif event.end_s > event.began_s:
            words[event.began_s] = "ours" if event.overloaded else "hole" if event.hole else "dark"
    return list(words.values())


def test_a_segment_without_pictures_is_a_hole_but_a_refused_one_is_our_own_doing():
    assert story([b"video", b"junk", b"drm", b"video"]) == ["picture", "hole", "ours", "picture"]
    with pytest.raises(RrvqError, match="encrypted"):
        story([b"drm", b"video"])


def test_a_slow_machine_drops_what_is_long_past():
    assert story([b"video"] * 3, late_s=MOST_BACKLOG_S + 1.5) == ["ours", "ours", "picture"]


def test_only_a_long_start_up_is_a_loss_of_signal():
    assert story([b"video"], added_s=LONGEST_STARTUP_S - 1) == ["picture"]
    assert story([b"video"], added_s=LONGEST_STARTUP_S + 1) == ["dark", "picture"]
