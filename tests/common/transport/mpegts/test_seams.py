"""Counters that break where nothing is lost: flagged splices, and the seams between segments."""

from functools import reduce
from random import Random

import numpy as np
import pytest

from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.transport.figures import MEDIA_LOST, merged
from rrvq_common.transport.flow import Flow
from rrvq_common.transport.mpegts.demultiplexer import Demultiplexer
from rrvq_common.transport.mpegts.packets import read_pids
from rrvq_lab.impair.packetising import as_datagrams, cut
from support.muxing import encoded, transport, units_of
from support.structures import VIDEO_PID, coded, packets_of, pictures_of, unit_rows

SOUND_PID = 0x101


def spliced(jump, *, flag, flag_counts):
    """The video's counter jumps at a packet without payload, or just after it."""
    packets = packets_of(coded("sliced")).copy()
    row = unit_rows(coded("sliced"), 5)[2]
    counter = packets[row, 3] - 1 + jump * flag_counts
    later = (read_pids(packets) == VIDEO_PID) & (np.arange(len(packets)) >= row)
    packets[later, 3] = packets[later, 3] & 0xF0 | packets[later, 3] + jump & 15
    bare = [0x47, 1, 0, 0x20 | counter & 15, 183, 0x80 * flag, *[0xFF] * 182]
    return np.insert(packets, row, bare, axis=0).tobytes()


def batches(payloads, size):
    times_s = 1.9e9 + 0.002 * np.arange(len(payloads))
    for at in range(0, len(payloads), size):
        yield as_datagrams(payloads[at : at + size], times_s[at : at + size])


def in_order(payloads, batch):
    flow = Flow()
    parts = [*map(flow.push, batches(payloads, batch)), flow.flush()]
    return b"".join(part.data.tobytes() for part in parts)


@pytest.mark.parametrize("step", [188, 1 << 20])
@pytest.mark.parametrize("flag_counts", [False, True])
@pytest.mark.parametrize("flag", [False, True])
def test_a_flag_without_payload_excuses_one_break(flag, flag_counts, step):
    demultiplexer, data = Demultiplexer(), spliced(6, flag=flag, flag_counts=flag_counts)
    # A later loss must still show.
    data = data[: -188 * 40] + data[-188 * 39 :]
    chunks = [chunk for part in cut(data, step) for chunk in demultiplexer.push(part)]
    assert sum(len(chunk.gaps) for chunk in chunks) == 2 - flag
    assert demultiplexer.ledger.take()["ts_continuity_errors"] == 2 - flag


@pytest.mark.parametrize("jump", range(1, 16))
def test_a_flagged_jump_reorders_nothing(jump):
    data = spliced(jump, flag=True, flag_counts=jump % 2)
    for packets in (4, 7):
        assert in_order(cut(data, 188 * packets)[:150], 5) == data[: 150 * 188 * packets]


def segments(rng):
    """Tables, video and sound, whose counters all restart with each segment."""
    packets = []
    for _ in range(12):
        pids = [
            0,
            0x1000,
            *rng.choices((VIDEO_PID, SOUND_PID, 0x1FFF), (6, 2, 1), k=rng.randint(20, 150)),
        ]
        for at, pid in enumerate(pids):
            count = pids[:at].count(pid)
            head = b"\x47" + ((not count) << 14 | pid).to_bytes(2) + bytes([0x10 | count % 16])
            packets.append(head + (rng.randbytes(184) if at > 1 else bytes(184)))
    return b"".join(packets)


@pytest.mark.parametrize("packets", [2, 4, 7])
def test_restarting_counters_reorder_and_drop_nothing(packets):
    for seed in range(3):
        data = segments(Random(seed))
        assert in_order(cut(data, 188 * packets), (3, 50)[seed % 2]) == data, seed


@pytest.mark.parametrize("other", [SOUND_PID, VIDEO_PID])
def test_a_restart_is_not_taken_for_a_datagram_that_came_early(other):
    """The segment ends on 6, and the next one's 7 to 15 seem to belong before its 0 to 6."""
    counters = [range(7), range(7), range(7, 14), (14, 15), range(7), range(7, 14)]
    pids = [VIDEO_PID] * 4 + [other, VIDEO_PID]
    if other == SOUND_PID:
        counters[5] = range(7)
    rng = Random(1)
    payloads = [
        b"".join(b"\x47" + pid.to_bytes(2) + bytes([0x10 | n]) + rng.randbytes(184) for n in run)
        for pid, run in zip(pids, counters, strict=True)
    ]
    assert in_order(payloads, 10) == b"".join(payloads)


@pytest.mark.parametrize("codec", ["h264", "hevc", "mpeg2video"])
def test_restarting_counters_on_bare_udp_are_continuity_errors_but_no_loss(codec):
    units, decoder = units_of(encoded(codec, b_frames=0)), DatagramDecoder()
    payloads = cut(transport(codec, units, restart=True))
    pictures = [p for batch in batches(payloads, 4) for p in decoder.push(batch)]
    pictures += decoder.flush()
    sent = pictures_of(transport(codec, units))
    assert [p.luma.tobytes() for p in pictures] == [p.luma.tobytes() for p in sent]
    assert not any(picture.shows_loss for picture in pictures)
    figures = reduce(merged, (picture.transport for picture in pictures))
    assert figures["ts_continuity_errors"] > 0
    assert figures[MEDIA_LOST] == 0
