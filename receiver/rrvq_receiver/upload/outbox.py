"""Saves results in the receiver's own database, and uploads them from there."""

from __future__ import annotations

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import grpc

from rrvq_common.clock import Clock
from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import MAX_BATCH_BLOCKS, START_RANGE, check_name, map_blocks
from rrvq_common.results.presence import CALL_EVERY_S
from rrvq_common.results.second import Cause, Second
from rrvq_common.storage.store import Pending, Store, Upload
from rrvq_common.v1.results_pb2 import UploadRequest
from rrvq_common.v1.results_pb2_grpc import ResultsStub
from rrvq_common.wire import channel_metadata
from rrvq_receiver.client.connection import mistake, printable
from rrvq_receiver.upload.unsynced import Unsynced
from rrvq_receiver.upload.write_buffer import WriteBuffer

log = logging.getLogger(__name__)

INTERVAL_S = float(CALL_EVERY_S)
# The first seconds of a lost signal go up more often, since an alarm waits for them.
URGENT_INTERVAL_S, URGENT_DARK_S = 1.0, 8
CALL_TIMEOUT_S = 30.0
CLOSE_TIMEOUT_S = 10.0
# With the link's share, within the 10 s that container engines allow after SIGTERM.
HURRIED_TIMEOUT_S = 4.0
BATCH_SECONDS = 250
# A line of 64 kbit/s carries this well within the call's time.
BATCH_BYTES = 1 << 17
RETRY_REFUSED_S = 3600
# The outbox is read a batch's worth for each channel at a time, for up to so many channels.
_MOST_CHANNELS_READ = 30


