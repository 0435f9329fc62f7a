import base64
import math
import re
import socket
import threading
import time
from contextlib import ExitStack, closing

import pytest

from rrvq_common.decode import datagram_decoder
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import SignalLoss
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources import live
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.udp import datagram_reader, sockets
from rrvq_common.sources.udp.sockets import parse_address
from rrvq_headend.channels import channel
from support.guarded import eventually
from support.listening import (
    MOST,
    assert_shows,
    bare,
    digests,
    events_until,
    free_port,
    rtp,
    rtp_by_ffmpeg,
    send,
)
from support.own_network import in_own_network, ip
from support.structures import coded, pictures_of

HOST = "127.0.0.1"
linux_only = pytest.mark.skipif(not sockets.LINUX, reason="only Linux counts a socket's drops")


@pytest.fixture
def port():
    return free_port()


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    """A test that is held up between two datagrams must not look like a sender that has paused."""
    monkeypatch.setattr(datagram_decoder, "PAUSE_S", math.inf)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(live, "SILENT_AFTER_S", 0.6)
    monkeypatch.setattr(live, "_EXPLAIN_AFTER_S", 0)


@pytest.mark.parametrize("in_bulk", [sockets.LINUX, False])
def test_pictures_carry_their_time_of_arrival(port, in_bulk, monkeypatch):
    monkeypatch.setattr(datagram_reader, "LINUX", in_bulk)
    with open_video(f"udp://{HOST}:{port}?sources={HOST}") as video:
        before_s = time.time()
        send(bare(coded("sliced")), HOST, port)
        pictures = assert_shows(video, coded("sliced"))
        assert video.live and all(before_s <= p.arrival_s <= time.time() for p in pictures)
        assert not any(picture.overloaded for picture in pictures)


def test_an_sdp_file_supplies_the_parameter_sets(port, tmp_path):
    (tmp_path / "sent.ts").write_bytes(coded("sliced"))
    units = re.split(b"\0?\0\0\1", bytes(next(open_video(f"{tmp_path}/sent.ts")).coded.data))[1:]
    sets = [unit for unit in units if unit[0] & 31 in (7, 8)]
    text = f"v=0\nc=IN IP4 {HOST}\nm=video {port} RTP/AVP 96\na=rtpmap:96 H264/90000\n"
    text += f"a=fmtp:96 sprop-parameter-sets={b','.join(map(base64.b64encode, sets)).decode()}\n"
    (tmp_path / "x.sdp").write_text(text)
    sent = rtp_by_ffmpeg(tmp_path / "sent.ts")
    without = sent
    for unit in sets:
        filler = b"\x0c" + b"\xff" * (len(unit) - 2) + b"\x80"
        without = [datagram.replace(unit, filler) for datagram in without]
    assert without != sent
    with open_video(f"{tmp_path}/x.sdp") as video:
        send(without, HOST, port)
        assert_shows(video, coded("sliced"))


def test_silence_comes_from_the_start_with_one_line_and_ends_on_stop(port, impatient, caplog):
    with open_video(f"rtp://{HOST}:{port}") as video:
        events = events_until(video, lambda events: len(events) == 2)
        assert events[0].since_s == events[1].since_s < events[0].until_s < events[1].until_s
        assert caplog.text.count("nothing arrives") == 1
        threading.Timer(0.01, video.stop).start()
        assert all(isinstance(event, SignalLoss) for event in video.events())
    with open_video(f"rtp://{HOST}:{port}") as video:
        video.stop_after(0.2)
        assert not list(video)


