"""Captures of RTP as senders dress it, protect it, and as networks corrupt it."""

import io
import struct
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.sources.capture import records
from rrvq_common.sources.capture.checksums import Checksums
from rrvq_common.sources.capture.flows import CapturedTraffic, video_flows
from rrvq_common.sources.opening import open_video
from rrvq_common.transport.figures import merged, per_second
from rrvq_lab.impair.packetising import video_packets
from support.captures import packet, pcap, udp
from support.fec import dressed, losing, protected
from support.listening import bare, digests, rtp
from support.processes import run_rrvq
from support.structures import coded, pictures_of

CARRIAGES = {
    "mpegts": ("sliced", lambda data: rtp(bare(data))),
    "h264": ("sliced", video_packets),
    "hevc": ("hevc", video_packets),
}


@pytest.fixture
def read(tmp_path):
    def pictures(packets, choices=""):
        (tmp_path / "capture").write_bytes(pcap(packets))
        with open_video(f"{tmp_path}/capture{choices}") as video:
            return list(video)

    return pictures


def figures(pictures):
    return per_second(reduce(merged, (picture.transport for picture in pictures)), 1)


def on_ports(sent, **form):
    """As FFmpeg sends them, each flow from a port of its own."""
    return [
        packet(struct.pack(">HHH2x", 9 + up, 5004 + up, 8 + len(data)) + data, **form)
        for up, data in sent
    ]


@pytest.mark.parametrize("marker", [0, 0x80])
@pytest.mark.parametrize("carriage", CARRIAGES)
def test_padding_extensions_csrcs_and_any_markers_are_read(read, carriage, marker):
    structure, packetise = CARRIAGES[carriage]
    sent = []
    for n, plain in enumerate(packetise(coded(structure))):
        # Some packets are nothing but padding.
        for body in [plain[12:], b""][: 1 + (n % 3 == 0)]:
            head = bytes([0x80, plain[1] & 0x7F | marker]) + len(sent).to_bytes(2) + plain[4:12]
            sent.append(dressed(head + body, n % 3, [None, 0, 30][n % 5 % 3], 1 + 51 * n % 255))
    pictures = read(udp(sent))
    assert digests(pictures) == digests(pictures_of(coded(structure)))
    assert not any(picture.shows_loss for picture in pictures)


@pytest.mark.parametrize("matrix", ["5x5", "4x6:columns"])
@pytest.mark.parametrize("carriage", CARRIAGES)
def test_fec_is_no_video_flow_and_repairs_its_own(read, carriage, matrix, monkeypatch):
    monkeypatch.setattr(records, "_READ_BYTES", 20_000)
    structure, packetise = CARRIAGES[carriage]
    packets = on_ports(losing(protected(packetise(coded(structure)), matrix), [2, 3, 30]))
    pictures = read(packets)
    assert digests(pictures) == digests(pictures_of(coded(structure)))
    found = figures(pictures)
    assert (found["rtp_lost_before_fec"], found["rtp_lost"], found["mdi_loss_rate"]) == (3, 0, 0)
    found = figures(read(packets, "#fec=off"))
    assert found["rtp_lost"] == 3 and "rtp_lost_before_fec" not in found


def test_each_flow_has_its_own_fec_and_a_channel_two_ports_up_is_none():
    sent = protected(rtp(bare(coded("sliced"))))
    plain = [(2, data) for up, data in sent if not up]
    packets = on_ports(sent) + on_ports([(0, data) for _, data in plain] + plain, group=2)
    flows = video_flows(io.BytesIO(pcap(packets)), "x")
    found = [(flow.route.port, sorted(each.port for each in flow.fec_routes)) for flow in flows]
    assert found == [(5004, [5006, 5008]), (5004, []), (5006, [])]


def test_compare_repairs_unless_told_not_to(tmp_path):
    (tmp_path / "sent.ts").write_bytes(coded("sliced"))
    sent = losing(protected(rtp(bare(coded("sliced")))), [30])
    (tmp_path / "got.pcap").write_bytes(pcap(on_ports(sent)))
    files, frames = (tmp_path / "sent.ts", tmp_path / "got.pcap"), tmp_path / "frames.jsonl"
    assert "rtp_lost_before_fec" in run_rrvq("compare", *files, "--frames", frames).stdout
    assert "damaged" not in frames.read_text()
    run_rrvq("compare", *files, "--frames", frames, "--no-fec")
    assert "damaged" in frames.read_text()
    with pytest.raises(RrvqError, match="#fec= takes on or off, not 'of'"):
        open_video(f"{files[1]}#fec=of")


def summed(payload, version=4):
    """A captured packet with a right checksum, by RFC 1071's own steps."""
    datagram = struct.pack(">HHH2x", 9, 5004, 8 + len(payload)) + payload
    frame = packet(datagram, version=version)
    addresses = frame[26:34] if version == 4 else frame[22:54]
    covered = addresses + struct.pack(">HH", 17, len(datagram)) + datagram + bytes(len(payload) % 2)
    total = int(np.frombuffer(covered, ">u2").sum())
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    checksum = (~total & 0xFFFF or 0xFFFF).to_bytes(2)
    return packet(datagram[:6] + checksum + payload, version=version)


def corrupted(frame):
    return frame[:-5] + bytes([frame[-5] ^ 4]) + frame[-4:]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.binary(min_size=1, max_size=40), min_size=3), st.sampled_from([4, 6]))
def test_a_wrong_checksum_is_found(payloads, version):
    frames = [summed(each, version) for each in payloads]
    frames[1] = corrupted(frames[1])
    [(route, found)] = CapturedTraffic(io.BytesIO(pcap(frames)))
    assert np.flatnonzero(Checksums().discarded(route, found)).tolist() == [1]


def test_a_corrupted_datagram_is_the_networks_loss_but_offloading_is_none(read):
    payloads = rtp(bare(coded("sliced")))
    frames = [summed(each) for each in payloads]
    frames[30] = corrupted(frames[30])
    found = figures(read(frames))
    assert (found["rtp_lost"], found["own_drops"]) == (1, 0)
    offloaded = [frame[:40] + b"\x12\x34" + frame[42:] for frame in map(summed, payloads)]
    assert digests(read(offloaded)) == digests(pictures_of(coded("sliced")))
