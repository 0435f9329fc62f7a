"""Flows with SMPTE 2022-1 FEC, as lists of (ports above the video's, datagram)."""

import struct
from dataclasses import replace

from rrvq_common.transport.datagrams import Datagrams
from rrvq_lab.impair.fec import FecEncoder, parse_matrix

START_S = 1_900_000_000


def protected(packets, matrix="5x5"):
    encoder = FecEncoder(parse_matrix(matrix))
    return [each for packet in packets for each in ((0, packet), *encoder.push(packet))]


def losing(sent, lost):
    """Without the video's packets at these places among them."""
    places = [at for at, (port, _) in enumerate(sent) if not port]
    gone = {places[n] for n in lost}
    return [each for at, each in enumerate(sent) if at not in gone]


def batches(sent, step_s=0.004, size=16, start_s=START_S):
    """As a live source gives them, with one datagram every `step_s`."""
    for first in range(0, len(sent), size):
        part = list(enumerate(sent[first : first + size], first))
        video, fec = (
            Datagrams.of(
                [data for _, (port, data) in part if bool(port) == is_fec],
                [start_s + step_s * n for n, (port, _) in part if bool(port) == is_fec],
            )
            for is_fec in (False, True)
        )
        yield replace(video, fec=fec if len(fec.starts) else None)


def dressed(packet, csrcs=0, words=None, padding=0):
    """An RTP packet with CSRCs, an extension of so many words, and padding."""
    flags = 0x80 | 0x20 * (padding > 0) | 0x10 * (words is not None) | csrcs
    extension = b"" if words is None else struct.pack(">HH", 0xBEDE, words) + b"word" * words
    tail = bytes([padding]).rjust(padding, b"\0") if padding else b""
    return bytes([flags]) + packet[1:12] + b"csrc" * csrcs + extension + packet[12:] + tail
