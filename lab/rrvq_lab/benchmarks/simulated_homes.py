"""Receivers that decode nothing, but call a headend as ours do."""

from __future__ import annotations

import asyncio
import random
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import count, pairwise

import grpc
import numpy as np

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.reference.syndrome_stream import JOINT_SHIFTS
from rrvq_common.results.codec import encode_second
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.reference_pb2_grpc import ReferenceStub
from rrvq_common.v1.results_pb2 import SecondResult, UploadRequest
from rrvq_common.v1.results_pb2_grpc import ResultsStub
from rrvq_lab.benchmarks.ingest import UPLOAD_S, sample_second
from rrvq_receiver.alignment.inquiry import BATCH_FRAMES
from rrvq_receiver.estimation.wyner_ziv.plan import COUNTS

CHANNEL = "load"
KINDS = ("Announce", "Syndromes", "Upload")
FETCHED_FRAMES, FETCHED_RANGES, RANGE_BYTES = 8, 13, 50
# Only one announcement in this many is timed: it is asked for late, and so need not wait.
TIMED_EVERY = 5
_LATE_S = 1.1
_SAMPLES = 600
_PARTS = [
    (n - 1) * len(JOINT_SHIFTS) + s for n in COUNTS.tolist() for s in range(len(JOINT_SHIFTS))
]


@dataclass
class Fleet:
    """What the simulated homes share: their headend, their samples and their counts.

    Results are dated `shift_s` ahead, and begin with `first_second`.
    """

    address: str
    certificate: bytes
    samples: dict[bool, list[SecondResult]]
    first_second: int
    shift_s: float
    replies_s: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    frames: Counter[str] = field(default_factory=Counter)
    acknowledged: Counter[str] = field(default_factory=Counter)
    stopping: bool = False


def sample_results(rows: int, columns: int) -> dict[bool, list[SecondResult]]:
    """Results to upload, by whether the home is damaged, with maps of this shape."""
    chance = np.random.default_rng(1)

    def sample(*, damaged: bool) -> SecondResult:
        second = sample_second(chance, 0, damaged=damaged)
        if worst := second.worst_map:
            second = replace(second, worst_map=replace(worst, mse=worst.mse[:rows, :columns]))
        return encode_second(second)

    return {
        damaged: [sample(damaged=damaged) for _ in range(_SAMPLES)] for damaged in (True, False)
    }


class SimulatedHome:
    """One receiver's calls, on a connection of its own."""

    def __init__(self, fleet: Fleet, name: str, token: str, *, damaged: bool) -> None:
        self._fleet = fleet
        self._name = name
        self._damaged = damaged
        self._metadata = (*wire.channel_metadata(CHANNEL), *wire.token_metadata(token))
        self._chance = random.Random(name)
        self._frame = 0

    async def run(self, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        credentials = grpc.ssl_channel_credentials(self._fleet.certificate)
        # Without a pool of its own, each would share the first one's connection.
        own = (("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0))
        options = (*wire.GRPC_OPTIONS, *own)
        try:
            async with grpc.aio.secure_channel(self._fleet.address, credentials, options) as line:
                await asyncio.gather(self._consult(line), self._upload(line))
        except grpc.aio.AioRpcError as error:
            raise RrvqError(f"a call of {self._name} failed: {error.details()}") from None

    async def _consult(self, connection: grpc.aio.Channel) -> None:
        call = ReferenceStub(connection).Consult(metadata=self._metadata)

        async def ask(kind: str, query: pb.Query) -> pb.Answer:
            asked_s = time.perf_counter()
            await call.write(query)
            answer = await call.read()
            self._fleet.replies_s[kind].append(time.perf_counter() - asked_s)
            return answer

        await ask("Describe", pb.Query(describe=pb.DescribeQuery()))
        joined = await ask("Locate", pb.Query(locate=pb.LocateQuery()))
        self._frame = measured = joined.locate.end
        for turn in count(self._chance.randrange(TIMED_EVERY)):
            if self._fleet.stopping:
                return
            query = pb.AnnounceQuery(first=self._frame, at_least=BATCH_FRAMES, at_most=BATCH_FRAMES)
            if turn % TIMED_EVERY:
                query.wait_ms = wire.MAX_WAIT_MS
            else:
                await asyncio.sleep(_LATE_S)
            answer = await ask("Wait" if query.wait_ms else "Announce", pb.Query(announce=query))
            self._frame += len(answer.announce.digests)
            self._fleet.frames[self._name] += len(answer.announce.digests)
            while self._damaged and measured + FETCHED_FRAMES <= self._frame:
                answer = await ask("Syndromes", pb.Query(ladder=self._ranges(measured)))
                if len(answer.ladder.data) != FETCHED_RANGES * RANGE_BYTES:
                    raise RrvqError(f"{self._name} did not get the syndromes that it asked for")
                measured += FETCHED_FRAMES

    def _ranges(self, first: int) -> pb.LadderQuery:
        """The start of each frame's syndrome stream, and more of some."""
        # Drawn evenly from all that a receiver may choose, so that homes share few cached streams.
        parts = self._chance.choices(_PARTS, k=FETCHED_FRAMES)
        rounds, indices = zip(
            *(divmod(n, FETCHED_FRAMES) for n in range(FETCHED_RANGES)), strict=True
        )
        return pb.LadderQuery(
            frames=[first, *(after - before for before, after in pairwise(indices))],
            parts=[parts[index] for index in indices],
            starts=[RANGE_BYTES * done for done in rounds],
            lengths=[RANGE_BYTES] * FETCHED_RANGES,
        )

    async def _upload(self, connection: grpc.aio.Channel) -> None:
        fleet, stub = self._fleet, ResultsStub(connection)
        while not fleet.stopping:
            request = UploadRequest(receiver=self._name)
            first = fleet.first_second + fleet.acknowledged[self._name]
            now = int(time.time() + fleet.shift_s)
            for start in range(first, now):
                request.seconds.append(self._chance.choice(fleet.samples[self._damaged]))
                request.seconds[-1].start = start
                if self._damaged:
                    frame = self._frame - BATCH_FRAMES * (now - start)
                    request.seconds[-1].worst_map.frame = max(0, frame)
            asked_s = time.perf_counter()
            await stub.Upload(request, metadata=self._metadata)
            fleet.replies_s["Upload"].append(time.perf_counter() - asked_s)
            fleet.acknowledged[self._name] += len(request.seconds)
            await asyncio.sleep(UPLOAD_S)
