import io

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.transport.mpegts.demultiplexer import Demultiplexer
from support.structures import coded, packets_of, unit_rows, without


def demultiplex(data, step=1 << 20, demultiplexer=None):
    """The elementary stream, and its starts and gaps with offsets from its beginning."""
    demultiplexer = demultiplexer or Demultiplexer()
    pieces = (data[at : at + step] for at in range(0, len(data), step))
    chunks = [chunk for piece in pieces for chunk in demultiplexer.push(piece)]
    stream, starts, gaps = b"", [], []
    for chunk in chunks + demultiplexer.flush():
        starts += [(len(stream) + at, pts) for at, pts in chunk.starts]
        gaps += [(len(stream) + at, size) for at, size in chunk.gaps]
        stream += chunk.data
    return stream, starts, gaps


@pytest.mark.parametrize("step", [187, 1316, 1 << 20])
def test_bytes_and_time_stamps_are_ffmpegs(step):
    with av.open(io.BytesIO(coded("sliced"))) as container:
        expected = [(bytes(packet), packet.pts) for packet in container.demux() if packet.size]
    stream, starts, gaps = demultiplex(coded("sliced"), step)
    assert stream == b"".join(data for data, _ in expected)
    assert [pts for _, pts in starts] == [pts for _, pts in expected]
    assert gaps == []


def padded(packets, before, after):
    return np.pad(packets, ((0, 0), (before, after))).tobytes()


def with_nulls(packets):
    null = np.frombuffer(b"\x47\x1f\xff\x10".ljust(188, b"\xff"), np.uint8)
    return np.insert(packets, np.arange(5, len(packets), 5), null, axis=0).tobytes()


HARMLESS = {
    "192 bytes": lambda packets: padded(packets, 4, 0),
    "204 bytes": lambda packets: padded(packets, 0, 16),
    "null packets": with_nulls,
    "repeated packets": lambda packets: packets.repeat(2, axis=0).tobytes(),
    "tables come late": lambda packets: packets[3:].tobytes(),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_changes(change):
    changed = HARMLESS[change](packets_of(coded("sliced")))
    assert demultiplex(changed, 1000) == demultiplex(coded("sliced"))


def test_sync_is_regained_and_counted():
    data, demultiplexer = coded("sliced"), Demultiplexer()
    stray = data[: 188 * 50] + bytes(77) + data[188 * 50 :]
    assert demultiplex(stray, 1000, demultiplexer) == demultiplex(data)
    assert demultiplexer.sync_losses == 1


@pytest.mark.parametrize("count", [1, 7, 15])
@pytest.mark.parametrize("step", [188, 1 << 20])
def test_a_gap_has_its_position_and_size(count, step):
    data = coded("sliced")
    whole = demultiplex(data)[0]
    stream, _, [(at, size)] = demultiplex(without(data, unit_rows(data, 0)[9 : 9 + count]), step)
    assert size == 184 * count
    assert stream == whole[:at] + whole[at + size :]


def test_a_gap_after_a_whole_pes_packet_is_told_apart():
    data = coded("sliced")
    [after_end] = Demultiplexer().push(without(data, unit_rows(data, 1)[:2]))
    [inside] = Demultiplexer().push(without(data, unit_rows(data, 1)[2:4]))
    assert after_end.pes_ends == (after_end.gaps[0][0],)
    assert inside.gaps
    assert inside.pes_ends == ()


def test_a_table_with_a_wrong_checksum_is_ignored():
    packets = packets_of(coded("sliced")).copy()
    packets[2, 19] ^= 0x55  # the video's PID in the first PMT
    assert demultiplex(packets.tobytes()) == demultiplex(coded("sliced"))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 59), st.integers(0, 20), st.integers(0, 255))))
def test_broken_headers_give_offsets_inside_the_data(changes):
    packets = packets_of(coded("sliced"))[:60].copy()
    for row, column, value in changes:
        packets[row, column] = value
    stream, starts, gaps = demultiplex(packets.tobytes(), 1316)
    assert len(stream) <= 184 * len(packets)
    assert all(0 <= at <= len(stream) for at, _ in starts + gaps)
