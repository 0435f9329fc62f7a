"""SRT sources against the system's ffmpeg."""

import select
import signal
import socket
import subprocess
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture
from rrvq_common.results.metrics import decode_metrics, encode_metrics
from rrvq_common.sources import live
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.srt import library, peers
from rrvq_common.transport.figures import per_second
from support.guarded import eventually
from support.listening import MOST, assert_shows, bare, digests, events_until, free_port
from support.processes import RRVQ, TIMEOUT_S, running_headend
from support.programs import require_program, unusable
from support.structures import coded, pictures_of

SECRET = "passphrase=the-right-secret"
WRONG = "passphrase=the-wrong-secret"
NULL_PACKETS = 7 * b"\x47\x1f\xff\x10".ljust(188, b"\xff")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    try:
        library.load()
    except RrvqError as error:
        unusable(str(error))
    monkeypatch.setattr(live, "_EXPLAIN_AFTER_S", 0)
    monkeypatch.setattr(peers, "RETRY_S", 0.1)


@pytest.fixture
def at():
    return f"srt://127.0.0.1:{free_port()}"


@contextmanager
def sending(url, data=b""):
    """An ffmpeg that sends these very bytes, and then null packets until the block ends."""
    command = "-v quiet -f data -raw_packet_size 1316 -probesize 32 -i - -map 0 -c copy -f data"
    command = [require_program("ffmpeg"), *command.split(), url]
    done = threading.Event()

    def feed():
        parts = iter(bare(data))
        try:
            while not done.wait(0.005):
                process.stdin.write(next(parts, NULL_PACKETS))
        except BrokenPipeError:
            return

    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as process:
        (feeder := threading.Thread(target=feed)).start()
        try:
            yield process
        finally:
            done.set()
            process.kill()
            feeder.join()


@contextmanager
def relay(to, loses):
    """The URL of a UDP relay. `loses` is asked about the listener's nth packet, and its copies."""
    target, done, order = ("127.0.0.1", int(to.rpartition(":")[2])), threading.Event(), {}

    def run():
        caller = None
        while not done.is_set():
            if select.select([udp], [], [], 0.02)[0]:
                data, sender = udp.recvfrom(2048)
                caller = caller if sender == target else sender
                if data[0] < 0x80 and loses(order.setdefault(data[:4], len(order)), data[4] & 4):
                    continue
                udp.sendto(data, caller if sender == target else target)

    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        (thread := threading.Thread(target=run)).start()
        try:
            yield f"srt://127.0.0.1:{udp.getsockname()[1]}"
        finally:
            done.set()
            thread.join()


def wait_until_bound(url):
    def bound():
        with open("/proc/net/udp") as table:
            return f"0100007F:{int(url.rpartition(':')[2]):04X} " in table.read()

    eventually(bound)


def assert_ends_with(video, structure):
    wanted = digests(pictures_of(coded(structure)))[1:MOST]
    events_until(video, lambda events: digests(events)[-len(wanted) :] == wanted)


def totals(events):
    counts = Counter()
    for event in events:
        counts.update(event.transport)
    return decode_metrics(encode_metrics(per_second(counts, 1)))


def test_a_caller_waits_for_its_listener_and_calls_again(at, caplog):
    caplog.set_level("INFO")
    with open_video(f"{at}?{SECRET}&latency=700") as video:
        assert video.live
        for structure in ("sliced", "mpeg2"):
            with sending(f"{at}?mode=listener&{SECRET}", coded(structure)) as sender:
                assert_ends_with(video, structure)
                sender.terminate()
                sender.wait(TIMEOUT_S)
    assert "latency of 700 ms" in caplog.text and "secret" not in caplog.text


