import math
import random
import socket
import subprocess
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.transport.datagrams import Datagrams, RtpVideo
from rrvq_common.transport.figures import per_second
from rrvq_common.transport.flow import Flow
from rrvq_common.transport.rtp.fec import directions
from rrvq_common.transport.rtp.jitter_buffer import FEC_SILENCE_S, WAIT_S
from rrvq_lab.impair.packetising import rtp_packet
from support.fec import batches, dressed, losing, protected
from support.own_network import in_own_network
from support.processes import TIMEOUT_S
from support.programs import require_program, require_success
from support.structures import coded

quick = settings(max_examples=20, derandomize=True, deadline=None)
STEP_S = 0.004


def stream(count, first=65_500, ssrc=1):
    """Packets of many sizes, each of which begins with its place."""
    rng = random.Random(ssrc)
    payloads = [n.to_bytes(2) + rng.randbytes(rng.randint(0, 60)) for n in range(count)]
    return [rtp_packet(p, first + n, 360 * n + ssrc, ssrc=ssrc) for n, p in enumerate(payloads)]


class Box:
    def __init__(self):
        self.flow, self.payloads, self.arrival_s, self.waits_s = Flow(RtpVideo("h264")), [], [], []

    def feed(self, sent, *, announced=True, **timing):
        for batch in batches(sent, **timing):
            fec = batch.fec or (Datagrams.of([], []) if announced else None)
            self.keep(self.flow.push(replace(batch, fec=fec)))
        return self

    def keep(self, payloads):
        self.payloads += map(payloads.payload, range(len(payloads)))
        self.arrival_s += payloads.rows["arrival_s"].tolist()
        self.waits_s += (self.flow.now_s - payloads.rows["arrival_s"]).tolist()

    def losses(self):
        """Before and after repair."""
        self.keep(self.flow.flush())
        self.figures = per_second(self.flow.ledger.take(), 1)
        return self.figures.get("rtp_lost_before_fec"), self.figures["rtp_lost"]


def beyond_repair(lost, sent):
    """What is left when each parity, again and again, mends a group that lacks one packet."""
    first, left = int.from_bytes(sent[0][1][2:4]), set(lost)
    groups = [
        {(int.from_bytes(data[12:14]) - first) % 2**16 + n * data[25] for n in range(data[26])}
        for port, data in sent
        if port
    ]
    while group := next((each for each in groups if len(each & left) == 1), None):
        left -= group
    return left


@quick
@given(
    st.sampled_from(["4x4", "5x5", "10x10", "20x5", "4x20", "1x4:columns", "8x6:columns"]),
    st.sets(st.integers(1, 130), max_size=40),
    st.sampled_from([0, 0.2]),
    st.sampled_from([5, 17, 40]),
    st.randoms(use_true_random=False),
)
def test_all_that_rows_and_columns_allow_is_restored_exactly(matrix, lost, fec_loss, size, rng):
    plain = stream(310)
    forms = [(n % 3, [None, 0, 2][n % 7 % 3], n % 5) for n in range(len(plain))]
    sent = protected([dressed(p, *form) for p, form in zip(plain, forms, strict=True)], matrix)
    sent = [each for each in sent if not each[0] or rng.random() >= fec_loss]
    left, box = beyond_repair(lost, sent), Box().feed(losing(sent, lost), size=size)
    assert box.losses() == (len(lost), len(left))
    assert box.payloads == [packet[12:] for n, packet in enumerate(plain) if n not in left]
    assert box.figures["rtp_duplicates"] == box.figures["rtp_reordered"] == 0


@quick
@given(
    st.lists(st.tuples(st.integers(0, 40), st.binary(max_size=3)), max_size=4), st.integers(0, 9)
)
def test_a_mangled_parity_harms_no_packet_that_arrived(edits, which):
    plain = stream(60)
    sent = losing(protected(plain), [7, 8])
    at = [n for n, (port, _) in enumerate(sent) if port][which]
    data = bytearray(sent[at][1])
    for offset, new in edits:
        data[offset : offset + 2] = new
    sent[at] = sent[at][0], bytes(data)
    box = Box().feed(sent)
    assert box.losses()[0] == 2
    assert {packet[12:] for packet in plain[:7] + plain[9:]} <= set(box.payloads)