class Outbox:
    """A receiver's results on their way to the headend, and the thread that uploads them.

    It uploads whatever the store holds for `receiver`, from earlier runs and other channels too.
    Without a connection it only saves. The store and the connection stay the caller's to close.
    With a `clock`, seconds come in its run time and are stored on the headend's. `hurried` tells
    whether the process has been asked to stop. Unless `threaded`, the caller has to call `upload`.
    Any thread may `add`. `channel` is the usual one, and `gather_s` is the write buffer's.
    """

    def __init__(
        self,
        store: Store,
        receiver: str,
        channel: str,
        connection: grpc.Channel | None,
        *,
        interval_s: float | None = None,
        clock: Clock | None = None,
        hurried: Callable[[], bool] = lambda: False,
        threaded: bool = True,
        gather_s: float = 0,
    ) -> None:
        check_name("receiver", receiver)
        check_name("channel", channel)
        self._store = store
        self._receiver = receiver
        self._channel = channel
        self._channels_read = 1
        self._interval_s = interval_s or INTERVAL_S
        self._closing = threading.Event()
        self._closed_at, self._close_s = float("inf"), CLOSE_TIMEOUT_S
        self._hurried = hurried
        self._refused_up_to_id = 0
        self._refused_at = 0.0
        # A full disk can keep acknowledged entries from being removed.
        self._acknowledged_up_to_id = 0
        self._clock = clock
        self._unsynced = Unsynced(store, receiver, clock) if clock and connection else None
        self._buffer = WriteBuffer(
            self._save, clock, follows_headend=bool(self._unsynced), gather_s=gather_s
        )
        # Keeps the clock from being set between choosing a second's time and saving it there.
        self._syncing = threading.Lock()
        self._problem: str | None = None
        self._presence = UploadRequest.PRESENCE_LIVE if clock else UploadRequest.PRESENCE_UNSTATED
        self._presence_told = UploadRequest.PRESENCE_UNSTATED
        self._failed = self._urgent = False
        self._dark_s: dict[str | None, int] = defaultdict(int)
        self._thread: threading.Thread | None = None
        if connection is not None:
            self._stub = ResultsStub(connection)
        if connection is not None and threaded:
            self._thread = threading.Thread(target=self._run, name="outbox", daemon=True)
            self._thread.start()

    def __enter__(self) -> Outbox:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._failed = failure is not None
        self.close()

    def add(self, seconds: Sequence[Second], channel: str | None = None) -> None:
        """Commit the seconds locally, or else keep them in memory. It never waits for the network.

        Only a live run goes on once seconds are lost: a file can be measured again.
        """
        with self._syncing:
            self._buffer.add(channel or self._channel, seconds)
            for second in seconds if self._clock else ():
                dark = second.cause is Cause.NO_SIGNAL and second.missing_frames
                self._dark_s[channel] = self._dark_s[channel] + 1 if dark else 0
                self._urgent |= 0 < self._dark_s[channel] <= URGENT_DARK_S
        if self._buffer.lost and not self._clock:
            self.close()

    def flush(self) -> None:
        """Commit what has gathered, without waiting for the next `add`."""
        with self._syncing:
            self._buffer.flush()

    def close(self, timeout_s: float = CLOSE_TIMEOUT_S) -> None:
        """Upload what is left, for at most `timeout_s`. The rest waits for the next run.

        It fails if any second of this run is neither saved nor uploaded.
        """
        if self._closing.is_set():
            return
        self._closed_at = time.monotonic()
        self._close_s = timeout_s
        # A receiver that fails takes no leave, so that its headend misses it.
        if self._clock and not self._failed:
            self._presence = UploadRequest.PRESENCE_ENDED
        self._closing.set()
        if self._thread:
            self._thread.join()
        self._buffer.flush()
        if self._thread and self._left_over():
            log.warning(
                "some results were not uploaded (%s); they stay in %s for the next run",
                self._problem or "time ran out",
                self._store.database.name,
            )
        if lost := self._buffer.at_risk + self._buffer.lost:
            raise RrvqError(f"{lost} seconds of results are lost: {self._buffer.last_problem}")

    @property
    def _deadline(self) -> float:
        most_s = HURRIED_TIMEOUT_S if self._hurried() else self._close_s
        return self._closed_at + min(self._close_s, most_s)

    def _save(self, seconds: Mapping[str, list[Second]], *, synced: bool, for_upload: bool) -> None:
        if self._unsynced and not synced:
            self._unsynced.add(seconds)
        else:
            uploads = [Upload(self._receiver, *each) for each in seconds.items()]
            self._store.save_many(uploads, for_upload=for_upload)

    def _left_over(self) -> bool:
        after_id = 0 if self._refused_up_to_id else self._acknowledged_up_to_id
        unsynced = self._unsynced and self._unsynced.waiting()
        return bool(self._store.pending(self._receiver, 1, after_id) or unsynced)

    def _run(self) -> None:
        if self._clock:
            self.upload()
        warned = False
        while self._wait():
            self.upload()
            if self._problem and not warned and not self._closing.is_set():
                log.warning("cannot upload results for now (%s); they are kept", self._problem)
            warned = self._problem is not None
        self.upload()

    def _wait(self) -> bool:
        """Until the next upload is due. False once the outbox is closing."""
        steps = max(1, round(self._interval_s / URGENT_INTERVAL_S))
        for _ in range(steps):
            if self._closing.wait(self._interval_s / steps):
                return False
            if self._urgent and not self._problem:
                break
        self._urgent = False
        return True

    def upload(self) -> None:
        """Send what waits, as far as the headend takes it."""
        if time.monotonic() > self._refused_at + RETRY_REFUSED_S:
            self._refused_up_to_id = 0
        self._presence_told = UploadRequest.PRESENCE_UNSTATED
        try:
            self._check_clock()
            if self._buffer.failing:
                self._work_off(self._buffer.pending, self._upload_buffered)
            else:
                self._acknowledged_up_to_id = 0
            self._sync()
            self._work_off(self._pending, self._upload)
            if self._thread and self._presence_told != self._presence:
                self._send([], self._channel, learn=False).result()
        except grpc.RpcError as error:
            self._problem = _describe(error)
        except (RrvqError, TimeoutError) as error:
            self._problem = str(error)

    def _work_off(
        self, pending: Callable[[int], list[Pending]], upload: Callable[[Sequence[Pending]], bool]
    ) -> None:
        while time.monotonic() < self._deadline:
            limit = BATCH_SECONDS * self._channels_read
            entries = pending(limit)
            channels = len({entry.channel for entry in entries})
            self._channels_read = min(max(channels, 1), _MOST_CHANNELS_READ)
            # Chasing seconds that came in meanwhile would make many small, costly calls.
            if not (entries and upload(entries)) or len(entries) < limit:
                return

    def _pending(self, limit: int) -> list[Pending]:
        after_id = max(self._refused_up_to_id, self._acknowledged_up_to_id)
        return self._store.pending(self._receiver, limit, after_id)

    def _check_clock(self) -> None:
        if self._clock and not self._clock.checked:
            # The first call also connects, and so tells the time less exactly than the next.
            self._send([], self._channel, learn=False).result()
            self._send([], self._channel).result()
            if not self._clock.checked:
                raise RrvqError("the headend does not tell its time")
            self._problem = None

    def _sync(self) -> None:
        while self._unsynced and time.monotonic() < self._deadline:
            if not self._unsynced.sync_some():
                self._unsynced = None

    def _upload_buffered(self, entries: Sequence[Pending]) -> bool:
        """Upload entries from memory, and return whether all were taken.

        A batch that is refused waits for the disk, and is then treated like any other.
        """
        taken = [self._offer(batch, self._buffer.acknowledge) for batch in _batches(entries)]
        if all(taken) and not self._refused_up_to_id:
            self._problem = None
        return all(taken)

    def _upload(self, entries: Sequence[Pending]) -> bool:
        """The marks move only after the last batch, as the channels' entries lie interleaved."""
        unremoved: list[Pending] = []

        def remove(batch: Sequence[Pending]) -> None:
            try:
                # If this fails the batch may be sent again in a later run, which changes nothing.
                self._store.acknowledge(batch)
            except RrvqError:
                unremoved.extend(batch)

        taken = [self._offer(batch, remove) for batch in _batches(entries)]
        if unremoved:
            self._acknowledged_up_to_id = entries[-1].id
        if not all(taken):
            # Sending it again at once would only hold up the rest.
            if not self._refused_up_to_id:
                self._refused_at = time.monotonic()
            self._refused_up_to_id = entries[-1].id
        elif not self._refused_up_to_id:
            self._problem = None
        return True

    def _offer(self, batch: Sequence[Pending], taken: Callable[[Sequence[Pending]], None]) -> bool:
        """False if the headend refuses this batch. Any other failure is raised."""
        if time.monotonic() > self._deadline:
            raise TimeoutError("time ran out")
        call = self._send(batch, batch[0].channel)
        if call.code() == grpc.StatusCode.INVALID_ARGUMENT:
            self._problem = _describe(call)
            return False
        call.result()
        taken(batch)
        return True

    def _send(self, batch: Sequence[Pending], channel: str, *, learn: bool = True) -> grpc.Future:
        """Make one upload call, and return it once it has ended."""
        request = UploadRequest(receiver=self._receiver, seconds=[entry.message for entry in batch])
        request.presence = self._presence
        sent_s = self._clock.steady_s() if self._clock else 0
        # gRPC's own deadline is taken from the local clock, which may be set meanwhile.
        due_s = time.monotonic() + CALL_TIMEOUT_S
        call = self._stub.Upload.future(request, metadata=channel_metadata(channel))
        done = threading.Event()
        call.add_done_callback(lambda _: done.set())
        # close() may set the deadline while the call is under way.
        while not done.wait(0.1):
            if time.monotonic() > min(due_s, self._deadline):
                call.cancel()
                raise TimeoutError("the headend did not answer in time")
        if call.code() == grpc.StatusCode.OK:
            self._presence_told = request.presence
        if learn and self._clock and call.code() == grpc.StatusCode.OK:
            received_s, headend_s = self._clock.steady_s(), call.result().time_ms / 1000
            if 0 < headend_s < START_RANGE[1] / 2:
                with self._syncing:
                    self._clock.learn(headend_s, sent_s, received_s)
        return call


def _batches(entries: Sequence[Pending]) -> Iterator[Sequence[Pending]]:
    """All the entries, in as few calls as may be. A call is about one channel."""
    by_channel: dict[str, list[Pending]] = defaultdict(list)
    for entry in entries:
        by_channel[entry.channel].append(entry)
    for waiting in by_channel.values():
        while batch := _first_batch(waiting[:BATCH_SECONDS]):
            yield batch
            del waiting[: len(batch)]


def _first_batch(entries: Sequence[Pending]) -> Sequence[Pending]:
    """The leading entries that are within the headend's limits for one call."""
    blocks = size = 0
    for index, entry in enumerate(entries):
        blocks += map_blocks(entry.message)
        size += entry.message.ByteSize()
        if index and (blocks > MAX_BATCH_BLOCKS or size > BATCH_BYTES):
            return entries[:index]
    return entries


def _describe(call: grpc.Call) -> str:
    details = call.details() or ""
    if cause := mistake(call.code(), details):
        return cause
    if call.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
        return "the headend is out of reach"
    return f"the headend answered {call.code().name}: {printable(details)}"
