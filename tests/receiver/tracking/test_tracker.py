from dataclasses import replace

import av
import numpy as np
import pytest

from rrvq_common.bitstream.parameters import Parameters, update_parameters
from rrvq_common.bitstream.slices import read_slices
from rrvq_common.sources.opening import open_video
from rrvq_lab.rig.truth import block_mse
from rrvq_receiver.tracking.tracker import MAX_WAIT_FRAMES, Tracker
from support.structures import (
    FRAMES,
    STRUCTURES,
    coded,
    packets_of,
    pictures_of,
    unit_rows,
    without,
)

GRID = (12, 20)


def track(pictures, intact=()):
    """The Tracks by frame, with the promises about their order checked. None is a missing frame."""
    tracker, tracks = Tracker(), {}

    def take(due):
        for item in due:
            assert item.frame not in tracks
            assert {item.past, item.future} <= {None, *tracks}
            assert 0 <= item.marks.min() <= item.marks.max() <= 1
            tracks[item.frame] = item

    for frame, picture in enumerate(pictures):
        if picture is None:
            take(tracker.push_missing(frame))
        else:
            take(tracker.push(frame, picture, intact=frame in intact))
        assert frame < MAX_WAIT_FRAMES or frame - MAX_WAIT_FRAMES in tracks
    take(tracker.flush())
    return [tracks[frame] for frame in range(len(pictures))]


def damage(structure, frame, part):
    """The Tracks and true MSE after losing `part` of the transport packets of one frame."""
    data = coded(structure)
    sent = pictures_of(data)
    rows = unit_rows(data, sent[frame].coded.order)
    by_pts = {p.pts: p for p in pictures_of(without(data, part(rows)))}
    if None in by_pts:
        by_pts[sent[frame].pts] = by_pts[None]
    received = [by_pts.get(picture.pts) for picture in sent]
    truth = [b and block_mse(a.luma, b.luma, 16) for a, b in zip(sent, received, strict=True)]
    return track(received), truth


def middle(rows):
    return rows[len(rows) * 6 // 10 :][:2]


def whole(rows):
    return rows


@pytest.mark.parametrize("container", ["mpegts", "matroska"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_an_undamaged_stream_has_no_marks(tmp_path, structure, container):
    (tmp_path / "clip").write_bytes(coded(structure, container))
    with open_video(str(tmp_path / "clip"), motion=True) as video:
        tracks = track(list(video))
    assert len(tracks) == FRAMES
    assert not any(item.marks.any() for item in tracks)


@pytest.mark.parametrize("container", ["mpegts", "matroska"])
@pytest.mark.parametrize(
    ("structure", "rows"),
    [("sliced", range(0, 12, 2)), ("mbaff", range(0, 12, 2)), ("hevc", (0, 4, 8))],
)
def test_slices_are_placed(tmp_path, structure, rows, container):
    (tmp_path / "clip").write_bytes(coded(structure, container))
    with open_video(str(tmp_path / "clip")) as video:
        unit = next(video).coded
    slices = read_slices(unit, update_parameters(Parameters(), unit), GRID)
    assert [item.address * item.cell[0] * item.cell[1] / GRID[1] for item in slices] == list(rows)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_marks_follow_a_hole_until_the_next_intra_picture(structure):
    tracks, truth = damage(structure, 0, middle)
    marked, damaged = np.array([item.marks >= 0.5 for item in tracks]), np.array(truth) >= 1
    assert [item.frame for item in tracks if item.lost.any()] == [0]
    assert marked[damaged].mean() > 0.8
    assert marked[:12].any(axis=(1, 2)).all()
    assert not marked[:4, :2].any()
    assert not marked[12:].any()


def test_a_lost_first_slice_shows_without_the_transport():
    data = coded("sliced")
    pictures = pictures_of(without(data, unit_rows(data, 1)[:1]))
    tracks = track([replace(p, coded=replace(p.coded, gaps=None)) for p in pictures])
    assert tracks[3].lost[:2].all()
    assert not tracks[3].lost[2:].any()


@pytest.mark.parametrize("structure", ["single", "mpeg2"])
def test_a_missing_b_picture_harms_nothing(structure):
    tracks, _ = damage(structure, 4, whole)
    assert (tracks[4].kind, tracks[4].past) == ("M", 3)
    assert [item.frame for item in tracks if item.marks.max() >= 0.5] == [4]


@pytest.mark.parametrize("structure", ["single", "mpeg2"])
def test_a_missing_anchor_harms_what_is_predicted_from_it(structure):
    tracks, _ = damage(structure, 6, whole)
    assert tracks[6].kind == "M"
    assert tracks[9].past == 6
    assert all(item.marks.mean() > 0.7 for item in tracks[4:10])
    assert not any(item.marks.any() for item in tracks[12:])


def test_references_in_a_pyramid():
    tracks = track(pictures_of(coded("pyramid")))
    assert [(item.past, item.future) for item in tracks[1:5]] == [(0, 2), (0, 4), (2, 4), (0, None)]


def test_a_missing_reference_b_picture_harms_its_neighbours():
    tracks, _ = damage("pyramid", 2, whole)
    assert all(item.marks.mean() > 0.7 for item in tracks[1:4])
    assert tracks[4].marks.max() < 0.5


def test_an_intact_frame_clears_the_marks():
    data = coded("sliced")
    tracks = track(pictures_of(without(data, middle(unit_rows(data, 0)))), intact={3})
    assert [item.frame for item in tracks if item.marks.any()] == [0, 1, 2]


@pytest.mark.parametrize("run", [16, 17, 34, 100])
def test_damage_outlasts_a_long_outage(run):
    sent = pictures_of(coded("mpeg2"))
    after = [replace(p, coded=replace(p.coded, order=p.coded.order + 1)) for p in sent[9:10]]
    tracks = track([*sent[:6], *[None] * run, *after])
    assert tracks[-1].marks.mean() > 0.7


def test_a_change_of_size_starts_afresh():
    sent = pictures_of(coded("single"))
    frame = av.VideoFrame(48, 40)
    small = replace(sent[3], planes=(np.zeros((40, 48), np.uint8),), frame=frame, coded=None)
    last = track([sent[0], None, sent[2], small])[-1]
    assert (last.marks.shape, last.past, last.marks.max()) == ((3, 3), None, 0)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_heavy_loss_keeps_the_order_of_tracks(structure):
    rng = np.random.default_rng(2)
    data = coded(structure)
    rows = np.flatnonzero(rng.random(len(packets_of(data))) < 0.2)
    pictures = pictures_of(without(data, rows[rows > 20]))
    for at in rng.integers(1, len(pictures), 8):
        pictures.insert(at, None)
    assert all(item.marks.any() for item in track(pictures))