def test_only_parity_packets_have_a_direction():
    sent = protected(stream(60))
    others = [b"", sent[5][1][:27], b"\x47" * 188, b"\x80\xc8" + bytes(40)]
    found = directions(Datagrams.of([data for _, data in sent] + others, [0] * (len(sent) + 4)))
    assert found.tolist() == [port for port, _ in sent] + [0] * 4


@pytest.mark.parametrize(
    ("matrix", "lost", "packets"),
    [("5x5", [300], 5), ("5x5", [300, 301], 26), ("5x5:columns", [304], 42)],
)
def test_the_wait_ends_with_the_repair_and_leaves_arrival_times_alone(matrix, lost, packets):
    sent = losing(protected(stream(400), matrix), lost)
    box = Box().feed(sent, size=1, step_s=0.05)
    assert box.losses() == (len(lost), 0)
    assert max(box.waits_s) <= 0.05 * packets * len(sent) / 398
    assert 0 <= min(np.diff(box.arrival_s)) <= max(np.diff(box.arrival_s)) < 0.16


def test_what_cannot_be_repaired_is_given_up_after_two_matrices_or_in_a_pause():
    sent = losing(protected(stream(500)), [300, 301, 305, 306])
    box = Box().feed(sent, size=1, step_s=0.01)
    assert max(box.waits_s) == pytest.approx(0.01 * 50 * 1.4 + WAIT_S, abs=0.08)
    box = Box().feed(sent[:440])
    assert len(box.payloads) == 300 and box.flow.held_since_s < box.flow.now_s
    box.keep(box.flow.idle(box.flow.now_s + FEC_SILENCE_S + 0.01))
    assert len(box.payloads) > 305 and box.flow.held_since_s == math.inf


@pytest.mark.parametrize("protected_count", [0, 100])
def test_a_stream_without_fec_or_whose_fec_has_stopped_is_not_delayed(protected_count):
    plain = stream(900)
    sent = protected(plain[:protected_count]) + [(0, each) for each in plain[protected_count:]]
    box = Box().feed(losing(sent, [700]), size=1, step_s=0.02, announced=False)
    assert max(box.waits_s) <= WAIT_S + 0.021
    assert box.losses() == (None, 1)


@pytest.mark.parametrize(("late_s", "left"), [(-0.05, 0), (0.15, 0), (2, 1)])
def test_parities_may_come_early_or_a_little_late(late_s, left):
    sent = losing(protected(stream(900), "5x5:columns"), [304])
    turns = sorted(range(len(sent)), key=lambda n: n + bool(sent[n][0]) * late_s / STEP_S)
    assert Box().feed([sent[n] for n in turns]).losses() == (1, left)


def test_a_packet_that_was_only_overtaken_is_no_loss():
    sent = protected(stream(100))
    sent.insert(20, sent.pop(7))
    box = Box().feed(sent, size=1)
    assert box.losses() == (0, 0) and len(box.payloads) == 100
    assert (box.figures["rtp_reordered"], box.figures["rtp_duplicates"]) == (1, 0)


def test_the_last_packet_before_a_pause_is_restored():
    box = Box().feed(losing(protected(stream(30)), [29]))
    assert box.losses() == (1, 0) and len(box.payloads) == 30


@pytest.mark.parametrize("first", [65_500, 20_000])
def test_a_sender_restarts_with_another_matrix(first):
    old, new = stream(90), stream(400, first, ssrc=2)
    sent = losing(protected(old), [40]) + losing(protected(new, "10x4:columns"), [3, 41, 200])
    box = Box().feed(sent)
    assert box.losses() == (4, 0)
    assert box.payloads == [packet[12:] for packet in old + new]


def test_another_senders_parities_restore_nothing():
    ours = [rtp_packet(bytes([n]) * 9, n, 360 * n) for n in range(100)]
    theirs = [rtp_packet(random.Random(n).randbytes(9), n, 360 * n) for n in range(100)]
    pairs = zip(protected(ours), protected(theirs), strict=True)
    box = Box().feed(losing([other if other[0] else own for own, other in pairs], [57]))
    assert box.losses()[1] == 1 and set(box.payloads) < {packet[12:] for packet in ours}