def test_stopping_in_mid_picture_shows_no_broken_one(port):
    datagrams = bare(coded("sliced"))
    with open_video(f"udp://{HOST}:{port}") as video:
        send(datagrams[: len(datagrams) // 2], HOST, port)
        shown = digests(events_until(video, digests))
        video.stop()
        shown += digests(video.events())
    assert set(shown) <= set(digests(pictures_of(coded("sliced"))))


def test_input_without_pictures_is_silence_with_its_cause(port, impatient, caplog):
    with open_video(f"udp://{HOST}:{port}#program=9") as video:

        def explained(_):
            send(bare(coded("sliced")), HOST, port)
            return "program" in caplog.text

        assert all(isinstance(event, SignalLoss) for event in events_until(video, explained))


def test_a_socket_that_cannot_be_had_is_one_clear_error(port):
    with open_video(f"udp://{HOST}:{port}"), pytest.raises(RrvqError, match="port is in use"):
        open_video(f"udp://{HOST}:{port}")
    with pytest.raises(RrvqError, match="no interface 'nowhere0', only lo"):
        open_video(f"udp://{HOST}:{port}", interface="nowhere0")


@linux_only
def test_what_the_kernel_drops_is_our_own_overload(port):
    with sockets.open_socket(parse_address(f"udp://{HOST}:{port}")) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        taker = datagram_reader.DatagramReader(udp)

        def overloaded_after(count):
            send([bytes(1000)] * count, HOST, port)
            while not taker.count:
                taker.fill()
            return taker.take()[0].overloaded, taker.has_dropped()

        marks = [overloaded_after(count) for count in (1, 50, 1, 1)]
    assert marks == [(False, False), (False, True), (True, False), (False, False)]


def test_a_full_inbox_drops_one_long_stretch_and_marks_it():
    box = live.Inbox()
    for second in range(40):
        box.put(live.Arrival(second, second + 1, b"", 2_500_000))
    kept = list(iter(lambda: box.get(0), None))
    assert [each.since_s for each in kept] == list(range(40 - len(kept), 40))
    assert [each.overloaded for each in kept] == [True] + [False] * (len(kept) - 1)
    assert live.CAPACITY_BYTES > 20 * 2_500_000


def test_a_live_channel_outlasts_a_full_disk_and_closes_while_silent(port, monkeypatch, caplog):
    monkeypatch.setattr(channel, "RETRY_S", 0.01)
    scheme = Scheme.for_channel("one", "default")
    with closing(channel.Channel("one", f"udp://{HOST}:{port}", scheme)) as served:
        with monkeypatch.context() as full:
            full.setattr("os.pwrite", lambda *_: 0)
            send(bare(coded("sliced")), HOST, port)
            eventually(lambda: "is full" in caplog.text)
        eventually(lambda: served.archive.end >= MOST)
        assert [each.frame for each in served.archive.announced(0, MOST)] == list(range(MOST))


@in_own_network
def test_only_the_chosen_group_sender_and_interface_are_heard(tmp_path, caplog):
    ip("link add one type veth peer name two", "link set one up", "link set two up")
    ip("address add 10.0.0.1/24 dev one", *(f"address add fd00::{n} dev one nodad" for n in (1, 2)))
    one, two, three = coded("sliced"), coded("mpeg2"), coded("hevc")
    (tmp_path / "x.sdp").write_text(
        "v=0\nc=IN IP4 232.1.1.1/1\na=source-filter: incl IN IP4 * 127.0.0.3\n"
        "m=video 5000 RTP/AVP 33"
    )
    expected = {
        "udp://@239.1.1.1:5000": one,
        "udp://239.1.1.2:5000": two,
        "udp://239.1.1.1:5000?iface=one": three,
        "udp://239.1.1.1:5000?localaddr=10.0.0.1": three,
        "rtp://127.0.0.2@232.1.1.1:5000": one,
        "rtp://232.1.1.1:5000?sources=127.0.0.3&localaddr=127.0.0.1": two,
        f"{tmp_path}/x.sdp": two,
        "udp://[ff05::1]:5000#interface=one": one,
        "udp://[ff05::2]:5000?localaddr=fd00::1": two,
        "udp://[fd00::2]@[ff35::1%one]:5000": three,
        "udp://127.0.0.3@:5002": two,
        "udp://[::1]:5004": one,
    }
    index = socket.if_nametoindex("one")
    with ExitStack() as stack:
        videos = {url: stack.enter_context(open_video(url)) for url in expected}
        mixed = stack.enter_context(open_video("udp://@:5006"))
        for wrap, data, *route in [
            (list, three, "239.1.1.1", 5000, "10.0.0.1"),
            (list, one, "239.1.1.1", 5000),
            (list, two, "239.1.1.2", 5000),
            (rtp, three, "232.1.1.1", 5000, "127.0.0.4"),
            (rtp, one, "232.1.1.1", 5000, "127.0.0.2"),
            (rtp, two, "232.1.1.1", 5000, "127.0.0.3"),
            (list, one, "ff05::1", 5000, "fd00::1", index),
            (list, two, "ff05::2", 5000, "fd00::1", index),
            (list, one, "ff35::1", 5000, "fd00::1", index),
            (list, three, "ff35::1", 5000, "fd00::2", index),
            (list, one, HOST, 5002, "127.0.0.2"),
            (list, two, HOST, 5002, "127.0.0.3"),
            (list, one, "::1", 5004),
        ]:
            send(wrap(bare(data)), *route)
        for url, data in expected.items():
            assert_shows(videos[url], data)
        assert "several senders" not in caplog.text

        def warned(_):
            for sender in ("127.0.0.2", "127.0.0.3"):
                send([b"x"], HOST, 5006, sender)
            return "several senders (127.0.0.2, 127.0.0.3)" in caplog.text

        events_until(mixed, warned)
    with pytest.raises(RrvqError, match="no address of this machine"):
        open_video("udp://10.9.9.9:5000")
