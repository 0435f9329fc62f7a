import socket
import struct
from functools import reduce

from rrvq_common.media.picture import Picture
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.udp.counters import udp_counter
from rrvq_common.sources.udp.datagram_reader import DatagramReader
from rrvq_common.sources.udp.sockets import open_socket, parse_address
from rrvq_common.transport.figures import merged, per_second
from support.listening import MOST, bare, digests, events_until, rtp, send
from support.own_network import in_own_network
from support.structures import coded

HOST = "127.0.0.1"


def send_corrupted(payloads, host, port):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_UDP) as raw:
        for payload in payloads:
            raw.sendto(struct.pack(">4H", 9, port, 8 + len(payload), 0xBAD) + payload, (host, 0))


def check_drops(url, host):
    with open_socket(parse_address(url)) as udp, open_socket(parse_address("udp://@:6000")) as full:
        for each in (udp, full):
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 30_000)
        reader = DatagramReader(udp)

        def is_ours(*, corrupted=0, whole=0, elsewhere=0):
            """As the quiet socket tells it, and as the next datagram does."""
            send_corrupted([bytes(1000)] * corrupted, host, 5000)
            send([bytes(1000)] * whole, host, 5000)
            send([bytes(1000)] * elsewhere, HOST, 6000)
            reader.fill()
            assert not (reader.count and reader.take()[0].overloaded)
            at_once = reader.has_dropped()
            send([bytes(1000)], host, 5000)
            reader.fill()
            return at_once, reader.take()[0].overloaded

        before = udp_counter("InCsumErrors", udp.family)
        assert is_ours(corrupted=3, whole=2) == (False, False)
        assert udp_counter("InCsumErrors", udp.family) == before + 3
        assert is_ours(corrupted=3, elsewhere=200) == (False, False)
        assert is_ours(whole=200) == (True, True)
        assert is_ours(corrupted=3) == (False, False)
        assert is_ours(corrupted=3, whole=200) == (True, True)
        assert is_ours(whole=2) == (False, False)


@in_own_network
def test_bad_checksums_are_the_networks_and_an_overflow_is_ours():
    check_drops(f"udp://{HOST}:5000", HOST)
    check_drops("udp://239.1.1.1:5000", "239.1.1.1")
    check_drops("udp://[::1]:5000", "::1")

    packets = rtp(bare(coded("sliced")))
    with open_video(f"rtp://{HOST}:5000") as video:
        for n, packet in enumerate(packets):
            (send_corrupted if n in (5, 6, 30) else send)([packet], HOST, 5000)
        events = events_until(video, lambda events: len(digests(events)) == MOST)
    pictures = [event for event in events if isinstance(event, Picture)]
    figures = per_second(reduce(merged, (event.transport for event in events)), 1)
    assert (figures["rtp_lost"], figures["own_drops"]) == (3, 0)
    assert not any(picture.overloaded for picture in pictures)