@pytest.mark.parametrize("lost", [[302], [300, 301, 305, 306]])
def test_our_own_drops_are_not_the_networks_repaired_or_not(lost):
    box = Box()
    for batch in batches(losing(protected(stream(400)), lost), size=1):
        follows = batch.data[12:14].tobytes() == (lost[-1] + 1).to_bytes(2)
        box.keep(box.flow.push(replace(batch, overloaded=follows)))
    assert box.losses() == (0, 0) and box.figures["own_drops"] == len(lost)


def sent_by_ffmpeg(path, columns, rows):
    """Linux gives a wildcard socket of raw IP every datagram, in the order of sending."""
    with ExitStack() as stack:
        tap = stack.enter_context(socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_UDP))
        command = [require_program("ffmpeg"), "-v", "error", "-stream_loop", "3", "-readrate", "8"]
        command += ["-i", path, "-c", "copy", "-f", "rtp_mpegts", "-fec"]
        command += [f"prompeg=l={columns}:d={rows}", "rtp://127.0.0.1:5004"]
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        tap.settimeout(0.05)
        sender, sent = stack.enter_context(subprocess.Popen(command)), []
        while True:
            ended = sender.poll() is not None
            try:
                packet = tap.recv(2000)
            except TimeoutError:
                if ended:
                    return [each for each in sent if each[0] in (0, 2, 4)]
                continue
            sent.append((int.from_bytes(packet[22:24]) - 5004, packet[28:]))


def repaired_by_gstreamer(sent, folder):
    """Its payloads by sequence number. One thread reads all three flows, in their order."""
    require_success("gst-inspect-1.0", "--exists", "rtpst2022-1-fecdec")
    # Only a file's first buffer has a time, so the decoder forgets that packet as too old.
    sent = sent[:1] + sent
    (folder / "in").write_bytes(b"".join(len(data).to_bytes(2) + data for _, data in sent))
    caps = "application/x-rtp-stream,media=video,clock-rate=90000,encoding-name=MP2T"
    pipeline = (
        f"filesrc location=in ! {caps} ! rtpstreamdepay ! rtpptdemux name=flows "
        "rtpst2022-1-fecdec name=fec ! rtpstreampay "
        "! filesink location=out async=false buffer-mode=unbuffered "
        "flows.src_33 ! fec.sink flows.src_96 ! fec.fec_0"
    )
    command = [require_program("gst-launch-1.0"), "-q", *pipeline.split()]
    subprocess.run(command, cwd=folder, check=True, timeout=TIMEOUT_S)
    data, at, payloads = (folder / "out").read_bytes(), 0, {}
    while at < len(data):
        start, at = at + 2, at + 2 + int.from_bytes(data[at : at + 2])
        payloads[int.from_bytes(data[start + 2 : start + 4])] = data[start + 12 : at]
    return payloads


def assert_agrees_with_gstreamer(sent, folder, seed):
    rng, count = random.Random(seed), sum(not port for port, _ in sent)
    lost = {n + more for n in rng.sample(range(1, count - 9), count // 12) for more in range(n % 4)}
    got = [each for each in losing(sent, lost) if not each[0] or rng.random() > 0.05]
    theirs, first = repaired_by_gstreamer(got, folder), int.from_bytes(sent[0][1][2:4])
    box = Box().feed(got)
    assert box.losses() == (len(lost), count - len(theirs))
    assert box.payloads == [theirs[n] for n in sorted(theirs, key=lambda n: (n - first) % 2**16)]
    assert 0 < count - len(theirs) < len(lost)


@pytest.mark.parametrize("matrix", ["4x4", "10x10", "20x4", "6x8:columns"])
def test_gstreamer_restores_the_same_packets_of_our_sender(matrix, tmp_path):
    assert_agrees_with_gstreamer(protected(stream(1500, first=100), matrix), tmp_path, seed=1)


@in_own_network
def test_gstreamer_restores_the_same_packets_of_ffmpeg(tmp_path):
    (tmp_path / "sent.ts").write_bytes(coded("sliced"))
    for columns, rows in ((5, 5), (12, 8)):
        sent = sent_by_ffmpeg(tmp_path / "sent.ts", columns, rows)
        assert_agrees_with_gstreamer(sent, tmp_path, seed=1)
