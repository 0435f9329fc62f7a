from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.transport.figures import merged, per_second
from rrvq_common.transport.flow import Flow
from rrvq_common.transport.mpegts.checks import NAMES
from rrvq_common.transport.mpegts.demultiplexer import Demultiplexer
from rrvq_common.transport.mpegts.packets import read_pids
from rrvq_lab.impair.packetising import as_datagrams, cut
from support.structures import VIDEO_PID, coded, packets_of, pictures_of, unit_rows

PAT, PMT = 0, 0x1000


def errors(packets, step=1 << 20):
    demultiplexer = Demultiplexer()
    for part in cut(bytes(packets), step):
        demultiplexer.push(part)
    figures = demultiplexer.ledger.take()
    assert set(figures) == set(NAMES)
    return {name.removeprefix("ts_"): count for name, count in figures.items() if count}


@pytest.fixture
def packets():
    return packets_of(coded("sliced")).copy()


@pytest.mark.parametrize("step", [1000, 1 << 20])
def test_one_wrong_sync_byte_is_no_loss_of_sync_but_two_are(packets, step):
    packets[20, 0] = 0
    assert errors(packets, step) == {"sync_byte_errors": 1, "continuity_errors": 1}
    packets[21, 0] = 0
    assert errors(packets, step) == {
        "sync_byte_errors": 2,
        "sync_losses": 1,
        "continuity_errors": 1,
    }


def test_a_packet_may_come_twice_but_not_three_times(packets):
    assert errors(np.insert(packets, 20, packets[20], axis=0)) == {}
    assert errors(np.insert(packets, [20, 20], packets[20], axis=0)) == {"continuity_errors": 1}
    assert errors(np.delete(packets, range(10, 25), axis=0)) == {"continuity_errors": 1}


def test_the_discontinuity_indicator_is_honoured(packets):
    row = unit_rows(coded("sliced"), 12)[0]
    later = (read_pids(packets) == VIDEO_PID) & (np.arange(len(packets)) >= row)
    packets[later, 3] ^= 8
    assert errors(packets) == {"continuity_errors": 1}
    packets[row, 5] |= 0x80
    assert errors(packets) == {}


@pytest.mark.parametrize(("pid", "name"), [(PAT, "pat_errors"), (PMT, "pmt_errors")])
@pytest.mark.parametrize("has_pcr", [True, False])
def test_a_table_is_late_by_the_streams_own_clock(packets, pid, name, has_pcr):
    if not has_pcr:
        packets[(packets[:, 3] & 0x20 > 0) & (packets[:, 4] > 0), 5] &= 0xEF
    assert errors(packets) == {}
    rows = np.flatnonzero(read_pids(packets) == pid)
    assert errors(np.delete(packets, rows[3:], axis=0), 5000) == {name: 1}
    packets[rows[1], 3] |= 0x80
    assert errors(packets) == {name: 1}


def test_absent_video_is_an_error_every_five_seconds():
    decoder, tables = DatagramDecoder(), coded("sliced")[188 : 3 * 188]
    assert not list(decoder.push(as_datagrams([tables] * 3, [0, 0, 0])))
    payloads = [bytearray(tables) for _ in range(110)]
    for n, payload in enumerate(payloads):
        payload[3] = payload[191] = 0x10 | (n + 1) % 16
    assert not list(decoder.push(as_datagrams(payloads, np.arange(110) / 10)))
    figures = decoder.take_figures()
    assert {name: figures[name] for name in NAMES if figures[name]} == {"ts_pid_errors": 2}
    assert decoder.take_figures()["ts_pid_errors"] == 0


def test_a_files_pictures_carry_their_own_figures(packets):
    pictures = pictures_of(np.delete(packets, unit_rows(coded("sliced"), 20)[1], axis=0).tobytes())
    [position] = np.flatnonzero([picture.transport["ts_continuity_errors"] for picture in pictures])
    assert 17 <= position <= 20
    figures = per_second(reduce(merged, (picture.transport for picture in pictures)), 2)
    assert figures["bit_rate_kbps"] == round((packets.size - 188) * 8 / 2000)


def test_counts_add_up_and_peaks_do_not():
    one = {"rtp_lost": 2, "rtp_jitter_ms": 1.26, "media_lost": 14}
    both = merged(one, {"rtp_lost": 1, "rtp_jitter_ms": 0.5, "bytes": 1000})
    expected = {"rtp_lost": 3, "rtp_jitter_ms": 1.3, "mdi_loss_rate": 28, "bit_rate_kbps": 16}
    assert per_second(both, 0.5) == expected


def in_order(payloads, batch):
    flow, data = Flow(), b""
    for at in range(0, len(payloads), batch):
        part = payloads[at : at + batch]
        data += flow.push(as_datagrams(part, np.zeros(len(part)))).data.tobytes()
    return data + flow.flush().data.tobytes()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sets(st.integers(1, 59), max_size=20), st.sampled_from([3, 100]))
def test_bare_datagrams_are_not_shuffled_by_losses(lost, batch):
    payloads = [each for n, each in enumerate(cut(coded("sliced"))[:60]) if n not in lost]
    kept, sent = packets_of(in_order(payloads, batch)), packets_of(b"".join(payloads))
    assert np.array_equal(*(each[read_pids(each) == VIDEO_PID] for each in (kept, sent)))


@pytest.mark.parametrize("pid", [0x100, 0x1FFF])
def test_filler_that_repeats_itself_is_no_duplicate(pid):
    heads = (b"\x47" + pid.to_bytes(2) + bytes([0x10 | n % 16]) for n in range(7 * 40))
    data = b"".join(head.ljust(188, b"\xff") for head in heads)
    assert in_order(cut(data), 7) == data
