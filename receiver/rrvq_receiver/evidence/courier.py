"""Uploads the folder's waiting files, part by part, in the room that results leave on the line."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import grpc
from grpc import StatusCode

from rrvq_common.clock import Clock
from rrvq_common.storage.evidence import PART_BYTES, Kind
from rrvq_common.v1.results_pb2 import EvidencePart
from rrvq_common.v1.results_pb2_grpc import EvidenceStub
from rrvq_common.wire import channel_metadata
from rrvq_receiver.client.connection import mistake, printable
from rrvq_receiver.evidence.folder import Folder, Note, Upload
from rrvq_receiver.upload.unsynced import true_shift_s

# Whatever else the receiver sends waits behind a part, so parts are sized to take about the first
# of these times. Where each call takes longer than that anyway, they may take up to the second.
PART_S = (0.2, 0.5)
CALL_TIMEOUT_S = 20.0
CLOSE_TIMEOUT_S = 60.0
LEAST_WAIT_S, MOST_WAIT_S = 1.0, 30.0
# A headend that takes no evidence may be upgraded.
RETRY_UNSUPPORTED_S = 600.0
_LOOK_EVERY_S = 0.1
_KINDS = {Kind.CLIP: EvidencePart.KIND_CLIP, Kind.PICTURE: EvidencePart.KIND_PICTURE}
_UNSUPPORTED = "the headend takes no evidence"
log = logging.getLogger(__name__)


class _Setback(Exception):
    """Nothing can be uploaded for now."""


class Pace:
    """The size of the next part, and the rest after one. No I/O."""

    def __init__(self, max_kbps: float) -> None:
        self._bytes_per_s = max_kbps * 1000 / 8
        self.part_bytes = PART_BYTES[0]
        self._latency_s = 0.0

    def rest_s(self, size: int, took_s: float) -> float:
        """As long as the part took, at least: so evidence never has more than half of a line."""
        least, most = PART_BYTES
        # What the smallest part takes is the round trip and the commit, whatever the size.
        self._latency_s = took_s if self.part_bytes == least else min(self._latency_s, took_s)
        allowed_s = min(max(self._latency_s, PART_S[0]), PART_S[1])
        fitting = size * allowed_s / max(took_s - self._latency_s, 1e-6)
        self.part_bytes = int(
            max(least, min(fitting, 2 * self.part_bytes, self._bytes_per_s, most))
        )
        return max(took_s, size / self._bytes_per_s - took_s)


class Courier:
    """The thread that uploads evidence. Pictures go first, and then the newest clips.

    A live run's `clock` gives the true time of what was kept before the headend had told it.
    """

    def __init__(
        self,
        folder: Folder,
        connection: grpc.Channel,
        receiver: str,
        kinds: frozenset[Kind],
        max_kbps: float,
        clock: Clock | None,
        hurried: Callable[[], bool],
    ) -> None:
        self._folder, self._stub = folder, EvidenceStub(connection)
        self._receiver, self._kinds, self._clock = receiver, kinds, clock
        self._pace, self._hurried = Pace(max_kbps), hurried
        self._offsets: dict[Note, int] = {}
        # Channels of which the headend has no results yet. They must not hold up the others.
        self._unknown: set[str] = set()
        self._problem = self._told = ""
        self._closing = threading.Event()
        self._deadline = math.inf
        self._thread = threading.Thread(target=self._run, name="evidence", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Upload what is left, unless that fails or takes long. The rest waits for the next run."""
        self._deadline = time.monotonic() + CLOSE_TIMEOUT_S
        self._closing.set()
        self._thread.join()
        if (left := len(self._waiting())) and not self._problem.startswith(_UNSUPPORTED):
            log.warning(
                "some evidence was not uploaded (%s); %d files wait in %s for the next run",
                *(self._problem or "time ran out", left, self._folder.path),
            )

    @property
    def _is_over(self) -> bool:
        return self._closing.is_set() and (self._hurried() or time.monotonic() > self._deadline)

    def _run(self) -> None:
        wait_s, is_last = 0.0, False
        while not is_last:
            is_last = self._closing.wait(wait_s)
            try:
                self._work_off()
                self._problem = "the headend has no results of it" if self._unknown else ""
                self._told = ""
            except _Setback as setback:
                self._problem = str(setback)
                self._tell()
            wait_s = min(max(2 * wait_s * bool(self._problem), LEAST_WAIT_S), MOST_WAIT_S)
            if self._problem.startswith(_UNSUPPORTED):
                wait_s = RETRY_UNSUPPORTED_S

    def _tell(self) -> None:
        lasting = self._problem.startswith(_UNSUPPORTED)
        if self._problem != self._told and (lasting or not self._closing.is_set()):
            form = "%s" if lasting else "cannot upload evidence for now (%s)"
            log.warning(form + "; it stays in %s", self._problem, self._folder.path)
            self._told = self._problem

    def _waiting(self) -> list[Note]:
        notes = self._folder.waiting()
        return [
            n for n in notes if n.item.receiver == self._receiver and n.item.kind in self._kinds
        ]

    def _work_off(self) -> None:
        self._unknown.clear()
        while not self._is_over:
            ready = {
                note: shift_s
                for note in self._waiting()
                if note.item.channel not in self._unknown
                and (shift_s := self._shift_s(note)) is not None
            }
            self._offsets = {note: at for note, at in self._offsets.items() if note in ready}
            if not ready:
                return
            note = max(ready, key=self._urgency)
            self._advance(note, ready[note])

    def _urgency(self, note: Note) -> tuple[bool, bool, int]:
        return note.item.kind is Kind.PICTURE, note in self._offsets, note.item.start

    def _shift_s(self, note: Note) -> int | None:
        """None while its true time is not known."""
        if note.clock is None:
            return 0
        clock = self._clock
        return true_shift_s(clock, *note.clock) if clock and clock.checked else None

    def _advance(self, note: Note, shift_s: int) -> None:
        """Send one part. The reply says where to go on, which may be where a run broke off."""
        item, offset = note.item, self._offsets.get(note, 0)
        if not (data := self._folder.read(note, offset, self._pace.part_bytes)):
            self._folder.mark(note, Upload.UNWANTED)
            return
        part = EvidencePart(
            receiver=item.receiver,
            kind=_KINDS[item.kind],
            start=item.start + shift_s,
            end=item.end + shift_s,
            size=item.size,
            sha256=bytes.fromhex(item.sha256),
            frame=item.frame,
            offset=offset,
            data=data,
        )
        began_s = time.monotonic()
        call = self._call(part, item.channel)
        rested_s = time.monotonic() + self._pace.rest_s(len(data), time.monotonic() - began_s)
        if call.code() is not StatusCode.OK:
            self._refused(note, call.code(), call.details() or "")
        elif (held := call.result().held) >= item.size:
            self._folder.mark(note, Upload.DONE)
        else:
            self._offsets[note] = held
            if held <= offset:
                raise _Setback("the headend did not keep a part")
        while (left_s := rested_s - time.monotonic()) > 0 and not self._is_over:
            time.sleep(min(left_s, _LOOK_EVERY_S))

    def _call(self, part: EvidencePart, channel: str) -> grpc.Future:
        # gRPC's own deadline is taken from the local clock, which may be set meanwhile.
        due_s = time.monotonic() + CALL_TIMEOUT_S
        call = self._stub.Store.future(part, metadata=channel_metadata(channel))
        while not call.done():
            if time.monotonic() > due_s or self._is_over:
                call.cancel()
                self._pace.part_bytes = PART_BYTES[0]
                raise _Setback("the headend did not answer in time")
            with suppress(grpc.FutureTimeoutError):
                call.exception(_LOOK_EVERY_S)
        return call

    def _refused(self, note: Note, code: StatusCode, details: str) -> None:
        if code is StatusCode.FAILED_PRECONDITION:
            self._unknown.add(note.item.channel)
        elif code in (StatusCode.INVALID_ARGUMENT, StatusCode.DATA_LOSS):
            log.warning("the headend refused %s: %s", note.item.file_name, printable(details))
            self._folder.mark(note, Upload.REFUSED)
        else:
            raise _Setback(describe(code, details))


def describe(code: StatusCode, details: str) -> str:
    """Why a call of `Evidence` failed."""
    if code is StatusCode.UNIMPLEMENTED:
        # Otherwise they are gRPC's own words for a method that it does not know.
        why = printable(details) if "--evidence" in details else "it is an older release"
        return f"{_UNSUPPORTED}: {why}"
    if cause := mistake(code, details):
        return cause
    if code in (StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED):
        return "the headend is out of reach"
    return f"the headend answered {code.name}: {printable(details)}"
