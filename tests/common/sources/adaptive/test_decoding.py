"""Successive segments as pictures: what is marked as lost, and what is not."""

import pytest

from rrvq_common.media.picture import Health
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Fault, Fetched, Resource, Segment, Unplayable
from support.listening import digests
from support.origins import FMP4, H264, HEVC, HLS, SEGMENT_FRAMES, SEGMENT_S, SEGMENTS, packaged
from support.structures import unit_rows

TS, MP4 = f"{H264} {HLS} s.m3u8", f"{H264} {FMP4} s.m3u8"
# Each segment has packet counters of its own, which so cannot tell of a loss between two.
RESTARTING = f"{H264} -f segment -segment_time 0.39 s%d.ts"


def fetched(options, number, *, place=None, spoil=bytes, fault=None, pattern="testsrc2", **fields):
    files = packaged(options, pattern)
    data = files.get(f"s{number}.ts") or files[f"s{number}.m4s"]
    start_s = SEGMENT_S * (number if place is None else place)
    segment = Segment(fields.pop("name", "a"), number, start_s, SEGMENT_S, Resource(""), **fields)
    return Fetched(segment, spoil(data), files.get("init.mp4", b""), fault=fault)


def decoded(segments):
    decoder = SegmentDecoder()
    return [*(each for segment in segments for each in decoder.push(segment)), *decoder.flush()]


def pictures(segments):
    return [each.picture for each in decoded(segments)]


def whole(options, **fields):
    return [fetched(options, number, **fields) for number in range(SEGMENTS)]


def is_clean(found):
    errors = sum(each.transport.get("ts_continuity_errors", 0) for each in found)
    return not errors and not any(each.shows_loss or each.ancestry.health for each in found)


