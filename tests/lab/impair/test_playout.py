import socket
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.sources.udp.sockets import open_socket, parse_address
from rrvq_common.transport.datagrams import Datagrams
from rrvq_common.transport.flow import Flow
from rrvq_lab.impair.fec import parse_matrix
from rrvq_lab.impair.loss import RandomLoss, loss_mask
from rrvq_lab.impair.playout import Impairments, Outage, Sender, parse_outage
from rrvq_lab.impair.schedule import scheduled
from support.broadcast import decoded, tiny_stream
from support.own_network import in_own_network
from support.processes import TIMEOUT_S, error_line, run_rrvq


@pytest.fixture
def sink():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(TIMEOUT_S)
        yield listener


def url(sink, scheme):
    return f"{scheme}://127.0.0.1:{sink.getsockname()[1]}"


def drained(sink):
    """All that has been sent so far, which is what comes before a mark of our own."""
    sink.sendto(b"the end", sink.getsockname())
    return list(iter(lambda: sink.recv(2000), b"the end"))


@pytest.mark.parametrize("with_pcr", [True, False])
def test_a_loop_is_one_unbroken_stream(tmp_path, with_pcr):
    packets = np.fromfile(tiny_stream(), np.uint8).reshape(-1, 188)
    if not with_pcr:
        packets[(packets[:, 3] & 0x20 > 0) & (packets[:, 4] > 0), 5] &= 0xEF
    packets.tofile(path := tmp_path / "in.ts")
    with path.open("rb") as file:
        times, data = zip(*takewhile(lambda d: d[0] < 6, scheduled(file, loop=True)), strict=True)
    assert min(np.diff(times)) >= 0 and max(np.diff(times)) < 0.3
    assert sum(map(len, data)) == 3 * packets.size
    (tmp_path / "out.ts").write_bytes(b"".join(data))
    pictures = decoded(tmp_path / "out.ts")
    assert np.diff([picture.pts for picture in pictures]).tolist() == [3000] * 179
    assert not any(picture.shows_loss for picture in pictures)


def test_faults_strike_as_asked(sink):
    faults = Impairments(RandomLoss(10), 20, 20, (Outage(10, 5, 50),), seed=3)
    with closing(Sender(url(sink, "rtp"), faults)) as sender:
        for number in range(100):
            sender.send(number, bytes([number]))
    got = drained(sink)
    numbers = [datagram[12] for datagram in got]
    kept = np.flatnonzero(~loss_mask(faults.loss, 100, 3))
    assert set(numbers) == {n for n in kept if not 10 <= n % 50 < 15}
    assert sender.tally.lost == 100 - len(set(numbers))
    assert numbers != sorted(numbers) and len(numbers) > len(set(numbers))
    assert {datagram[:2] for datagram in got} == {b"\x80\x21"}
    assert len({(int.from_bytes(d[2:4]) - d[12]) % 2**16 for d in got}) == 1


def test_the_command_plays_a_clean_copy_beside_the_lossy_one(sink):
    options = ("--clean-copy", url(sink, "udp"), "--loss=100", "--speed=20", "--duration=1")
    done = run_rrvq("impair", tiny_stream(), url(sink, "rtp"), *options)
    data, whole = b"".join(drained(sink)), tiny_stream().read_bytes()
    assert whole.startswith(data) and 0.3 < len(data) / len(whole) < 0.7
    assert "100.00%" in done.stdout


def test_wrong_calls_are_named(tmp_path):
    assert "--loop needs" in error_line("impair", tiny_stream(), tmp_path / "out.ts", "--loop")
    for target in ("udp://127.0.0.1", "http://127.0.0.1:9", "rtp://127.0.0.1:99999"):
        with pytest.raises(RrvqError, match="HOST:PORT"):
            Sender(target, Impairments())
    with pytest.raises(RrvqError, match="START:LENGTH"):
        parse_outage("5")


@in_own_network
def test_fec_goes_to_the_target_alone_and_repairs_its_losses():
    with ExitStack() as stack:
        sinks = {
            port: stack.enter_context(open_socket(parse_address(f"udp://127.0.0.1:{port}")))
            for port in (5002, 5004, 5006, 5008)
        }
        options = ("--clean-copy=rtp://127.0.0.1:5002", "--loss=5", "--speed=20", "--fec=4x4")
        options += ("--loop", "--duration=3", "--seed=1")
        run_rrvq("impair", tiny_stream(), "rtp://127.0.0.1:5004", *options)
        clean, video, columns, rows = map(drained, sinks.values())
    assert {data[24] for data in columns} == {0} and {data[24] for data in rows} == {0x40}
    fec = Datagrams.of(columns + rows, [0] * len(columns + rows))
    flow = Flow()
    repaired = flow.push(replace(Datagrams.of(video, [0] * len(video)), fec=fec)) + flow.flush()
    # The columns of the last two matrices have not all been sent.
    covered = [data[12:] for data in clean[:-32]]
    assert set(covered) - {data[12:] for data in video}
    assert repaired.data.tobytes().startswith(b"".join(covered))


def test_fec_that_cannot_be_sent_is_refused():
    for text, words in [("5", "not like 5x5"), ("20x20", "at most 100"), ("2x5", "4 to 20 col")]:
        with pytest.raises(RrvqError, match=words):
            parse_matrix(text)
    for target, words in [("udp://127.0.0.1:9", "needs RTP"), ("rtp://127.0.0.1:65533", "no room")]:
        with pytest.raises(RrvqError, match=words):
            Sender(target, Impairments(), fec=parse_matrix("5x5"))
