import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.transport.datagrams import RtpVideo
from rrvq_common.transport.flow import Flow
from rrvq_common.transport.rtp.headers import read_rtp
from rrvq_common.transport.rtp.jitter_buffer import MAX_HELD, WAIT_S
from rrvq_lab.impair.packetising import as_datagrams, rtp_packet

quick = settings(max_examples=40, derandomize=True, deadline=None)


@quick
@given(st.binary(max_size=40), st.integers(0, 15), st.none() | st.integers(0, 5), st.integers(0, 9))
def test_the_payload_is_found_and_a_truncated_header_refused(payload, csrcs, words, padding):
    flags = 0x80 | 0x20 * (padding > 0) | 0x10 * (words is not None) | csrcs
    header = struct.pack(">BBHII", flags, 0xE0, 65535, 2**32 - 1, 7) + bytes(4 * csrcs)
    if words is not None:
        header += struct.pack(">HH", 0xBEDE, words) + bytes(4 * words)
    whole = header + payload + bytes([padding]) * padding
    packets = read_rtp(as_datagrams([header[:-1], whole, header[:5]], [0, 1, 2]))
    [row] = packets.rows
    assert packets.payload(0) == payload
    assert (row["sequence"], row["timestamp"], row["ssrc"]) == (65535, 2**32 - 1, 7)
    assert (row["payload_type"], row["marker"], row["arrival_s"]) == (96, True, 1)


@quick
@given(st.lists(st.binary(max_size=30).map(lambda data: b"\xb1"[: len(data)] + data), max_size=6))
def test_a_payload_never_reaches_beyond_its_datagram(datagrams):
    packets = read_rtp(as_datagrams(datagrams, range(len(datagrams))))
    for index, row in enumerate(packets.rows):
        assert packets.payload(index) in datagrams[int(row["arrival_s"])][12:]


class Receiver:
    """Packet n carries the number n, and is stamped n hundredths of a second."""

    def __init__(self, first=65_530):
        self.flow, self.first, self.numbers = Flow(RtpVideo("h264")), first, []

    def push(self, numbers, times_s, ssrc=1):
        packets = [
            rtp_packet(n.to_bytes(4), self.first + n, 900 * n - 2000, ssrc=ssrc) for n in numbers
        ]
        return self.keep(self.flow.push(as_datagrams(packets, times_s)))

    def keep(self, payloads):
        new = payloads.data.view(">u4").tolist()
        self.numbers += new
        return new


@quick
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 15)), max_size=60), st.integers(1, 30))
def test_packets_come_out_once_and_in_order(fates, batch):
    """A fate is how many copies arrive, and how many hundredths of a second late."""
    fates = [(1, 0), *fates, (1, 0)]
    arrivals = sorted(
        (n + late, n) for n, (copies, late) in enumerate(fates) for _ in range(copies)
    )
    receiver = Receiver()
    for at in range(0, len(arrivals), batch):
        part = arrivals[at : at + batch]
        receiver.push([n for _, n in part], [time / 100 for time, _ in part])
    receiver.keep(receiver.flow.flush())
    figures, copies = receiver.flow.ledger.take(), [count for count, _ in fates]
    assert receiver.numbers == np.flatnonzero(copies).tolist()
    assert (figures["rtp_lost"], figures["rtp_duplicates"]) == (copies.count(0), copies.count(2))


def test_only_a_hole_delays_and_only_for_so_long():
    receiver = Receiver()
    assert receiver.push([0, 1, 3], [0, 0, 0]) == [0, 1]
    assert receiver.keep(receiver.flow.idle(WAIT_S - 0.01)) == []
    assert receiver.keep(receiver.flow.idle(WAIT_S + 0.01)) == [3]
    assert receiver.push([2, 4], [0.3, 0.3]) == [4]
    figures = receiver.flow.ledger.take()
    assert (figures["rtp_lost"], figures["rtp_reordered"], figures["rtp_duplicates"]) == (1, 1, 0)


def test_the_buffer_is_bounded():
    numbers = [0, *range(2, MAX_HELD + 3)]
    assert Receiver().push(numbers, np.zeros(len(numbers))) == numbers


@pytest.mark.parametrize("lost", [50, 5000, 40_000])
def test_an_outage_is_a_loss_however_long(lost):
    receiver = Receiver()
    numbers = [0, 1, lost + 2, lost + 3]
    receiver.push(numbers, np.divide(numbers, 100))
    receiver.keep(receiver.flow.flush())
    assert receiver.numbers == numbers and receiver.flow.ledger.take()["rtp_lost"] == lost


def test_a_sender_that_begins_again_with_the_same_numbers_is_followed():
    receiver = Receiver()
    for start_s in (0, 2):
        receiver.push(range(20), start_s + np.arange(20) / 100)
    assert receiver.numbers == [*range(20)] * 2
    assert receiver.flow.ledger.take()["rtp_duplicates"] == 0


def test_a_clock_that_is_set_back_holds_nothing_up():
    receiver = Receiver()
    receiver.push([0, 2], [1000, 1000])
    assert receiver.push([3, 4], [10, 10.3]) == [2, 3, 4]


def test_jitter_is_that_of_rfc_3550():
    times_s = np.arange(300) / 100 + np.random.default_rng(0).uniform(0, 0.009, 300)
    receiver, jitter_s = Receiver(), 0
    for n in range(300):
        jitter_s += (abs(times_s[n] - times_s[n - 1] - 0.01) - jitter_s) / 16 if n else 0
        if n % 100 == 99:
            receiver.push(range(n - 99, n + 1), times_s[n - 99 : n + 1])
            receiver.flow.ledger.take(times_s[n - 1])
            assert receiver.flow.ledger.take()["rtp_jitter_ms"] == pytest.approx(1000 * jitter_s)


@pytest.mark.parametrize("burst", [1, 10])
def test_the_delay_factor_is_the_length_of_a_burst(burst):
    receiver = Receiver()
    receiver.push(range(300), np.arange(300) // burst * burst / 100)
    assert receiver.flow.ledger.take()["mdi_delay_factor_ms"] == pytest.approx(10 * burst)
