"""DASH manifests: the segments that they name, and when a live one's exist."""

import struct

import pytest

from rrvq_common.sources.adaptive.model import Resource, Unplayable
from rrvq_common.sources.web_client import WebError
from support.origins import Site, names

BEGAN_S = 1_893_456_000
LIVE = 'type="dynamic" availabilityStartTime="2030-01-01T00:00:00Z" timeShiftBufferDepth="PT5S"'
ONE = '<Representation id="v" bandwidth="900" height="36"/>'
BY_NUMBER = '<SegmentTemplate media="$Number$" duration="2"/>'


def period(addressing=BY_NUMBER, attributes="", representations=ONE):
    video = f'<AdaptationSet mimeType="video/mp4">{addressing}{representations}</AdaptationSet>'
    return f"<Period {attributes}>{video}</Period>"


def mpd(body, attributes='mediaPresentationDuration="PT5S"'):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{body}</MPD>'


def timeline(rows, attributes=""):
    head = f'<SegmentTemplate media="$Time$-$Number$" timescale="10" {attributes}>'
    return f"{head}<SegmentTimeline>{rows}</SegmentTimeline></SegmentTemplate>"


def listed(text, now_s=0, **pages):
    presentation = Site({"top": text, **pages}, BEGAN_S + now_s).open()
    return presentation.listing(presentation.best).segments


def test_templates_inherit_and_base_urls_nest():
    above = '<BaseURL>c/</BaseURL><SegmentTemplate timescale="10" duration="20" startNumber="9"/>'
    own = '<SegmentTemplate media="$$$Bandwidth$-$Number%03d$?t" '
    own += 'initialization="$RepresentationID$"/>'
    inner = ONE.replace("/>", f"><BaseURL>../d/</BaseURL>{own}</Representation>")
    bases = "<BaseURL>a/b/</BaseURL><BaseURL>spare/</BaseURL>"
    segments = listed(mpd(bases + period(above, "", inner)))
    assert names(segments) == [f"a/b/d/$900-{n:03}?t" for n in (9, 10, 11)]
    assert segments[0].initialisation.url.endswith("/a/b/d/v")
    assert [(each.start_s, each.duration_s) for each in segments] == [(0, 2), (2, 2), (4, 1)]


@pytest.mark.parametrize(
    ("addressing", "expected"),
    [
        (BY_NUMBER.replace("/>", ' endNumber="2"/>'), "1 2"),
        (timeline('<S d="10" r="1"/><S t="30" d="20"/>'), "0-1 10-2 30-3"),
        (timeline('<S d="10" r="-1"/><S t="20" n="7" d="20" r="-1"/>'), "0-1 10-2 20-7 40-8"),
        (timeline('<S t="60" d="20" r="2"/>', 'presentationTimeOffset="80"'), "80-2 100-3"),
        (
            '<SegmentList duration="3"><SegmentURL media="a"/><SegmentURL/></SegmentList>',
            "a top",
        ),
    ],
    ids=range(5),
)
def test_each_way_to_name_segments(addressing, expected):
    assert names(listed(mpd(period(addressing)))) == expected.split()


def test_periods_follow_each_other_with_their_nearest_representations():
    def ladder(*heights):
        return "".join(f'<Representation id="{each}" height="{each}"/>' for each in heights)

    template = BY_NUMBER.replace("$N", "$RepresentationID$-$N")
    advert = period(template, 'duration="PT1S"', ladder(20, 70, 200))
    segments = listed(mpd(advert + period(template, "", ladder(36, 72))))
    assert names(segments) == ["70-1", "72-1", "72-2"]
    assert [each.number for each in segments] == [0, 1000, 3000]
    assert segments[0].epoch != segments[1].epoch == segments[2].epoch


def test_only_the_main_video_gives_renditions():
    others = [
        'mimeType="audio/mp4">',
        'mimeType="image/jpeg">',
        'contentType="video"><Role value="sign"/>',
        'contentType="video"><ContentProtection/>',
        'contentType="video"><EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode"/>',
    ]
    sets = "".join(f"<AdaptationSet {each}{BY_NUMBER}{ONE}</AdaptationSet>" for each in others)
    text = mpd(period().replace("<Period >", f"<Period>{sets}"))
    assert [each.name for each in Site({"top": text}).open().renditions] == ["36p"]


def sidx(time, *entries):
    rows = b"".join(struct.pack(">III", size, duration, 0) for size, duration in entries)
    body = struct.pack(">IIIIIHH", 0, 1, 10, time, 0, 0, len(entries)) + rows
    return struct.pack(">I4s", 8 + len(body), b"sidx") + body