def test_a_listener_names_whom_it_refuses_and_takes_the_next_caller(at, caplog):
    caplog.set_level("INFO")
    with open_video(f"{at}?mode=listener&{SECRET}&streamid=#!::r=one&latency=700000") as video:
        for options, cause in (
            (f"{WRONG}&streamid=#!::r=one", "passphrase is wrong"),
            (f"{SECRET}&streamid=two", "another stream id"),
        ):
            with sending(f"{at}?{options}") as refused:
                assert refused.wait(TIMEOUT_S)
                eventually(lambda cause=cause: cause in caplog.text)
        for structure in ("sliced", "mpeg2"):
            with sending(f"{at}?{SECRET}&streamid=#!::r=one&pbkeylen=32", coded(structure)):
                assert_ends_with(video, structure)
            # The sender was killed, and so has said no goodbye.
            events_until(video, lambda events: getattr(events[-1], "receiving", True) is False)
    assert "latency of 700 ms" in caplog.text and "secret" not in caplog.text


def test_a_second_caller_does_not_displace_one_that_sends(at, caplog, monkeypatch):
    monkeypatch.setattr(peers, "RETRY_S", TIMEOUT_S)
    with open_video(f"{at}?mode=listener&latency=700") as video, sending(at, coded("sliced")):
        assert_shows(video, coded("sliced"))
        with sending(at) as second:
            assert second.wait(TIMEOUT_S)
        eventually(lambda: "another is still sending" in caplog.text)


@pytest.mark.parametrize(("ours", "cause"), [(WRONG, "passphrase is wrong"), ("", "only one end")])
def test_a_caller_with_a_wrong_passphrase_stops_and_says_so(at, ours, cause):
    with sending(f"{at}?mode=listener&{SECRET}"):
        wait_until_bound(at)
        with open_video(f"{at}?{ours}") as video, pytest.raises(RrvqError, match=cause) as raised:
            events_until(video, lambda _: False)
    assert "secret" not in str(raised.value)


def through_relay(at, loses):
    with ExitStack() as stack:
        stack.enter_context(sending(f"{at}?mode=listener", coded("sliced")))
        wait_until_bound(at)
        video = stack.enter_context(
            open_video(f"{stack.enter_context(relay(at, loses))}?latency=1s")
        )
        events = events_until(video, lambda events: len(digests(events)) == MOST)
    return [event for event in events if isinstance(event, Picture)], totals(events)


def test_what_is_sent_again_is_counted_and_harms_no_picture(at):
    pictures, figures = through_relay(at, lambda n, again: n in (3, 4, 9) and not again)
    assert digests(pictures) == digests(pictures_of(coded("sliced")))[:MOST]
    assert figures["srt_lost"] == 3 <= figures["srt_retransmitted"]
    assert figures["srt_dropped"] == figures["ts_continuity_errors"] == 0


def test_what_never_comes_is_counted_as_dropped(at):
    pictures, figures = through_relay(at, lambda n, _: n in (3, 4))
    assert digests(pictures) != digests(pictures_of(coded("sliced")))[:MOST]
    assert (figures["srt_lost"], figures["srt_retransmitted"], figures["srt_dropped"]) == (2, 0, 2)
    assert figures["ts_continuity_errors"] > 0


def test_a_port_in_use_is_named(at):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", int(at.rpartition(":")[2])))
        with pytest.raises(RrvqError, match="in use"):
            open_video(f"{at}?mode=listener")


def test_without_the_library_one_line_names_the_package(at, monkeypatch):
    monkeypatch.setattr(library, "NAMES", ("libsrt-absent.so",))
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    with pytest.raises(RrvqError, match=r"\A.*install the package libsrt1\.5-openssl.*\Z"):
        open_video(at)


def test_both_ends_stop_at_a_signal_while_they_wait(at, tmp_path):
    command = [RRVQ, "receiver", f"{at}?{SECRET}", "--log-level=debug"]
    with (
        running_headend({"one": f"{at}?mode=listener&{SECRET}"}, "--log-level=debug") as headend,
        subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as receiver,
    ):
        try:
            said = next(
                line for line in receiver.stderr if "nothing arrives" in line or "SRT" in line
            )
            for process in (receiver, headend.process):
                process.send_signal(signal.SIGINT)
                assert process.wait(TIMEOUT_S) == 0
        finally:
            receiver.kill()
        assert "secret" not in said + receiver.stderr.read() + headend.log.read_text()
