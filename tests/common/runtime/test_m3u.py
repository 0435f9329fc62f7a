"""Channel lists as operators' tools and editors write them."""

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.lineup import gather, parse_pairs
from rrvq_common.runtime.m3u import read_m3u
from rrvq_common.sources.source_spec import parse_source

GROUP = "udp://@239.1.1.1:1234"
LIST = f"""#EXTM3U x-tvg-url="guide.xml"
#EXTINF:-1 tvg-id="one.uk" tvg-name="1" group-title="News, Sport",One HD
{GROUP}

#EXTINF:0,Télé Deux
#EXTGRP:Films
#EXTVLCOPT:network-caching=1000
#EXTVLCOPT:program=2
rtp://10.0.0.1@232.1.1.2:5002
#EXTINF:-1 radio="true",Radio
udp://@239.1.1.9:1234
#EXTINF:-1,Closed down
#EXTVLCOPT:program=7
#udp://@239.1.1.8:1234
#EXTINF:-1 group-title="Favourites",One HD
{GROUP}
"""
CHANNELS = {"One HD": GROUP, "Télé Deux": "rtp://10.0.0.1@232.1.1.2:5002#program=2"}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", newline="\n"):
        (tmp_path / "tv.m3u").write_text(text, encoding, newline=newline)
        return tmp_path / "tv.m3u"

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_list_from_any_editor(saved, encoding, newline):
    assert list(read_m3u(saved(LIST, encoding, newline)).items()) == list(CHANNELS.items())


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("#EXTINF:-1,News, Weather", "News, Weather"),
        ('#EXTINF:-1 tvg-id="a.uk" tvg-name="A, B",', "A, B"),
        ('#EXTINF:-1 tvg-id="a.uk" tvg-name=""', "a.uk"),
        ("#EXTINF:-1 tvg-id=a.uk tvg-name='A, B' catchup tvg-shift=2, One  HD ", "One HD"),
        ('#EXTINF:-1,tvg-id="a.uk" group-title="A, B",One', "One"),
        ("#extinf: -1.0 ,Te\u0301le\u0301", "Télé"),
        ('#EXTINF:0,The "Best" = Us', 'The "Best" = Us'),
        ("", GROUP),
    ],
)
def test_a_channel_is_named_as_a_player_shows_it(saved, title, name):
    assert read_m3u(saved(f"{title}\n{GROUP}\n")) == {name: GROUP}


def test_web_channels_are_live_with_their_headers_and_files_lie_beside_the_list(saved, tmp_path):
    (tmp_path / "a.ts").touch()
    found = read_m3u(
        saved(
            "#EXTINF:-1,Live\n#EXTVLCOPT:http-user-agent=Box/1 (a, b)\n"
            "http://127.0.0.1/a?x=1|Referer=http%3A//b/\n"
            "#EXTINF:5400,Film\nhttp://127.0.0.1/b.ts\n#EXTINF:9,File\na.ts#program=2\n"
        )
    )
    live, film, file = map(parse_source, found.values())
    assert (live.location, live.live, film.live) == ("http://127.0.0.1/a?x=1", True, False)
    assert dict(live.headers) == {"User-Agent": "Box/1 (a, b)", "Referer": "http://b/"}
    assert (file.location, file.program) == (str(tmp_path / "a.ts"), 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n1.ts", "one channel's HLS playlist"),
        ("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8", "one channel's HLS playlist"),
        ("#EXTM3U\n", "lists no TV channel"),
        (f"#EXTINF:-1,A\n{GROUP}\n#EXTINF:-1,B", "line 3: no address follows the channel 'B'"),
        (f"#EXTINF:-1,A\n#EXTINF:-1,B\n{GROUP}", "line 1: no address follows the channel 'A'"),
        (f'#EXTINF:-1 tvg-id="a,A\n{GROUP}', "line 1: a quotation mark is not closed"),
        (f'#EXTINF:-1 tvg-id="a tvg-name="b",A\n{GROUP}', "line 1: a quotation mark"),
        ("#EXTINF:-1,A\n239.1.1.1:1234", "line 2: .* write udp://239.1.1.1:1234"),
        ("#EXTINF:-1,A\nudp://@239.1.1:1234", "line 2: '239.1.1' is not an IP address"),
        ("<html>\n<body>Not found", "line 1: this is neither a stream's URL nor a file"),
        (f"#EXTINF:-1,{'A' * 201}\n{GROUP}", "line 1: the length of a channel's name"),
        (f"#EXTINF:0,A\n{GROUP}\n#EXTINF:0,A\nhttp://u:hunter2@b/", "lines 1 and 3 give 'A'"),
    ],
)
def test_a_mistake_names_the_file_and_the_line(saved, text, cause):
    with pytest.raises(RrvqError, match=f"tv.m3u.*{cause}") as caught:
        read_m3u(saved(text))
    assert "hunter2" not in str(caught.value)


def test_names_pick_from_a_list_and_pairs_add_to_it(saved):
    def channels(path, *pairs):
        return gather(parse_pairs(pairs, listed=True), path)

    assert channels(saved(LIST), "One HD=a.ts", "b=b.ts") == CHANNELS | {
        "One HD": "a.ts",
        "b": "b.ts",
    }
    path = saved(f"{LIST}#EXTINF:-1,Broken\nnowhere\n")
    assert channels(path, "One HD", "b=b.ts") == {"One HD": GROUP, "b": "b.ts"}
    with pytest.raises(RrvqError, match="no channel 'one hd': did you mean 'One HD'"):
        channels(path, "one hd")
    with pytest.raises(RrvqError, match="'One HD' is not NAME=SOURCE"):
        parse_pairs(["One HD"], listed=False)
