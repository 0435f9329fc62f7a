import math
import socket
import threading
import time
from contextlib import ExitStack, closing
from functools import reduce

from rrvq_common.decode import datagram_decoder
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.udp.fec_ports import FecPorts
from rrvq_common.sources.udp.sockets import open_socket, parse_address
from rrvq_common.transport.figures import merged, per_second
from rrvq_common.transport.rtp import jitter_buffer
from rrvq_lab.impair.packetising import rtp_packet
from support.fec import losing, protected
from support.guarded import eventually
from support.listening import assert_shows, bare, rtp, send
from support.own_network import in_own_network
from support.structures import coded

HOST = "127.0.0.1"
SENT = protected(rtp([bytes(188)] * 60))
COLUMN, ROW = (next(data for port, data in SENT if port == up) for up in (2, 4))


def is_taken(port):
    """Without binding it, which would get in the way."""
    with open("/proc/net/udp") as table:
        return any(line.split()[1].endswith(f":{port:04X}") for line in table)


class Channel:
    """The FEC's ports of a channel, on a virtual clock."""

    def __init__(self, port):
        self.ports, self.now_s = FecPorts(parse_address(f"rtp://{HOST}:{port}"), socket.AF_INET), 0

    def run(self, seconds=0.1, datagrams=10):
        for _ in range(round(10 * seconds)):
            self.now_s += 0.1
            self.ports.tend(self.now_s, datagrams)
        fec = self.ports.take()
        return (
            [fec.data[a:b].tobytes() for a, b in zip(fec.starts, fec.ends, strict=True)]
            if fec
            else []
        )

    def hears(self, datagram, port):
        """The first one only shows that there is something to listen for."""
        for _ in range(2):
            send([datagram], HOST, port)
            heard = self.run()
        return heard == [datagram]

    def close(self):
        self.ports.close()


@in_own_network
def test_a_port_is_only_borrowed():
    with closing(Channel(5002)) as channel:
        channel.run(3)
        assert not is_taken(5004) and not is_taken(5006)
        # The video of a receiver that has not started yet, and that receiver's columns.
        assert not channel.hears(rtp_packet(bytes(188), 1, 1), 5004) and not is_taken(5004)
        assert not channel.hears(COLUMN, 5006) and not is_taken(5006)
        channel.run(60)
        assert not is_taken(5004) and not is_taken(5006)
        assert channel.hears(COLUMN, 5004)
        channel.run(3)
        assert is_taken(5004) and not is_taken(5006)
        send([b"stray", COLUMN], HOST, 5004)
        assert channel.run() == [COLUMN]
        channel.run(6)
        assert not is_taken(5004)

    with closing(Channel(5002)) as channel:
        send([COLUMN], HOST, 5004)
        channel.run(datagrams=0)
        assert not is_taken(5004), "a channel without RTP has no FEC"

    with closing(Channel(5002)) as channel, socket.socket(type=socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind(("0.0.0.0", 5004))
        assert channel.hears(ROW, 5006) and not channel.hears(COLUMN, 5004)
        assert [other.recv(2000, socket.MSG_DONTWAIT) for _ in range(2)] == [COLUMN] * 2

    with closing(Channel(5002)) as channel, ExitStack() as stack:
        assert channel.hears(COLUMN, 5004)
        opened = []
        address = parse_address("rtp://@:5004")
        opener = threading.Thread(target=lambda: opened.append(open_socket(address)))
        opener.start()
        while opener.is_alive():
            send([COLUMN], HOST, 5004)
            channel.run()
            time.sleep(0.01)
        stack.enter_context(opened[0])

    with closing(Channel(65533)) as channel:
        assert channel.hears(COLUMN, 65535)


def play(sent, host, port, *, wait):
    """The first matrix shows that there is FEC, and the rest follows once it has been found."""
    first = 1 + next(at for at, (up, _) in enumerate(sent) if up == 2)
    for up, data in sent[:first]:
        send([data], host, port + up)

    def found():
        send([sent[0][1]], host, port)
        send([sent[first - 1][1]], host, port + 2)
        return is_taken(port + 2) and is_taken(port + 4)

    if wait:
        eventually(found)
    for up, data in sent[first:]:
        send([data], host, port + up)


@in_own_network
def test_live_losses_are_repaired_unless_that_is_turned_off(tmp_path, monkeypatch):
    # A test that is held up must not look like a sender that has paused.
    monkeypatch.setattr(datagram_decoder, "PAUSE_S", math.inf)
    for name in ("PATIENCE_S", "FEC_SILENCE_S"):
        monkeypatch.setattr(jitter_buffer, name, math.inf)
    sent = losing(protected(rtp(bare(coded("sliced"))), "4x4"), [37, 38, 41, 60])
    (tmp_path / "x.sdp").write_text(
        "v=0\nc=IN IP4 232.1.1.1/1\na=source-filter: incl IN IP4 * 127.0.0.1\n"
        "m=video 5022 RTP/AVP 96\na=rtpmap:96 1d-interleaved-parityfec/90000\n"
        "m=video 5020 RTP/AVP 33"
    )
    for source, host, port in [
        (f"rtp://{HOST}:5000", HOST, 5000),
        ("udp://239.1.1.1:5010", "239.1.1.1", 5010),
        (f"{tmp_path}/x.sdp#flow=1", "232.1.1.1", 5020),
    ]:
        with open_video(source) as video:
            play(sent, host, port, wait=True)
            pictures = assert_shows(video, coded("sliced"))
        assert per_second(reduce(merged, (p.transport for p in pictures)), 1)["rtp_lost"] == 0
        assert not is_taken(port + 2) and not is_taken(port + 4)
    with open_video("udp://239.1.1.1:5010#fec=off") as video:
        play(sent, "239.1.1.1", 5010, wait=False)
        assert any(picture.shows_loss for picture in video) and not is_taken(5012)
