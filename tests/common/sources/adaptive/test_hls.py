"""HLS playlists: what they list, and where a live one's segments lie in time."""

import pytest

from rrvq_common.sources.adaptive.model import Rendition, Resource, Unplayable
from rrvq_common.sources.web_client import WebError
from support.origins import Site, names, playlist

VARIANT = "#EXT-X-STREAM-INF:BANDWIDTH="
LADDER = f"#EXTM3U\n{VARIANT}2000,RESOLUTION=64x36\na\n{VARIANT}1000,RESOLUTION=32x18\nb\n"


def segments_of(*entries, **options):
    presentation = Site({"top": playlist(*entries, **options)}).open()
    return presentation.listing(presentation.best).segments


def window(first, *tags, ended=False):
    numbers = (f"s{n}" for n in range(first, first + 3))
    return playlist(*tags, *numbers, first=first, ended=ended, duration_s=2)


def test_only_video_variants_are_renditions_and_each_has_one_name():
    master = f"""\ufeff#EXTM3U\r
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="x",NAME="x",URI="sound"
{VARIANT}3000000,RESOLUTION=1280x720,CODECS="mp4a.40.2,avc1.64001f",FRAME-RATE=50,AUDIO="x"
a
{VARIANT}3100000,RESOLUTION=1280x720,CODECS="ec-3,avc1.64001f",AUDIO="y"
a
{VARIANT}2000000,RESOLUTION=1280x720,CODECS="hvc1.1"
b
{VARIANT}500000,RESOLUTION=640x360
c
{VARIANT}64000,CODECS="mp4a.40.2"
d
{VARIANT}32000
e
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9,RESOLUTION=1920x1080,URI="f"
"""
    presentation = Site({"top": master, "a": playlist("s")}).open()
    assert [each.name for each in presentation.renditions] == ["360p", "720p-2000k", "720p-3000k"]
    assert presentation.default == Rendition("720p-3000k", 1280, 720, 3_000_000, "h264", 50)
    assert not presentation.live


def test_a_spare_variant_and_a_renewed_link_take_over():
    site = Site({"top": f"#EXTM3U\n{VARIANT}9000\na\n{VARIANT}9000\nb\n", "b": window(0)})
    assert [each.name for each in site.open().renditions] == ["9k"]
    site = Site({"top": f"#EXTM3U\n{VARIANT}9\na?old\n", "a?old": window(0)})
    presentation = site.open()
    site.pages = {"top": f"#EXTM3U\n{VARIANT}9\na?new\n", "a?new": window(1)}
    assert names(presentation.listing(presentation.best).segments) == ["s1", "s2", "s3"]


def test_byte_ranges_follow_each_other_and_other_tags_do_no_harm():
    first, second, third = segments_of(
        *('#EXT-X-MAP:URI="f",BYTERANGE="10@0"', "#EXT-X-BYTERANGE:20@10", "f"),
        *("#EXT-X-DATERANGE:DURATION=?", "#EXT-X-PROGRAM-DATE-TIME:?", "#EXT-X-BYTERANGE:5", "f"),
        *("#EXT-X-DISCONTINUITY", "#EXT-X-GAP", "g", '#EXT-X-PART:DURATION=1,URI="p"'),
    )
    assert first.initialisation == Resource(f"{Site.ROOT}f", 0, 10)
    assert (second.resource.start, second.resource.end, third.resource.end) == (30, 35, None)
    assert (second.epoch, second.gap, third.epoch, third.gap) == (0, False, 1, True)


def test_keys_hold_until_the_next_and_default_to_the_sequence_number():
    drm = '#EXT-X-KEY:METHOD=AES-128,URI="skd://x",KEYFORMAT="com.example"'
    found = segments_of(
        *('#EXT-X-KEY:METHOD=AES-128,URI="k"', drm, "a"),
        *('#EXT-X-KEY:METHOD=AES-128,URI="l",IV=0X1F', "b", "#EXT-X-KEY:METHOD=NONE", "c"),
        first=7,
    )
    keys = [each.resource.key for each in found]
    assert [(key.url[-1], int.from_bytes(key.vector)) for key in keys[:2]] == [("k", 7), ("l", 31)]
    assert keys[2] is None


