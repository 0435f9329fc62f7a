"""The receiver's call to its headend. Once started it raises nothing: a failed answer is None."""

from __future__ import annotations

import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future

import grpc

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.reference_pb2_grpc import ReferenceStub
from rrvq_receiver.client import answers
from rrvq_receiver.client.budget import FRAMING_BYTES, Budget, Credit
from rrvq_receiver.client.connection import (
    RETRY_INTERVAL_S,
    is_out_of_date,
    mistake,
    printable,
    speaks_tls,
)
from rrvq_receiver.client.connection import connect as connect

ANSWER_TIMEOUT_S = 15
# Live input piles up meanwhile. The headend may itself hold a query for wire.MAX_WAIT_MS.
LIVE_ANSWER_TIMEOUT_S = 4
HURRIED_TIMEOUT_S = 3
# A headend that says that it is reading its file has this long for each next frame.
STALL_TIMEOUT_S = 60
# A TLS 1.3 record's header, content type and authentication tag.
_TLS_RECORD_BYTES = 22
_LOOK_EVERY_S = 0.1
log = logging.getLogger(__name__)

Pending = Future[pb.Answer | None]


class UnknownChannel(RrvqError):
    """The headend takes this receiver's calls, but has no such channel."""


class _Call:
    """One Consult call, on which answers come in the order of their queries."""

    def __init__(self, connection: grpc.Channel, channel: str) -> None:
        self.code: grpc.StatusCode | None = None
        self.details = "it ended the call"
        self._queries: queue.SimpleQueue[pb.Query | None] = queue.SimpleQueue()
        self._pending: deque[tuple[pb.Query, Pending]] = deque()
        self._lock = threading.Lock()
        self._open = True
        self._answers = ReferenceStub(connection).Consult(
            iter(self._queries.get, None), metadata=wire.channel_metadata(channel)
        )
        threading.Thread(target=self._read, name="answers", daemon=True).start()

    @property
    def cause(self) -> str:
        """Why the call ended."""
        if self.code != grpc.StatusCode.UNAVAILABLE:
            return printable(self.details)
        if is_out_of_date(self.details):
            return "its certificate is not valid at the date of this machine's clock"
        return mistake(self.code, self.details) or "it cannot be reached"

    def post(self, query: pb.Query) -> Pending:
        pending = Pending()
        with self._lock:
            if self._open:
                self._pending.append((query, pending))
                self._queries.put(query)
            else:
                pending.set_result(None)
        return pending

    def close(self) -> None:
        self._answers.cancel()

    def _read(self) -> None:
        try:
            for answer in self._answers:
                if not self._pending:
                    self.details = "it answered what was not asked"
                    break
                if fault := answers.fault(self._pending[0][0], answer):
                    self.details = fault
                    break
                self._pending.popleft()[1].set_result(answer)
        except grpc.RpcError as error:
            self.code, self.details = error.code(), error.details() or self.details
        with self._lock:
            self._open = False
        self._queries.put(None)
        self.close()
        while self._pending:
            self._pending.popleft()[1].set_result(None)