@pytest.mark.parametrize("addressing", ['<SegmentBase indexRange="8-63"/>', "<SegmentBase/>", ""])
def test_a_files_own_index_is_followed_into_further_ones(addressing):
    inner = sidx(10, (5, 10), (6, 30)) + bytes(11)
    file = b"\0\0\0\x08moov" + sidx(0, (4, 10), (1 << 31 | len(inner), 40)) + bytes(4) + inner
    segments = listed(mpd("<BaseURL>file</BaseURL>" + period(addressing)), file=file)
    found = [(each.resource.start, each.resource.end, each.start_s) for each in segments]
    assert found == [(64, 68, 0), (124, 129, 1), (129, 135, 2)]
    assert segments[0].initialisation == Resource(f"{Site.ROOT}file", 0, 8)


@pytest.mark.parametrize(
    ("addressing", "expected"),
    [
        (BY_NUMBER, "48 49 50"),
        (timeline('<S t="960" d="20" r="-1"/>'), "960-1 980-2"),
        (timeline('<S t="960" d="20" r="9"/>'), "960-1 980-2 1000-3"),
    ],
    ids=range(3),
)
def test_a_live_segment_exists_once_it_is_over(addressing, expected):
    text = mpd(period(addressing, 'start="PT10S"'), LIVE)
    assert names(listed(text, 111)) == expected.split()


def test_the_servers_clock_overrules_one_that_is_wrong():
    site = Site({"top": mpd(period(), LIVE)}, now_s=1000)
    site.server_s = BEGAN_S + 101
    presentation = site.open()
    assert names(presentation.listing(presentation.best).segments)[-1] == "50"


@pytest.mark.parametrize("moves_period", [False, True])
def test_a_sliding_list_goes_on_and_ends(moves_period):
    def text(first, attributes=LIVE):
        urls = "".join(f'<SegmentURL media="{n}"/>' for n in range(first, first + 3))
        addressing = f'<SegmentList duration="2" startNumber="{first}">{urls}</SegmentList>'
        start_s = 2 * (first - 1) * moves_period
        return mpd(period(addressing, f'id="p" start="PT{start_s}S"'), attributes)

    site = Site(
        {"top": text(5).replace("<Period", "<Location>next</Location><Period")}, BEGAN_S + 14
    )
    presentation = site.open()
    seen = [presentation.listing(presentation.best).segments[-1]]
    site.pages["next"], site.pages["top"] = text(6), text(7, 'mediaPresentationDuration="PT18S"')
    for ended in (False, True):
        site.now_s += 2
        listing = presentation.listing(presentation.best)
        seen.append(listing.after(seen[-1]))
        assert listing.ended == ended
    assert names(seen) == ["7", "8", "9"] and len({each.epoch for each in seen}) == 1
    assert [each.start_s - BEGAN_S for each in seen] == [12, 14, 16]


def test_a_half_written_update_may_pass():
    site = Site({"top": mpd(period(), LIVE)}, BEGAN_S)
    presentation = site.open()
    site.pages["top"], site.now_s = site.pages["top"][:200], BEGAN_S + 9
    with pytest.raises(WebError, match="not well-formed"):
        presentation.listing(presentation.best)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (mpd(period("<ContentProtection/>" + BY_NUMBER)), "DRM"),
        (mpd("<BaseURL>file:///films/</BaseURL>" + period()), "names a local file"),
        (mpd(period(BY_NUMBER.replace("$N", "ftp://localhost/$N"))), "links to ftp:"),
        ('<!DOCTYPE MPD [<!ENTITY a "b">]>' + mpd("&a;" + period()), "entities"),
        ('<!DOCTYPE MPD [<!ENTITY a SYSTEM "file:///a">]>' + mpd("&a;"), "entities"),
        (mpd(period().replace("video/", "audio/")), "no video"),
        (mpd('<Period xmlns:x="x" x:href="other"/>'), "XLink"),
        (mpd(period(), 'mediaPresentationDuration="P9Y"'), "limit of 100000 segments"),
        (mpd(period(), 'mediaPresentationDuration="5"'), "not a duration"),
        (mpd(period(), ""), "how long it lasts"),
        (mpd(period(), 'type="dynamic"'), "availabilityStartTime"),
        (mpd(period(BY_NUMBER.replace("Number", "Day"))), r"identifier \$Day\$"),
    ],
    ids=range(12),
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(Unplayable, match=cause):
        listed(text)
