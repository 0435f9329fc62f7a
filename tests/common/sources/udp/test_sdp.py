from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.sources.udp import sdp
from rrvq_common.transport.datagrams import RtpVideo

SESSION = """v=0
o=- 0 0 IN IP4 10.0.0.1
s=Three ways
c=IN IP4 232.1.1.1/16
a=source-filter: incl IN IP4 232.1.1.1 10.0.0.1 10.0.0.2
m=audio 5002 RTP/AVP 96
a=rtpmap:96 opus/48000/2
m=video 5004 RTP/AVP 98 96
a=rtpmap:98 VP8/90000
a=rtpmap:96 H264/90000
a=fmtp:96 packetization-mode=1; sprop-parameter-sets=Z0I=,aM4
m=video 5006/2 RTP/AVP 97
c=IN IP6 ff35::1
a=source-filter:incl IN IP6 * fd00::1
a=rtpmap:97 h265/90000
a=fmtp:97 sprop-pps=RAE=;sprop-sps=QgE=;sprop-vps=QAE=
m=video 5008 RTP/AVP 33
c=IN IP4 239.1.1.1
"""


def chosen(text, flow=None):
    address, video = sdp.choose_media(text, "x.sdp", flow, None)
    return str(address), [str(sender) for sender in address.senders], video


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_each_video_has_its_address_senders_and_parameter_sets(encoding, newline):
    data = SESSION.replace("\n", newline).encode(encoding)
    assert sdp.is_sdp(data)
    text, start = sdp.decode(data), b"\0\0\0\1"
    h264 = RtpVideo("h264", 96, start + b"\x67\x42" + start + b"\x68\xce")
    hevc = RtpVideo("hevc", 97, start + b"\x40\1" + start + b"\x42\1" + start + b"\x44\1")
    assert chosen(text) == ("232.1.1.1:5004", ["10.0.0.1", "10.0.0.2"], h264)
    assert chosen(text, 2) == ("[ff35::1]:5006", ["fd00::1"], hevc)
    assert chosen(text, 3) == ("239.1.1.1:5008", [], None)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("RTP/AVP 98", "RTP/SAVP 98", "encrypted"),
        ("98 96", "98", "is VP8"),
        ("RTP/AVP 98 96\n", "RTP/AVP 96\na=fmtp:96 sprop-max-don-diff=2\n", "interleaved"),
        ("c=IN IP4 232.1.1.1/16", "", "no address"),
        ("5004", "0", "no port"),
        ("m=video", "m=text", "describes no video"),
    ],
)
def test_what_cannot_be_read_is_named(old, new, cause):
    with pytest.raises(RrvqError, match=cause):
        chosen(
            SESSION.removesuffix("m=video 5008 RTP/AVP 33\nc=IN IP4 239.1.1.1\n").replace(old, new),
            1,
        )


@given(st.lists(st.tuples(st.integers(0, len(SESSION)), st.integers(0, 9), st.text(max_size=3))))
def test_a_mangled_description_is_read_or_refused(edits):
    text = SESSION
    for at, cut, new in edits:
        text = text[:at] + new + text[at + cut :]
    with pytest.MonkeyPatch.context() as patch, suppress(RrvqError):
        patch.setattr("socket.getaddrinfo", lambda *_, **__: [(0, 0, 0, "", ("127.0.0.1", 0))])
        assert 0 < sdp.choose_media(text, "x.sdp", None, None)[0].port < 65536
