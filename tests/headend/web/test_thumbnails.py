# ruff: noqa: F811
import asyncio
import io
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sqlalchemy as sa
from PIL import Image

from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.codec import encode_second
from rrvq_common.sources.opening import open_video
from rrvq_common.storage import schema
from rrvq_common.storage.stills import still_under
from rrvq_common.v1.reference_pb2 import PROGRESS_ENDED
from rrvq_headend.channels import thumbnails
from rrvq_headend.channels.channel import Channel
from support.databases import store  # noqa: F401
from support.guarded import eventually
from support.sample_seconds import T0
from support.troubled_homes import second


@pytest.fixture
def playing(monkeypatch):
    """A run of a headend from `began_s` on, at 2 frames a second. A frame's grey is its number."""
    clock = SimpleNamespace(time=lambda: clock.now_s)
    monkeypatch.setattr(thumbnails, "time", clock)

    def play(length_s, *, live, began_s=T0):
        clock.now_s = began_s
        kept = thumbnails.Thumbnails("one", live=live)
        for frame in range(2 * length_s):
            clock.now_s = began_s + frame / 2
            luma = np.full((288, 352), frame % 256, np.uint8)
            kept.offer(Announced(frame, 0, 0, 45_000, 352, 288), luma)
        return kept

    return play


def upload(kept, store, start, frame):
    """The picture that is then shown under a map of that frame."""
    result = second("e", start)
    result = replace(result, worst_map=replace(result.worst_map, frame=frame))
    asyncio.run(kept.keep(store, [encode_second(second(".", start - 1)), encode_second(result)]))
    still = still_under(store, "one", start, result.worst_map)
    return still and Image.open(io.BytesIO(still.jpeg))


def grey(picture):
    return picture and pytest.approx(picture.getpixel((0, 0)), abs=1)


def test_a_files_picture_is_that_of_the_maps_frame(store, stream):
    path = str(stream("h264"))
    with open_video(path) as video:
        lumas = [picture.luma.copy() for picture in video]
    with closing(Channel("one", path, Scheme.for_channel("one", "default"))) as channel:
        eventually(lambda: channel.progress == PROGRESS_ENDED)
        picture = upload(channel.thumbnails, store, T0, 33)
    shown = np.asarray(picture.resize((352, 288)), float)
    assert np.argmin([np.abs(shown - luma).mean() for luma in lumas]) == 30
    with store.database.reading() as connection:
        assert connection.scalars(sa.select(schema.thumbnails.c.start)).all() == [T0]


def test_homes_that_lag_differently_each_get_their_own(store, playing):
    kept = playing(60, live=True)
    frames = (100, 60, 40, 20, 100, 60)
    assert [grey(upload(kept, store, T0 + 50, frame)) for frame in frames] == list(frames)
    assert upload(kept, store, T0 + 50, 80) is None


def test_results_from_before_a_restart_get_no_picture(store, playing):
    kept = playing(100, live=True)
    assert upload(kept, store, T0 - 1, 10) is None
    assert upload(kept, store, T0 + 95, 10) is None
    assert upload(kept, store, T0 + 20, 180) is None
    assert grey(upload(kept, store, T0 + 20, 10)) == 10


def test_memory_is_bounded(store, playing, monkeypatch):
    monkeypatch.setattr(thumbnails, "LIVE_PICTURES", 5)
    monkeypatch.setattr(thumbnails, "FILE_PICTURES", 5)
    for start, live, held, gone in ((T0 + 20, True, 36, 10), (T0 + 21, False, 4, 36)):
        kept = playing(20, live=live)
        assert upload(kept, store, start, gone) is None
        assert grey(upload(kept, store, start, held)) == held


def test_a_failing_database_loses_only_the_picture(store, playing, caplog):
    kept, message = playing(5, live=False), encode_second(second("e", T0))
    with store.database.writing() as connection:
        schema.thumbnails.drop(connection)
    asyncio.run(kept.keep(store, [message]))
    assert "thumbnails were not stored" in caplog.text
    with store.database.writing() as connection:
        schema.thumbnails.create(connection)
    assert upload(kept, store, T0, 0)