class Link:
    """A channel's call to the headend, which is made again whenever it breaks.

    `scheme` is None while the headend is out of reach. `epoch` counts the calls that worked.

    With the connection's `address` it can find out whether that fails for want of TLS. Once
    `hurried`, it waits less for an answer, and does not call a lost headend again. Unless
    `strict`, it takes a refusal at the start like a later one, and calls again.
    """

    def __init__(
        self,
        connection: grpc.Channel | None,
        channel: str,
        max_kbps: Credit | float | None = None,
        *,
        encrypted: bool = False,
        address: str | None = None,
        hurried: Callable[[], bool] = lambda: False,
        strict: bool = True,
    ) -> None:
        self.budget = Budget(max_kbps)
        self.scheme: Scheme | None = None
        self.recorded = self.without_grain = self.signatures = False
        self.renditions: tuple[str, ...] = ()
        self.epoch = 0
        self.timeout_s: float = ANSWER_TIMEOUT_S
        self._connection = connection
        self._channel = channel
        self.hurried = hurried
        self._call: _Call | None = None
        self._greeting: Pending | None = None
        self._tried_at = -float("inf")
        self._complaint = ""
        self._plain_address = None if encrypted else address
        self._framing_bytes = FRAMING_BYTES + (_TLS_RECORD_BYTES if encrypted else 0)
        self._stalled_at: int | None = None
        self._stalled_since = 0.0
        if connection is not None:
            self._dial(connection)
            self._greet(strict=strict)

    @property
    def has_headend(self) -> bool:
        """Whether there is one to call, in reach or not."""
        return self._connection is not None

    def poll(self) -> None:
        """Find the way back to a lost headend, without waiting for it."""
        if self.scheme or self._connection is None or self.hurried():
            return
        waited_s = time.monotonic() - self._tried_at
        if self._greeting is None:
            if waited_s >= RETRY_INTERVAL_S:
                self._dial(self._connection)
        elif self._greeting.done():
            self._greet(strict=False)
        elif waited_s >= ANSWER_TIMEOUT_S:
            self.drop("it does not answer")

    def post(self, query: pb.Query) -> Pending:
        if self._call is not None and self.scheme:
            self.budget.spend(query.ByteSize() + self._framing_bytes)
            return self._call.post(query)
        unanswered = Pending()
        unanswered.set_result(None)
        return unanswered

    def wait(self, pending: Pending) -> pb.Answer | None:
        answer = pending.result() if self._arrives(pending, self.timeout_s) else None
        if answer is not None:
            self.budget.spend(answer.ByteSize() + self._framing_bytes)
            return answer if pending is self._greeting else self._unless_stalled(answer)
        if self._call is not None and (self.scheme or pending is self._greeting):
            self.drop(self._call.cause if pending.done() else "it does not answer")
        return None

    def ask(self, query: pb.Query) -> pb.Answer | None:
        return self.wait(self.post(query))

    def drop(self, reason: str) -> None:
        # The call is tried again every few seconds, and one cause should be logged once.
        if reason != self._complaint:
            log.warning("measuring without a reference from the headend: %s", reason)
        self._complaint = reason
        self.close()

    def close(self) -> None:
        if self._call is not None:
            self._call.close()
        self.scheme = self._call = self._greeting = None

    def _arrives(self, pending: Pending, timeout_s: float) -> bool:
        waited_s = 0.0
        while not pending.done() and waited_s < timeout_s:
            futures.wait([pending], _LOOK_EVERY_S)
            waited_s += _LOOK_EVERY_S
            if self.hurried():
                timeout_s = min(timeout_s, HURRIED_TIMEOUT_S)
        return pending.done()

    def _unless_stalled(self, answer: pb.Answer) -> pb.Answer | None:
        frame = answers.stalled_at(answer)
        if frame is None or frame != self._stalled_at:
            self._stalled_at, self._stalled_since = frame, time.monotonic()
        elif time.monotonic() > self._stalled_since + STALL_TIMEOUT_S:
            self.drop("it has stopped reading its file")
            return None
        return answer

    def _wants_tls(self, call: _Call) -> bool:
        hung_up = call.code == grpc.StatusCode.UNAVAILABLE and "refused" not in call.details
        return hung_up and self._plain_address is not None and speaks_tls(self._plain_address)

    def _dial(self, connection: grpc.Channel) -> None:
        self._tried_at = time.monotonic()
        self._call = _Call(connection, self._channel)
        self._greeting = self._call.post(pb.Query(describe=pb.DescribeQuery()))

    def _greet(self, *, strict: bool) -> None:
        """Take the scheme from a new call's first answer.

        A refusal at the start is the user's mistake, and `strict` raises it. A later one may pass,
        so it is only logged.
        """
        assert self._call is not None and self._greeting is not None
        try:
            if not self._arrives(self._greeting, ANSWER_TIMEOUT_S):
                self.drop("it does not answer")
            elif cause := mistake(self._call.code, self._call.details):
                unknown = self._call.code == grpc.StatusCode.NOT_FOUND
                raise (UnknownChannel if unknown else RrvqError)(cause)
            elif strict and self._wants_tls(self._call):
                raise RrvqError("the headend uses TLS: give its certificate with --ca")
            elif answer := self.wait(self._greeting):
                try:
                    self.scheme = Scheme.from_message(answer.describe)
                except RrvqError as error:
                    self.drop(str(error))
                    return
                # A restarted headend numbers its frames anew, so nothing from an earlier call may
                # be used.
                self.epoch += 1
                self.recorded = answer.describe.recorded
                self.renditions = tuple(answer.describe.renditions)
                self.without_grain = answer.describe.without_grain
                self.signatures = answer.describe.signatures
                if self._complaint:
                    log.info("the headend is back")
                self._greeting, self._complaint = None, ""
        except RrvqError as error:
            if strict:
                self.close()
                raise
            self.drop(str(error))
