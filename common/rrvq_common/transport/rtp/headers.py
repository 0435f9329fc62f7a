"""Reads RTP headers (RFC 3550) in bulk."""

from __future__ import annotations

import numpy as np

from rrvq_common.transport.datagrams import ROW, Datagrams, Payloads, gather, read_numbers

# RFC 3551's static payload type MP2T.
MPEG_TS_TYPE = 33
HEADER_BYTES = 12
# With the marker bit, these are RTCP's packet types (RFC 5761).
_RTCP_FIRST, _RTCP_LAST = 192, 223


def read_rtp(datagrams: Datagrams) -> Payloads:
    """The payloads of the valid RTP packets. RTCP and everything else is left out."""
    return payloads_of(read_packets(datagrams))


def read_packets(datagrams: Datagrams) -> Payloads:
    """The valid RTP packets, whole, since FEC protects more of them than the payload."""
    data, starts, ends = datagrams.data, datagrams.starts, datagrams.ends
    if not len(data):
        return Payloads()
    header = data.take(starts[:, None] + np.arange(HEADER_BYTES), mode="clip")
    flags, kind = header[:, 0].astype(np.int64), header[:, 1]
    first = starts + HEADER_BYTES + 4 * (flags & 0x0F)
    if (flags & 0x10).any():
        first += np.where(flags & 0x10, 4 + 4 * read_numbers(data, first + 2, 2), 0)
    # With padding, a packet's last byte counts the bytes to leave out.
    padding = np.where(flags & 0x20, read_numbers(data, ends - 1), 0)
    valid = (flags >> 6 == 2) & (first + padding <= ends)
    valid &= (kind < _RTCP_FIRST) | (kind > _RTCP_LAST)
    rows = np.zeros(len(starts), ROW)
    rows["size"], rows["arrival_s"] = ends - starts, datagrams.arrival_s
    rows["head"], rows["padding"] = first - starts, padding
    rows["sequence"] = header.view(">u2")[:, 1]
    rows["timestamp"], rows["ssrc"] = header.view(">u4")[:, 1:].T
    rows["payload_type"], rows["marker"] = kind & 0x7F, kind >= 0x80
    rows["overloaded"] = datagrams.overloaded
    return Payloads(gather(data, starts[valid], rows["size"][valid]), rows[valid])


def payload_rows(rows: np.ndarray) -> np.ndarray:
    """The rows of whole packets, made into those of their payloads."""
    rows = rows.copy()
    rows["size"] -= rows["head"] + rows["padding"]
    rows["head"] = rows["padding"] = 0
    return rows


def payloads_of(packets: Payloads) -> Payloads:
    """Whole packets without their headers, CSRCs, extensions and padding."""
    rows = payload_rows(packets.rows)
    return Payloads(gather(packets.data, packets.starts + packets.rows["head"], rows["size"]), rows)


def read_bare(datagrams: Datagrams) -> Payloads:
    """The datagrams that are not empty, whole."""
    sizes = datagrams.ends - datagrams.starts
    rows = np.zeros(len(sizes), ROW)
    rows["size"], rows["arrival_s"] = sizes, datagrams.arrival_s
    rows["overloaded"] = datagrams.overloaded
    valid = sizes > 0
    return Payloads(gather(datagrams.data, datagrams.starts[valid], sizes[valid]), rows[valid])
