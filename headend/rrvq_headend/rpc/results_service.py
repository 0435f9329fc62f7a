"""Takes receivers' uploads into the headend's database."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping

from grpc import StatusCode

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.results import codec
from rrvq_common.storage.store import Store
from rrvq_common.v1.results_pb2 import UploadReply, UploadRequest
from rrvq_headend.channels.channel import Reference
from rrvq_headend.rpc.attendance import Attendance
from rrvq_headend.rpc.committer import Committer, weight
from rrvq_headend.rpc.gate import Call, Refusal
from rrvq_headend.rpc.limits import Limits


class ResultsService:
    """The gRPC service `Results`, which checks uploads and replies once they are stored.

    It accepts any channel's name, since results may be older than the headend's channel list.
    """

    def __init__(
        self,
        channels: Mapping[str, Reference],
        store: Store,
        committer: Committer,
        limits: Limits,
        attendance: Attendance,
    ) -> None:
        self._channels = channels
        self._store = store
        self._committer = committer
        self._limits = limits
        self._attendance = attendance

    async def upload(self, call: Call) -> None:
        account = call.account
        call.end_in(self._limits.upload_s)
        async with account.uploading:
            await asyncio.sleep(max(0, account.seconds.debt_s))
            request = await call.read(UploadRequest, wire.MAX_UPLOAD_BYTES) or UploadRequest()
            started_s = time.thread_time()
            try:
                self._check(request, call)
            except RrvqError as error:
                # A refused upload costs as much as the largest, so that refusals are rate-limited
                # too.
                account.seconds.spend(codec.MAX_BATCH_SECONDS)
                raise Refusal(StatusCode.INVALID_ARGUMENT, str(error)) from None
            finally:
                account.worked_since(started_s)
            with self._attendance.storing(request, call.channel):
                if request.seconds:
                    await self._keep(request, call)
        # An empty upload is answered too: that is how a receiver learns the headend's time.
        await call.write(UploadReply(time_ms=round(1000 * time.time())))

    async def _keep(self, request: UploadRequest, call: Call) -> None:
        call.account.seconds.spend(weight(request))
        max_channels = self._limits.channels_per_receiver if call.account.name else None
        # The receiver empties its outbox on the reply, so the reply must follow the commit.
        await self._committer.commit(request, call.channel, max_channels)
        if channel := self._channels.get(call.channel):
            for each in channel.renditions or (channel,):
                await each.thumbnails.keep(self._store, request.seconds)

    def _check(self, request: UploadRequest, call: Call) -> None:
        name = call.account.name
        if name is not None and request.receiver != name:
            raise Refusal(StatusCode.PERMISSION_DENIED, f"the token is for {name!r} alone")
        codec.check_name("receiver", request.receiver)
        codec.check_name("channel", call.channel)
        if len(request.seconds) > codec.MAX_BATCH_SECONDS:
            raise RrvqError(f"an upload holds at most {codec.MAX_BATCH_SECONDS} seconds")
        if sum(map(codec.map_blocks, request.seconds)) > codec.MAX_BATCH_BLOCKS:
            raise RrvqError(f"an upload's maps hold at most {codec.MAX_BATCH_BLOCKS} blocks")
        # Without tokens anyone may write anything, and trials use any date that they like.
        latest_s = time.time() + self._limits.future_s
        if name is not None and any(second.start > latest_s for second in request.seconds):
            raise RrvqError(f"a second may be at most {self._limits.future_s} s in the future")
