import io
import random
import struct
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.sources.capture import records
from rrvq_common.sources.capture.flows import CapturedTraffic, video_flows
from rrvq_common.sources.capture.reader import flow_datagrams
from rrvq_common.sources.opening import open_video
from support.captures import LINKS, packet, pcap, pcapng, udp
from support.listening import bare, digests, rtp, rtp_by_ffmpeg
from support.structures import FRAMES, coded, pictures_of


@pytest.fixture
def read(tmp_path):
    def pictures(data, choices=""):
        (tmp_path / "capture").write_bytes(data)
        with open_video(f"{tmp_path}/capture{choices}") as video:
            assert not video.live
            return list(video)

    return pictures


@pytest.mark.parametrize("link", LINKS)
@given(
    payloads=st.lists(st.binary(min_size=1, max_size=40), min_size=1, max_size=6),
    write=st.sampled_from([pcap, pcapng]),
    order=st.sampled_from("<>"),
    version=st.sampled_from([4, 6]),
)
def test_payloads_and_times_come_out_of_every_wrapping(link, payloads, write, order, version):
    data = write(udp(payloads, link=link, version=version), LINKS[link][0], order)
    [(route, found)] = CapturedTraffic(io.BytesIO(data))
    assert [found.data[a:b] for a, b in zip(found.starts, found.ends, strict=True)] == payloads
    assert found.time_s - 1000 == pytest.approx([n / 100 for n in range(len(payloads))], abs=1e-6)
    assert str(route.destination) == {4: "239.1.1.1", 6: "ff05::1"}[version]
    assert (route.port, route.vlan) == (5004, 7 if link in ("vlan", "qinq") else 0)


@pytest.mark.parametrize("datagrams", [bare, lambda d: bare(d, 1472), lambda d: rtp(bare(d))])
def test_a_transport_stream_is_read_across_reads_and_up_to_a_cut(read, datagrams, monkeypatch):
    monkeypatch.setattr(records, "_READ_BYTES", 5000)
    data = pcapng(udp(datagrams(coded("sliced"))))
    assert digests(read(data)) == digests(pictures_of(coded("sliced")))
    assert FRAMES // 4 < len(read(data[: len(data) // 2])) < FRAMES


@pytest.mark.parametrize("structure", ["sliced", "hevc"])
def test_video_directly_in_rtp_is_recognised(read, tmp_path, structure):
    (tmp_path / "sent.ts").write_bytes(coded(structure))
    pictures = read(pcap(udp(rtp_by_ffmpeg(tmp_path / "sent.ts"))))
    assert digests(pictures) == digests(pictures_of(coded(structure)))


def test_parameter_sets_come_from_a_description_in_the_capture():
    offer = b"INVITE\r\n\r\nv=0\r\nm=video 5004 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n"
    offer += b"a=fmtp:96 sprop-parameter-sets=Z0I=\r\n"
    data = pcap(udp([offer], group=9) + udp(rtp([b"\x65abc"] * 9, 96)))
    [flow] = video_flows(io.BytesIO(data), "x")
    assert flow.rtp_video.parameter_sets == b"\0\0\0\1\x67\x42"


def test_several_flows_are_listed_and_one_is_chosen(read):
    sound = udp(rtp([b"\x78" + random.Random(n).randbytes(80) for n in range(60)], 111), group=3)
    data = pcap(sound + udp(bare(coded("sliced"))) + udp(bare(coded("mpeg2")), group=2))
    with pytest.raises(RrvqError, match=r"2 video flows.*--flow.*1: MPEG-TS.*2: .*239.1.1.2:5004"):
        read(data)
    with pytest.raises(RrvqError, match="no video flow 3"):
        read(data, "#flow=3")
    assert digests(read(data, "#flow=2")) == digests(pictures_of(coded("mpeg2")))


def rtsp_segments():
    frames = [b"$\0" + len(each).to_bytes(2) + each for each in rtp(bare(coded("sliced")))]
    parts = [b"RTSP/1.0 200 OK\r\n\r\n", frames[0], *bare(b"".join(frames[1:]), 1000)]
    segments, sequence = [], 2**32 - 3000
    for part in parts:
        header = struct.pack(">HHI4xB7x", 554, 9, sequence % 2**32, 0x50)
        segments.append(packet(header + part, protocol=6))
        sequence += len(part)
    return segments


def test_rtsp_over_tcp_is_put_in_order_and_a_gap_is_the_captures_own(read):
    segments = rtsp_segments()
    disordered = [*segments[:5], segments[6], segments[5], *segments[4:]]
    assert digests(read(pcap(disordered))) == digests(pictures_of(coded("sliced")))
    del segments[len(segments) // 2]
    assert any(picture.overloaded for picture in read(pcap(segments)))


@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("without packets", lambda: pcap([])),
        ("link type 127", lambda: pcap(udp([b"x"]), 127)),
        ("tcpdump -s 0", lambda: pcap([p[:96] for p in udp(bare(coded("sliced")))])),
        ("not captured in full", lambda: pcap([p[:900] for p in udp(bare(coded("sliced")))])),
        ("encrypted", lambda: pcap(udp(rtp(bare(random.Random(1).randbytes(9999), 99), 96)))),
        ("no video over", lambda: pcap(udp([b"hello"] * 9))),
    ],
)
def test_a_capture_without_usable_video_names_the_cause(read, cause, make):
    with pytest.raises(RrvqError, match=cause):
        read(make())


@pytest.mark.parametrize("write", [pcap, pcapng])
@given(st.lists(st.tuples(st.integers(4, 2500), st.binary(min_size=1, max_size=4)), max_size=30))
def test_a_mangled_capture_gives_sound_datagrams_or_a_clear_error(write, edits):
    packets = udp(rtp([b"\x65abc"] * 9, 96), link="qinq", version=6)
    data = bytearray(write(packets + udp(bare(coded("sliced"), 188)[:5]) + rtsp_segments()[:8]))
    for at, new in edits:
        data[at : at + len(new)] = new
    with suppress(RrvqError):
        for flow in video_flows(file := io.BytesIO(data), "x"):
            for batch in flow_datagrams(file, flow):
                assert all(batch.starts >= 0) and all(batch.starts < batch.ends)
                assert all(batch.ends <= len(batch.data))
