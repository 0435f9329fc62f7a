"""A headend with a ladder of real renditions, and homes that play it through a faulty CDN."""

import shutil

import av
import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.second import Cause, Outcome, psnr_db
from rrvq_common.sources.video import Video
from rrvq_lab import comparison
from rrvq_lab.impair.live_hls import Line, LiveOrigin
from rrvq_lab.impair.playout import Outage
from rrvq_receiver import session
from rrvq_receiver.client.link import Link
from rrvq_receiver.outputs import OutputPaths
from support.ladders import FPS, SEGMENTS, ladder, played
from support.measuring import measure, pictures

KINDS = ["mpegts", "fmp4"]
FRAMES = FPS * SEGMENTS


@pytest.fixture
def site(tmp_path, request):
    """The origin's master playlist, and the renditions, of which the CDN has a copy."""
    kind = getattr(request, "param", "mpegts")
    ladder(tmp_path / "cdn", kind)
    return tmp_path / "origin/master.m3u8", ladder(tmp_path / "origin", kind)


def joined(folder, rendition):
    names = [rendition.initialisation, *(name for name, _ in rendition.segments)]
    path = folder.parent / f"joined-{rendition.height}"
    path.write_bytes(b"".join((folder / name).read_bytes() for name in names if name))
    return path


def true_psnr_db(lower, best):
    errors = []
    for ours, theirs in zip(pictures(lower)[:FPS], pictures(best), strict=False):
        frame = av.VideoFrame.from_ndarray(ours, "yuv420p")
        scaled = frame.reformat(160, 96, interpolation="BICUBIC").to_ndarray()
        errors.append(np.mean((scaled[:96].astype(float) - theirs[:96]) ** 2))
    return psnr_db(np.mean(errors))


@pytest.mark.parametrize("site", KINDS, indirect=True)
def test_a_lower_rendition_is_intact_and_scores_lower(site, tmp_path):
    master, (low, high) = site
    best, lower = (measure(master, f"{master}{choice}") for choice in ("", "#rendition=48"))
    for run, height in ((best, 96), (lower, 48)):
        assert run.column("status") == ["intact"] * FRAMES
        assert {second.metrics["height"] for second in run.seconds} == {height}
    assert not {"rendition_psnr_db", "rendition_vmaf"} & best.seconds[0].metrics.keys()
    true_db = true_psnr_db(*(joined(tmp_path / "cdn", each) for each in (low, high)))
    assert lower.seconds[0].metrics["rendition_psnr_db"] == pytest.approx(true_db, abs=0.2)
    assert all(20 < second.metrics["rendition_vmaf"] < 99 for second in lower.seconds)
    assert lower.summary["score"] < best.summary["score"] - 0.3


def test_a_home_may_name_its_rendition_otherwise_or_have_no_player(site, tmp_path):
    master, (low, high) = site
    bare = measure(master, tmp_path / "cdn" / low.playlist)
    assert bare.column("status") == ["intact"] * FRAMES
    assert all("rendition_psnr_db" in second.metrics for second in bare.seconds)
    # The headend lists the other one first.
    assert measure(master, joined(tmp_path / "cdn", high)).column("status") == ["intact"] * FRAMES


def test_against_one_stream_a_player_keeps_to_the_first_listed_rendition(site, tmp_path):
    master, (low, _) = site
    assert measure(joined(tmp_path / "cdn", low), master).column("status") == ["intact"] * FRAMES