@pytest.mark.parametrize("options", [TS, MP4])
def test_each_picture_has_its_segment_its_time_and_its_bytes(options):
    found = decoded(segments := whole(options))
    assert [each.segment.number for each in found] == [n // SEGMENT_FRAMES for n in range(40)]
    assert [each.time_s for each in found] == pytest.approx([n / 25 for n in range(40)])
    assert is_clean([each.picture for each in found])
    counted = sum(each.picture.transport["bytes"] for each in found)
    assert counted == pytest.approx(sum(len(each.data) for each in segments), rel=0.25)
    assert ("ts_continuity_errors" in found[0].picture.transport) == (options == TS)


@pytest.mark.parametrize("change", [{"epoch": 1}, {"name": "b"}])
@pytest.mark.parametrize(
    ("programme", "advert"),
    [
        (TS, f"{H264} -mpegts_start_pid 300 -output_ts_offset 99 -t 0.4 s0.ts"),
        (TS, f"-c:v mpeg2video -g 10 {HLS} s.m3u8"),
        (TS, MP4),
        (MP4, f"-s 64x48 {HEVC}:open-gop=0 {FMP4} s.m3u8"),
        (MP4, TS),
    ],
    ids=["pid and clock", "codec", "container", "initialisation", "back to TS"],
)
def test_an_advert_or_a_switch_loses_nothing(programme, advert, change):
    first, _, third, _ = whole(programme)
    other = fetched(advert, 0, place=1, pattern="testsrc", **change)
    third = fetched(programme, 2, epoch=2 * change.get("epoch", 0))
    found = pictures([first, other, third])
    assert digests(found) == [
        n for each in (first, other, third) for n in digests(pictures([each]))
    ]
    assert len(found) == 3 * SEGMENT_FRAMES and is_clean(found)


def test_a_discontinuity_within_one_encoding_keeps_an_open_gop():
    options = f"{HEVC}:open-gop=1:bframes=3:b-adapt=0 {HLS} s.m3u8"
    found = pictures(fetched(options, number, epoch=number) for number in range(SEGMENTS))
    assert digests(found) == digests(pictures(whole(options))) and len(found) == 40
    assert is_clean(found)


@pytest.mark.parametrize("options", [TS, MP4, RESTARTING])
@pytest.mark.parametrize("spoil", [None, lambda _: b"", lambda _: b"<html>Not here</html>"])
def test_a_lost_segment_shows_and_spares_its_neighbours(options, spoil):
    segments = whole(options)
    sent = digests(pictures(segments))
    segments[1:2] = [fetched(options, 1, spoil=spoil)] if spoil else []
    found = pictures(segments)
    assert digests(found) == sent[:10] + sent[20:]
    assert found[10].shows_loss and not any(each.ancestry.health for each in found)


@pytest.mark.parametrize("options", [TS, MP4, RESTARTING])
@pytest.mark.parametrize(("step", "fault"), [(1, Fault.SHORT), (1, None), (188, None)])
@pytest.mark.parametrize("share", [0.5, 0.7, 0.85])
def test_no_picture_of_a_short_segment_is_wrong_unmarked(options, step, fault, share):
    def spoil(data):
        return data[: int(share * len(data)) // step * step]

    segments = whole(options)
    sent = digests(pictures(segments))
    segments[1] = fetched(options, 1, spoil=spoil, fault=fault)
    found = pictures(segments)
    assert any(each.shows_loss for each in found)
    trusted = digests(each for each in found if each.ancestry.health is Health.WHOLE)
    assert set(sent[:10] + sent[20:]) <= set(trusted) < set(sent)


def test_a_short_segment_before_a_discontinuity_is_not_trusted():
    options = f"{HEVC}:open-gop=0 {HLS} s.m3u8"
    cut = fetched(options, 0, spoil=lambda data: data[: 188 * unit_rows(data, 0)[-1]])
    found = pictures([cut, fetched(options, 1, epoch=1)])
    assert [bool(each.ancestry.health) for each in found] == [True] + [False] * SEGMENT_FRAMES


def test_a_jump_of_the_clock_without_a_tag_is_suspect_but_no_loss():
    later = MP4.replace("s.m3u8", "-output_ts_offset 9 s.m3u8")
    found = pictures([fetched(MP4, 0), fetched(later, 1)])
    assert found[10].pts - found[9].pts > 90_000 and not any(each.shows_loss for each in found)
    assert [each.ancestry.health for each in found] == [Health.WHOLE] * 10 + [Health.SUSPECT] * 10


def test_a_lost_packet_is_counted_and_damages_its_segment_alone():
    segments = whole(TS)
    segments[1] = fetched(TS, 1, spoil=lambda data: data[: 5 * 188] + data[6 * 188 :])
    found = pictures(segments)
    assert sum(each.transport["ts_continuity_errors"] for each in found) == 1
    assert [n for n, each in enumerate(found) if each.ancestry.health] == list(range(10, 20))


@pytest.mark.parametrize("options", [TS, MP4])
def test_a_pause_gives_a_segments_last_pictures_once(options):
    decoder, found = SegmentDecoder(), []
    for count, segment in enumerate(whole(options), 1):
        found += [*decoder.push(segment), *decoder.pause()]
        assert [each.segment.number for each in found[-SEGMENT_FRAMES:]] == [count - 1] * 10
    found += decoder.flush()
    assert digests(each.picture for each in found) == digests(pictures(whole(options)))


@pytest.mark.parametrize("options", [TS, MP4])
def test_a_pause_after_a_stump_holds_nothing_back(options):
    first, second, third, _ = whole(options)
    stump = fetched(options, 1, spoil=lambda data: data[:700], fault=Fault.SHORT)
    decoder, sent = SegmentDecoder(), digests(pictures([first, second, third]))
    before = [*decoder.push(first), *decoder.push(stump), *decoder.pause()]
    after = [each.picture for each in (*decoder.push(third), *decoder.flush())]
    assert digests(each.picture for each in before[:10]) == sent[:10]
    assert digests(after) == sent[20:] and after[0].shows_loss


def test_negative_composition_offsets_keep_one_clock():
    # Only the middle segments have B pictures, and so such offsets.
    frames = "-force_key_frames expr:lt(n,10)+gte(n,30)+eq(mod(n,10),0) -x264-params b-adapt=0"
    options = f"{H264} {frames} {FMP4} -hls_segment_options movflags=+negative_cts_offsets s.m3u8"
    found = pictures(whole(options))
    assert [each.pts - found[0].pts for each in found] == [3600 * n for n in range(40)]


def test_encrypted_samples_are_refused_though_no_playlist_says_so():
    secret = (
        f"-encryption_scheme cenc-aes-ctr -encryption_key {'0' * 32} -encryption_kid {'0' * 32}"
    )
    data = packaged(f"{H264} {secret} a.mp4")["a.mp4"]
    with pytest.raises(Unplayable, match="DRM"):
        decoded([Fetched(Segment("a", 0, 0, 1, Resource("")), data)])
