"""Real headends and receivers on real sockets, fed by Debian's ffmpeg and by our own sender."""

import json
import signal
import subprocess
import time
from contextlib import closing, contextmanager

from rrvq_common.storage.store import open_store
from rrvq_lab.impair.playout import Impairments, Sender, play
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.ports import free_ports
from support.broadcast import tiny_stream
from support.own_network import in_own_network
from support.processes import PATIENT_OUTBOX, TIMEOUT_S, rrvq_after, running_headend
from support.programs import require_program

SDP = """v=0
o=- 0 0 IN IP4 127.0.0.1
s=test
c=IN IP4 127.0.0.1
t=0 0
m=video {port} RTP/AVP 96
a=rtpmap:96 H264/90000
a=fmtp:96 packetization-mode=1
"""
# A real home gives up on a headend that is seconds late, which on a slow machine this one can be.
# One with other timestamps than the headend's sits out the whole lead once, so that is kept short.
PATIENT = f"""{PATIENT_OUTBOX}
from rrvq_receiver.alignment import inquiry
from rrvq_receiver.client import link
link.ANSWER_TIMEOUT_S = link.LIVE_ANSWER_TIMEOUT_S = link.HURRIED_TIMEOUT_S = {TIMEOUT_S}
inquiry.USUAL_LEAD_S = 15
"""


class Home:
    def __init__(self, process, folder):
        self.process, self.folder = process, folder

    def lines(self, name="frames"):
        text = (self.folder / f"{name}.jsonl").read_text()
        return [json.loads(line) for line in text.split("\n")[:-1]]

    def pictures(self):
        return [row["status"] for row in self.lines() if row["cause"] != "no_signal"]

    def wait_for(self, condition):
        deadline = time.monotonic() + TIMEOUT_S
        while not condition():
            log = (self.folder / "receiver.log").read_text()
            assert self.process.poll() is None and time.monotonic() < deadline, log
            time.sleep(0.05)

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        assert self.process.wait(TIMEOUT_S) == 0
        assert "Traceback" not in (self.folder / "receiver.log").read_text()


@contextmanager
def running_home(source, headend, folder):
    command = [*rrvq_after(PATIENT), "receiver", source, "--channel=one"]
    command += [f"--headend={headend.address}", "--id=home", "--db=sqlite:///home.db"]
    command += ["--frames=frames.jsonl", "--seconds=seconds.jsonl"]
    with (
        (folder / "receiver.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            home = Home(process, folder)
            home.wait_for((folder / "seconds.jsonl").exists)
            yield home
        finally:
            process.kill()


def assert_intact_from_ffmpeg(sources, outputs, folder):
    command = [require_program("ffmpeg"), "-v", "error", "-readrate", "3"]
    command += ["-i", tiny_stream(frames=120)]
    for muxer, url in outputs:
        command += ["-c", "copy", "-f", muxer, url]
    with (
        running_headend({"one": sources[0]}) as headend,
        running_home(sources[1], headend, folder) as home,
    ):
        subprocess.run(command, check=True, timeout=TIMEOUT_S, stdout=subprocess.DEVNULL)
        home.wait_for(lambda: len(home.pictures()) >= 60)
        written = len(home.lines())
        home.interrupt()
        assert set(home.pictures()) == {"intact"} and len(home.lines()) > written
        with open_store(headend.db) as store:
            assert sum(second.frames for second in store.load("home", "one")) == len(home.lines())


def test_ffmpeg_feeds_the_ends_over_udp_and_h264_directly_over_rtp(tmp_path):
    first, second = free_ports(2)
    (tmp_path / "home.sdp").write_text(SDP.format(port=second))
    url = f"udp://127.0.0.1:{first}"
    outputs = ("mpegts", url), ("rtp", f"rtp://127.0.0.1:{second}?rtcpport={second}")
    assert_intact_from_ffmpeg([url, tmp_path / "home.sdp"], outputs, tmp_path)


@in_own_network
def test_ffmpeg_feeds_both_ends_over_multicast(tmp_path):
    urls = "udp://239.1.2.3:5000?pkt_size=1316", "rtp://239.1.2.4:5000"
    outputs = ("mpegts", urls[0]), ("rtp_mpegts", urls[1])
    assert_intact_from_ffmpeg(urls, outputs, tmp_path)


def test_a_looped_disordered_wrapping_stream_is_intact_and_its_end_an_outage(tmp_path, monkeypatch):
    url = f"rtp://127.0.0.1:{free_ports(1)[0]}"
    monkeypatch.setattr("random.getrandbits", lambda bits: 2**bits - 30)
    # The RTP timestamp wraps after a second.
    wrap_s = 2**32 / 90_000 - 1
    with (
        running_headend({"one": tiny_stream()}) as headend,
        running_home(url, headend, tmp_path) as home,
        tiny_stream().open("rb") as file,
    ):
        home.wait_for(home.lines)
        assert {row["cause"] for row in home.lines()} == {"no_signal"}
        with closing(Sender(url, Impairments(reorder_percent=10, duplicate_percent=10))) as sender:
            send = sender.send
            sender.send = lambda time_s, datagram: send(time_s + wrap_s, datagram)
            play(scheduled(file, loop=True), [sender], speed=4, duration_s=4)
        home.wait_for(lambda: home.pictures() and home.lines()[-1]["cause"] == "no_signal")
        with open_store(f"sqlite:///{tmp_path}/home.db") as store:
            home.wait_for(lambda: store.load("home", "one")[-1].cause == "no_signal")
        home.interrupt()
    assert set(home.pictures()) == {"intact"} and len(home.pictures()) > 110
    assert sum(second["metrics"].get("rtp_reordered", 0) for second in home.lines("seconds")) > 0