@pytest.mark.parametrize("site", KINDS, indirect=True)
def test_stale_wrong_missing_and_short_segments_are_the_deliverys_fault(site, tmp_path):
    master, renditions = site
    low, high = ([tmp_path / "cdn" / name for name, _ in each.segments] for each in renditions)
    shutil.copy(high[0], high[2])
    shutil.copy(low[4], high[4])
    high[6].unlink()
    high[8].write_bytes(high[8].read_bytes()[: high[8].stat().st_size * 3 // 4])
    # The origin lacks this one too.
    for folder in ("cdn", "origin"):
        (tmp_path / folder / high[10].name).unlink()
    run = measure(master, tmp_path / "cdn/master.m3u8")
    outcomes = [Outcome.CLEAN] * SEGMENTS
    outcomes[2:11:2] = [Outcome.ERRORED] * 4 + [Outcome.UPSTREAM]
    assert [second.outcome for second in run.seconds] == outcomes
    assert [second.frames for second in run.seconds] == [FPS] * SEGMENTS
    assert run.seconds[2].damaged_frames == run.seconds[6].missing_frames == FPS
    assert run.seconds[6].cause is Cause.FREEZE and run.seconds[6].metrics["stalled_share"] == 1
    assert run.seconds[2].estimate.mse > 20


def test_the_end_of_a_short_last_segment_is_missing(site, tmp_path):
    last = tmp_path / "cdn" / site[1][1].segments[-1][0]
    last.write_bytes(last.read_bytes()[: last.stat().st_size * 3 // 4])
    statuses = measure(site[0], tmp_path / "cdn/master.m3u8").column("status")
    assert len(statuses) == FRAMES and statuses[-1] == "missing"


def test_a_stale_segment_at_the_headend_is_not_held_against_the_home(site, tmp_path):
    names = [tmp_path / "origin" / name for name, _ in site[1][1].segments]
    shutil.copy(names[1], names[2])
    statuses = measure(site[0], tmp_path / "cdn/master.m3u8").column("status")
    assert statuses[2 * FPS : 3 * FPS] == ["unmeasured"] * FPS
    assert statuses.count("intact") == FRAMES - FPS


def test_a_rendition_that_is_not_there_is_refused_with_those_that_are(site, stream):
    with pytest.raises(
        RrvqError, match="no rendition '720p': choose best, worst or one of 48p, 96p"
    ):
        measure(site[0], f"{site[0]}#rendition=720p")
    with pytest.raises(RrvqError, match="is not HLS or DASH"):
        measure(site[0], f"{stream('h264')}#rendition=best")


def test_a_finished_presentation_without_a_picture_is_refused_at_the_headend(site, tmp_path):
    for path in (tmp_path / "origin").glob("*.ts"):
        path.unlink()
    with pytest.raises(RrvqError, match="has no picture"):
        measure(site[0], tmp_path / "cdn/master.m3u8")


def live_seconds(site, link):
    """The line narrows, widens, and then is dead for longer than the buffer lasts."""
    master, renditions = site
    line = Line(((0.5, 1.3 * renditions[0].peak_bps / 1000), (3, 9000)), (Outage(6, 5),))
    events = played(LiveOrigin(master.parent, renditions, loop=False), line, 13)
    seconds = []
    session.measure(
        Video(events, live=True), link, None, OutputPaths(), lambda it, _: seconds.append(it)
    )
    assert [each.start for each in seconds] == list(range(seconds[0].start, seconds[-1].start + 1))
    return seconds


@pytest.mark.parametrize("site", KINDS, indirect=True)
def test_switches_are_no_damage_even_without_a_reference(site):
    seconds = live_seconds(site, Link(None, "test"))
    assert sum(each.metrics.get("rendition_switches", 0) for each in seconds) >= 3
    assert not any(each.unsettled and each.unsettled.damaged_frames for each in seconds)
    stalled = [each for each in seconds if each.metrics["stalled_share"]]
    assert [each for each in seconds if each.cause is Cause.FREEZE] == stalled
    dark_s = sum(each.unsettled.dark_frames for each in stalled) / FPS
    assert (
        1.5 < dark_s == pytest.approx(sum(it.metrics["stalled_share"] for it in stalled), abs=0.2)
    )
    assert 0 < seconds[0].metrics["initial_startup_time_ms"] < 1000
    assert seconds[0].metrics["segment_ttfb_ms"] == 20


def test_live_each_picture_of_each_rendition_is_intact(site):
    with comparison.linked(str(site[0]), Scheme.for_channel("test", "default")) as link:
        seconds = live_seconds(site, link)
    playing = [each for each in seconds if not each.metrics["stalled_share"]]
    assert {(each.outcome, each.metrics["height"]) for each in playing} == {
        (Outcome.CLEAN, 48),
        (Outcome.CLEAN, 96),
    }
