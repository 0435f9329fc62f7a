"""Takes the clips and pictures of homes' incidents into the headend's database."""

from __future__ import annotations

import asyncio
import logging
import time

from grpc import StatusCode

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.results import codec
from rrvq_common.storage import evidence
from rrvq_common.storage.evidence import Item, Kind
from rrvq_common.storage.store import Store
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, SYNC_BYTE
from rrvq_common.v1.results_pb2 import EvidencePart, EvidenceReply
from rrvq_headend.rpc.gate import Call, Refusal
from rrvq_headend.rpc.limits import Limits

# When a channel fails, all its homes send at once. Those beyond this many try again later.
MOST_WAITING = 32
_KINDS = {EvidencePart.KIND_CLIP: Kind.CLIP, EvidencePart.KIND_PICTURE: Kind.PICTURE}
_JPEG_START = b"\xff\xd8\xff"
_SHA256_BYTES = 32
log = logging.getLogger(__name__)


class EvidenceService:
    """The gRPC service `Evidence`.

    It stores one part at a time, so that results wait for the database behind one part at most.
    """

    def __init__(self, store: Store, limits: Limits) -> None:
        self._store = store
        self._limits = limits
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._failing = False

    async def store(self, call: Call) -> None:
        if not self._limits.evidence_bytes:
            raise Refusal(StatusCode.UNIMPLEMENTED, "it runs with --evidence-mb 0")
        call.end_in(self._limits.upload_s)
        # One part for each home, so that no home can take all the places.
        async with call.account.sending_evidence:
            part = await call.read(EvidencePart, wire.MAX_UPLOAD_BYTES) or EvidencePart()
            name = call.account.name
            if name is not None and part.receiver != name:
                raise Refusal(StatusCode.PERMISSION_DENIED, f"the token is for {name!r} alone")
            try:
                item = self._checked(part, call)
            except RrvqError as error:
                raise Refusal(StatusCode.INVALID_ARGUMENT, str(error)) from None
            held = await self._in_turn(item, part)
        await call.write(EvidenceReply(held=held))

    def _checked(self, part: EvidencePart, call: Call) -> Item:
        codec.check_name("receiver", part.receiver)
        codec.check_name("channel", call.channel)
        if (kind := _KINDS.get(part.kind)) is None:
            raise RrvqError("evidence is a clip or a picture")
        most = min(evidence.MAX_BYTES[kind], self._limits.evidence_bytes)
        if not 0 < part.size <= most:
            raise RrvqError(f"a {kind} has at most {most} bytes here")
        latest_s = time.time() + self._limits.future_s if call.account.name else evidence.LATEST_S
        if not (0 <= part.start <= latest_s and 0 < part.end - part.start <= evidence.LONGEST_S):
            raise RrvqError(f"the time of this {kind} is out of range")
        if len(part.sha256) != _SHA256_BYTES or part.frame >> 63:
            raise RrvqError(f"the checksum or the frame of this {kind} is malformed")
        _check_data(part, kind)
        frame = part.frame if part.HasField("frame") else None
        span = part.start, part.end
        return Item(part.receiver, call.channel, kind, *span, part.size, part.sha256.hex(), frame)

    async def _in_turn(self, item: Item, part: EvidencePart) -> int:
        if self._waiting >= MOST_WAITING:
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "it is busy with other homes' evidence")
        self._waiting += 1
        # A thread cannot be cancelled, so its turn must last even if its call ends.
        task = asyncio.ensure_future(self._add(item, part))
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(task)

    async def _add(self, item: Item, part: EvidencePart) -> int:
        arguments = self._store, item, part.offset, part.data, self._limits.evidence_bytes
        try:
            async with self._turn:
                held = await asyncio.to_thread(evidence.add_part, *arguments)
        except evidence.NoResults as error:
            raise Refusal(StatusCode.FAILED_PRECONDITION, str(error)) from None
        except evidence.Corrupt as error:
            raise Refusal(StatusCode.DATA_LOSS, str(error)) from None
        except RrvqError as error:
            if not self._failing:
                log.warning("evidence from %s was not stored: %s", item.receiver, error)
            self._failing = True
            raise Refusal(StatusCode.ABORTED, "its database cannot be written") from None
        finally:
            self._waiting -= 1
        self._failing = False
        return held


def _check_data(part: EvidencePart, kind: Kind) -> None:
    """The page hands these bytes to browsers, so they must be what they are said to be."""
    data, left = part.data, part.size - part.offset
    least, most = evidence.PART_BYTES
    if not (data and min(least, left) <= len(data) <= min(most, left)):
        raise RrvqError(f"a part has {least} to {most} bytes, and ends within its {kind}")
    if kind is Kind.PICTURE and not (part.offset or data.startswith(_JPEG_START)):
        raise RrvqError("a picture must be a JPEG")
    firsts = set(data[-part.offset % PACKET_BYTES :: PACKET_BYTES])
    if kind is Kind.CLIP and (part.size % PACKET_BYTES or firsts - {SYNC_BYTE}):
        raise RrvqError("a clip must be whole packets of MPEG-TS")
