"""Signatures are computed only while they are asked for."""

import shutil
import time

import numpy as np
import pytest

from rrvq_common.media.picture import black_picture
from rrvq_common.reference.announcement import Announced
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.archive import LIVE_WINDOW_S
from rrvq_headend.channels.channel import Channel
from rrvq_headend.channels.signing import WANTED_FOR_S, Signatures
from rrvq_lab.comparison import linked
from support.copies import REFERENCE, SCHEME, reference
from support.processes import TIMEOUT_S


def until(done):
    deadline = time.monotonic() + TIMEOUT_S
    while not done():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_live_channel_signs_from_the_first_question_to_a_while_after_the_last():
    now = [0]
    signatures, picture = Signatures(1, live=True, now_s=lambda: now[0]), black_picture(64, 48)

    def signed_by(seconds):
        for now[0] in seconds:
            signatures.offer(Announced(now[0], 0, 0, 90_000, 64, 48), picture)
        first, rows = signatures.run
        return range(first, first + len(rows))

    assert not signed_by(range(10))
    signatures.ask()
    assert signed_by(range(10, 20)) == range(10, 20)
    kept = signed_by(range(20, WANTED_FOR_S))
    assert kept.stop == WANTED_FOR_S and LIVE_WINDOW_S <= len(kept) < 3 * LIVE_WINDOW_S
    assert not signed_by(range(WANTED_FOR_S, WANTED_FOR_S + 20))


@pytest.mark.parametrize("replaced", [False, True])
def test_a_file_is_signed_when_asked_unless_it_has_changed(replaced, tmp_path, caplog):
    path = shutil.copy(reference(), tmp_path / "reference.ts")
    channel = Channel("test", str(path), SCHEME)
    try:
        until(lambda: channel.progress == pb.PROGRESS_ENDED)
        assert not len(channel.signatures.run[1])
        if replaced:
            shutil.copy(reference("carphone_pristine"), path)
        channel.signatures.ask()
        until(lambda: not channel.signatures.behind)
        assert len(channel.signatures.run[1]) == (0 if replaced else REFERENCE.frames)
        assert ("has changed" in caplog.text) == replaced
    finally:
        channel.close()


@pytest.mark.parametrize(
    ("pictures", "offsets"),
    [(2, [0]), (33, range(33)), (2, [1, 2]), (3, [0, 2, 1]), (2, [0, 2**31])],
)
def test_a_malformed_search_is_refused(pictures, offsets, caplog):
    query = pb.SeekQuery(coarse=np.zeros((pictures, 8), "<i2").tobytes(), offsets=offsets)
    with linked(str(reference()), SCHEME) as link:
        assert link.ask(pb.Query(seek=query)) is None
    assert "a search" in caplog.text
