"""Lets calls in, holds them to the limits, and ends those that idle or lose their token."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import grpc
from google.protobuf.message import DecodeError, Message
from grpc import StatusCode

from rrvq_common import wire
from rrvq_common.storage.tokens import Role, digest_of
from rrvq_headend.auth.roster import Roster
from rrvq_headend.rpc.limits import Account, Limits

_LOG_EVERY_S = 10
_SWEEP_EVERY_S = 10
# Reading so little costs less than waiting for a turn would.
_SMALL_BYTES = 1024
# An allowance for what gRPC and a call's tasks hold besides its answer.
_CALL_BYTES = 64 << 10
Request = TypeVar("Request", bound=Message)
log = logging.getLogger(__name__)


class Refusal(Exception):
    """Ends a call with a status. The reason is for the receiver's user to read."""

    def __init__(self, code: StatusCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class Call:
    """An admitted call. Messages are read one at a time, so flow control holds the rest back."""

    def __init__(
        self,
        context: grpc.aio.ServicerContext,
        account: Account,
        digest: str,
        on_stuck: Callable[[Call], None],
    ) -> None:
        self.account = account
        self.digest = digest
        self.channel = wire.channel_of(context.invocation_metadata())
        self.revoked = False
        # The size of the answer that is being written, if one is.
        self.unread_bytes: int | None = None
        self._on_stuck = on_stuck
        self._context = context
        self._loop = asyncio.get_running_loop()
        self._timeout = asyncio.timeout(None)
        self._alarm: asyncio.TimerHandle | None = None
        self._due_s = 0.0
        self._overdue = False

    @asynccontextmanager
    async def timed(self, delay_s: float) -> AsyncIterator[None]:
        """Raises TimeoutError when the time that `end_in` last gave has passed."""
        try:
            async with self._timeout:
                self.end_in(delay_s)
                yield
        finally:
            if self._alarm:
                self._alarm.cancel()

    def end_in(self, delay_s: float) -> None:
        """Every query puts the end off, so the alarm is only set anew when it rings too early."""
        if not self.revoked and not self._overdue:
            self._due_s = self._loop.time() + delay_s
            if self._alarm is None or self._due_s < self._alarm.when():
                self._set_alarm()

    async def read(self, kind: type[Request], max_bytes: int) -> Request | None:
        """None once the receiver has no more to say."""
        data = await self._context.read()
        if data is grpc.aio.EOF:
            return None
        if len(data) <= _SMALL_BYTES and self.account.debt_s <= 0:
            return self._parse(kind, data, max_bytes)
        async with self.account.turn():
            return self._parse(kind, data, max_bytes)

    async def write(self, message: Message) -> None:
        data = message.SerializeToString()
        self.account.bytes.spend(len(data))
        if not self._overdue:
            # gRPC cannot take a write back, nor send a status while one is under way. So a call
            # whose answers are not read cannot end, and the gate sets it aside.
            self.unread_bytes = len(data)
            # It fails only if the receiver has gone, and then gRPC cancels the call's task.
            with suppress(grpc.aio.BaseError):
                await self._context.write(data)
            self.unread_bytes = None
        if self._overdue:
            raise TimeoutError

    async def refuse(self, refusal: Refusal) -> None:
        with suppress(grpc.aio.InternalError):
            await self._context.abort(refusal.code, str(refusal))

    def _parse(self, kind: type[Request], data: bytes, max_bytes: int) -> Request:
        self.account.requests.spend(1)
        self.account.bytes.spend(len(data))
        if len(data) > max_bytes:
            reason = f"a message has at most {max_bytes} bytes"
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, reason)
        try:
            return kind.FromString(data)
        except DecodeError:
            raise Refusal(StatusCode.INVALID_ARGUMENT, "the message is malformed") from None

    def _set_alarm(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        self._alarm = self._loop.call_at(self._due_s, self._ring)

    def _ring(self) -> None:
        if self._loop.time() < self._due_s:
            self._set_alarm()
            return
        self._overdue = True
        if self.unread_bytes is None:
            self._timeout.reschedule(self._due_s)
        else:
            self._on_stuck(self)


class Gate:
    """Without a roster nobody has a name, and so each call has an account of its own."""

    def __init__(self, limits: Limits, roster: Roster | None) -> None:
        self._limits = limits
        self._roster = roster
        self._accounts: dict[str, Account] = {}
        self._running: set[Call] = set()
        self._logged_at = self._swept_at = -float("inf")
        self._placed: set[Call] = set()
        # Calls that are overdue but cannot end, with the bytes that each holds.
        self._waiting: dict[Call, int] = {}
        self._aside: dict[Call, int] = {}
        self._aside_bytes = 0

    @property
    def open_calls(self) -> int:
        return len(self._placed)

    def guard(self, serve: Callable[[Call], Awaitable[None]]) -> grpc.RpcMethodHandler:
        """Every method is served as a stream, or gRPC would read a stranger's message first."""

        async def handle(_requests: object, context: grpc.aio.ServicerContext) -> None:
            try:
                call = await self._admit(context)
            except Refusal as refusal:
                self._log(context, refusal)
                await context.abort(refusal.code, str(refusal))
            self._placed.add(call)
            call.account.calls += 1
            try:
                async with self._timed(call):
                    await serve(call)
            except Refusal as refusal:
                await call.refuse(refusal)
            finally:
                self._free_place(call)
                self._waiting.pop(call, None)
                self._aside_bytes -= self._aside.pop(call, 0)
                self._set_aside()

        return grpc.stream_stream_rpc_method_handler(handle)

    def end_revoked_calls(self) -> None:
        for call in self._running:
            if self._roster and call.digest not in self._roster.holders:
                call.end_in(0)
                call.revoked = True

    def _free_place(self, call: Call) -> None:
        if call in self._placed:
            self._placed.remove(call)
            call.account.calls -= 1

    def _on_stuck(self, call: Call) -> None:
        self._waiting[call] = (call.unread_bytes or 0) + _CALL_BYTES
        self._set_aside()

    def _set_aside(self) -> None:
        """Free the places of stuck calls while there is room, so that memory stays bounded."""
        while self._waiting:
            call, size = next(iter(self._waiting.items()))
            if self._aside_bytes + size > self._limits.unread_bytes:
                return
            self._aside[call] = self._waiting.pop(call)
            self._aside_bytes += size
            self._free_place(call)

    @asynccontextmanager
    async def _timed(self, call: Call) -> AsyncIterator[None]:
        self._running.add(call)
        try:
            async with call.timed(self._limits.idle_s):
                yield
        except TimeoutError:
            if call.revoked:
                raise Refusal(StatusCode.UNAUTHENTICATED, "the token was revoked") from None
            raise Refusal(StatusCode.DEADLINE_EXCEEDED, "the call was idle for too long") from None
        finally:
            self._running.remove(call)

    async def _admit(self, context: grpc.aio.ServicerContext) -> Call:
        account, digest = None, ""
        if self._roster:
            token = wire.token_of(context.invocation_metadata())
            if not token:
                reason = "the headend needs a token: give --token-file or set RRVQ_TOKEN"
                raise Refusal(StatusCode.UNAUTHENTICATED, reason)
            digest = digest_of(token)
            account = self._account(await _receiver_name(self._roster, digest))
        if account and account.calls >= self._limits.calls_per_receiver:
            reason = f"a receiver may have {self._limits.calls_per_receiver} calls at once"
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, reason)
        if self.open_calls >= self._limits.calls:
            reason = f"the headend is full, with {self._limits.calls} calls"
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, reason)
        return Call(context, account or Account(self._limits), digest, self._on_stuck)

    def _account(self, name: str) -> Account:
        """An account outlives its calls until it is paid up, so calling anew gains nothing."""
        if time.monotonic() > self._swept_at + _SWEEP_EVERY_S:
            self._swept_at = time.monotonic()
            self._accounts = {key: kept for key, kept in self._accounts.items() if not kept.unused}
        if name not in self._accounts:
            self._accounts[name] = Account(self._limits, name)
        return self._accounts[name]

    def _log(self, context: grpc.aio.ServicerContext, refusal: Refusal) -> None:
        if time.monotonic() > self._logged_at + _LOG_EVERY_S:
            self._logged_at = time.monotonic()
            log.warning("refused a call from %s: %s", context.peer(), refusal)


async def _receiver_name(roster: Roster, digest: str) -> str:
    try:
        holder = await roster.find(digest)
    except TimeoutError:
        raise Refusal(StatusCode.ABORTED, "the headend cannot check new tokens for now") from None
    if holder is None:
        raise Refusal(StatusCode.UNAUTHENTICATED, "the token is unknown to the headend, or revoked")
    if holder.role is not Role.RECEIVER:
        raise Refusal(StatusCode.PERMISSION_DENIED, "the token is a viewer's, not a receiver's")
    return holder.name
