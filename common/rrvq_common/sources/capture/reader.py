"""Video from one flow of a pcap or pcapng file."""

from __future__ import annotations

import logging
import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.media.timeline import DARK_S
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
log = logging.getLogger(__name__)


def read_capture(
    file: BinaryIO, source: Source, *, motion: bool
) -> Generator[Picture | SignalLoss]:
    flow = choose_flow(video_flows(file, source.name), source)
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
    """A flow's datagrams in batches, as a socket would give them.

    What the capture itself lacks is marked `overloaded`: it is not the network's loss.
    """
    lacking = False
    for route, payloads in CapturedTraffic(file):
        if route == flow.route:
            for rows in _batches(payloads):
                whole = rows[payloads.whole[rows]]
                lacking |= len(whole) < len(rows)
                if len(whole):
                    first, last = payloads.starts[whole[0]], payloads.ends[whole[-1]]
                    data = np.frombuffer(payloads.data, np.uint8)[first:last]
                    starts, ends = payloads.starts[whole] - first, payloads.ends[whole] - first
                    yield Datagrams(data, starts, ends, payloads.time_s[whole], lacking)
                    lacking = False


def _batches(payloads: CapturedPayloads) -> list[np.ndarray]:
    """The rows of each batch. A partial datagram begins one, so that what follows is marked."""
    cuts = (np.diff(payloads.time_s // _BATCH_S) != 0) | ~payloads.whole[1:]
    return np.split(np.arange(len(payloads.starts)), np.flatnonzero(cuts) + 1)


def _decode(
    decoder: DatagramDecoder, batches: Iterator[Datagrams]
) -> Iterator[Picture | SignalLoss]:
    last_s = math.inf
    for batch in batches:
        now_s = float(batch.arrival_s[0])
        if DARK_S <= now_s - last_s < _LONGEST_OUTAGE_S:
            yield from decoder.idle(now_s)
            yield SignalLoss(last_s, now_s, overloaded=batch.overloaded)
        last_s = float(batch.arrival_s[-1])
        yield from decoder.push(batch)
    # A capture ends in mid-picture, which must not count as damage.
    yield from (replace(picture, overloaded=True) for picture in decoder.flush())
