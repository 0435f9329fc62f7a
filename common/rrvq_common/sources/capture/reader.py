"""Video from one flow of a pcap or pcapng file."""

from __future__ import annotations

import logging
import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import groupby
from typing import BinaryIO

import numpy as np

from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.media.timeline import DARK_S
from rrvq_common.sources.capture.checksums import Checksums
from rrvq_common.sources.capture.dissection import CapturedPayloads
from rrvq_common.sources.capture.flows import CapturedFlow, CapturedTraffic, video_flows
from rrvq_common.sources.source_spec import Source
from rrvq_common.transport.datagrams import Datagrams

# As from a socket, so that the transport's figures fall into the right second.
# Each batch costs over a millisecond, whatever its size.
_BATCH_S = 0.12
_MOST_LISTED = 30
# A longer gap is taken for two captures that were joined, or for a clock that was set.
_LONGEST_OUTAGE_S = 3600
_ROW = np.dtype(
    [("start", int), ("end", int), ("time_s", float), ("whole", bool), ("is_fec", bool)], align=True
)
log = logging.getLogger(__name__)


def read_capture(
    file: BinaryIO, source: Source, *, motion: bool
) -> Generator[Picture | SignalLoss]:
    flow = choose_flow(video_flows(file, source.name), source)
    if not source.fec:
        flow.fec_routes = ()
    if flow.partial_datagrams:
        fault = f"{flow.partial_datagrams} datagrams are IP fragments or were not captured in full"
        if 2 * flow.partial_datagrams > flow.datagrams:
            raise RrvqError(f"{source.name} cannot be measured: {fault}")
        log.warning("%s: %s; the pictures that need them are not measured", source.name, fault)
    decoder = DatagramDecoder(motion=motion, program=source.program, rtp_video=flow.rtp_video)
    seen = False
    for event in _decode(decoder, flow_datagrams(file, flow)):
        seen |= isinstance(event, Picture)
        yield event
    if not seen:
        cause = decoder.diagnosis() or "it lacks a key frame with its headers"
        raise RrvqError(f"{source.name} has no picture in its flow of {flow}: {cause}")


def choose_flow(flows: list[CapturedFlow], source: Source) -> CapturedFlow:
    if len(flows) >= source.flow if source.flow else len(flows) == 1:
        return flows[(source.flow or 1) - 1]
    listed = [f"{number}: {flow}" for number, flow in enumerate(flows[:_MOST_LISTED], 1)]
    problem = f"no video flow {source.flow}" if source.flow else f"{len(flows)} video flows"
    raise RrvqError(
        f"{source.name} has {problem}; choose with --flow NUMBER, or #flow=NUMBER after its name. "
        + "; ".join(listed + ["and more"] * (len(flows) > _MOST_LISTED))
    )


def flow_datagrams(file: BinaryIO, flow: CapturedFlow) -> Iterator[Datagrams]:
    """A flow's datagrams in batches with their FEC, as sockets would give them.

    What the capture itself lacks is marked `overloaded`: it is not the network's loss.
    """
    checksums = {route: Checksums() for route in (flow.route, *flow.fec_routes)}
    lacking = False
    wanted = (each for each in CapturedTraffic(file) if each[0] in checksums)
    # The routes of one stretch of the file share its bytes.
    for data, stretch in groupby(wanted, key=lambda each: each[1].data):
        parts = []
        for route, payloads in stretch:
            kept = ~checksums[route].discarded(route, payloads)
            parts.append(_table(payloads, is_fec=route != flow.route)[kept])
        for rows in _batches(np.concatenate(parts)):
            lacking |= not rows["whole"].all()
            rows = rows[rows["whole"]]
            if len(rows):
                fec = _datagrams(data, rows[rows["is_fec"]]) if flow.fec_routes else None
                batch = _datagrams(data, rows[~rows["is_fec"]])
                yield replace(batch, overloaded=lacking, fec=fec)
                lacking = False


def _table(payloads: CapturedPayloads, *, is_fec: bool) -> np.ndarray:
    rows = np.zeros(len(payloads.starts), _ROW)
    rows["start"], rows["end"], rows["time_s"] = payloads.starts, payloads.ends, payloads.time_s
    rows["whole"], rows["is_fec"] = payloads.whole, is_fec
    return rows


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    """The rows of each batch. A partial datagram begins one, so that what follows is marked."""
    if rows["is_fec"].any():
        rows = rows[np.argsort(rows["start"])]
    cuts = (np.diff(rows["time_s"] // _BATCH_S) != 0) | ~rows["whole"][1:]
    return np.split(rows, np.flatnonzero(cuts) + 1)


def _datagrams(data: bytes, rows: np.ndarray) -> Datagrams:
    return Datagrams(np.frombuffer(data, np.uint8), rows["start"], rows["end"], rows["time_s"])


def _decode(
    decoder: DatagramDecoder, batches: Iterator[Datagrams]
) -> Iterator[Picture | SignalLoss]:
    last_s = math.inf
    for batch in batches:
        if not len(batch.starts):
            yield from decoder.push(batch)
            continue
        now_s = float(batch.arrival_s[0])
        if DARK_S <= now_s - last_s < _LONGEST_OUTAGE_S:
            yield from decoder.idle(now_s)
            yield SignalLoss(last_s, now_s, overloaded=batch.overloaded)
        last_s = float(batch.arrival_s[-1])
        yield from decoder.push(batch)
    # A capture ends in mid-picture, which must not count as damage.
    yield from (replace(picture, overloaded=True) for picture in decoder.flush())