def test_variables_come_from_the_playlist_its_master_and_its_query():
    defines = '#EXT-X-DEFINE:QUERYPARAM="t"\n#EXT-X-DEFINE:NAME="d",VALUE="x"'
    media = playlist('#EXT-X-DEFINE:IMPORT="t"', "s?t={$t}")
    site = Site({"top?t=7": f"#EXTM3U\n{defines}\n{VARIANT}9\n{{$d}}/a\n", "x/a": media})
    presentation = site.open("top?t=7")
    assert names(presentation.listing(presentation.best).segments) == ["x/s?t=7"]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('#EXT-X-KEY:METHOD=SAMPLE-AES,URI="k"', "DRM"),
        ('#EXT-X-KEY:METHOD=AES-128,URI="k",KEYFORMAT="com.apple.streamingkeydelivery"', "DRM"),
        ('#EXT-X-KEY:METHOD=AES-128,URI="file:///key"', "names a local file"),
        ('#EXT-X-MAP:URI="FILE:///a"', "names a local file"),
        ("file:///a.ts", "names a local file"),
        ("udp://127.0.0.1:9", "links to udp:"),
        ("concat:a|b", "links to concat:"),
        ("#EXT-X-I-FRAMES-ONLY", "only I-frames"),
        ("#EXTINF:nan,", "line 4 "),
        ("#EXT-X-BYTERANGE:x", "byte range"),
        (f'{VARIANT}9,CODECS="mp4a.40.2"', "no video"),
        ('#EXT-X-DEFINE:NAME="a",VALUE="' + "x" * 5000 + '"\n#' + "{$a}" * 5000, "limit"),
    ],
    ids=range(12),
)
def test_a_refusal_names_its_cause(entry, cause):
    with pytest.raises(Unplayable, match=cause):
        segments_of(entry, "a")


class Channel:
    """A live ladder whose playlists a test replaces."""

    def __init__(self, first):
        self.site = Site({"top": LADDER, "a": first})
        self.presentation = self.site.open()
        self.last = self.load(first, 0).segments[-1]

    def load(self, page, after_s=2, name="a"):
        self.site.pages[name], self.site.now_s = page, self.site.now_s + after_s
        return self.presentation.listing(self.presentation.renditions[name == "a"])


def test_a_live_window_slides_on_one_timeline_and_an_outage_leaves_a_hole():
    channel = Channel(window(10, "#EXT-X-DISCONTINUITY"))
    following = channel.load(window(11)).after(channel.last)
    assert (following.number, following.start_s, following.epoch) == (13, 6, channel.last.epoch)
    listing = channel.load(window(30), 38)
    assert (listing.after(following).number, listing.after(following).start_s) == (30, 40)
    assert channel.presentation.live and listing.first().number == 30


def test_a_stale_copy_is_passed_over_but_a_new_start_is_followed():
    channel = Channel(window(50))
    for stale in (window(48), window(49), window(0), window(0)):
        assert channel.load(stale, 1).after(channel.last) is None
    anew = channel.load(window(1), 1).after(channel.last)
    assert anew.number == 1 and anew.start_s >= channel.last.end_s
    assert anew.epoch != channel.last.epoch


@pytest.mark.parametrize(
    ("first", "date", "ended"),
    [
        (11, None, False),
        (11, None, True),
        (12, "02", False),
        (900, "02", False),
        (900, None, False),
    ],
)
def test_renditions_meet_by_number_by_date_or_at_the_live_edge(first, date, ended):
    tag = "#EXT-X-PROGRAM-DATE-TIME:2030-01-01T00:00:{}Z"
    channel = Channel(window(10, tag.format("00")))
    channel.load(window(11, tag.format("02"), ended=ended))
    other = channel.load(window(first, *[tag.format(date)] * bool(date), ended=ended), 0, "b")
    assert other.after(channel.last).number == first + 2


@pytest.mark.parametrize("page", [None, "<html>Log in</html>", "#EXTM3U\n#EXTINF:"])
def test_a_bad_reload_may_pass(page):
    channel = Channel(window(0))
    with pytest.raises(WebError, match="its playlist"):
        channel.load(page)
    assert channel.load(window(1)).after(channel.last).number == 3
