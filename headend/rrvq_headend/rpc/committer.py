"""Commits the uploads of many receivers in one transaction, and so with one flush to disk."""

from __future__ import annotations

import asyncio
import logging
import queue
import threading
import time
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field

import sqlalchemy as sa
from grpc import StatusCode

from rrvq_common.errors import RrvqError
from rrvq_common.results import codec
from rrvq_common.results.second import Second
from rrvq_common.storage.schema import feeds
from rrvq_common.storage.store import Store, Upload
from rrvq_common.v1.results_pb2 import UploadRequest
from rrvq_headend.rpc.gate import Refusal

GROUP_WEIGHT = 2000
# A transaction costs as much as dozens of uploads, so in a crowd they gather for this long.
GATHER_S = 0.2
MAX_WAITING_BYTES = 64 << 20
_BLOCKS_PER_WEIGHT = codec.MAX_BATCH_BLOCKS / codec.MAX_BATCH_SECONDS
# What a parsed second takes in memory beyond its bytes on the wire.
_SECOND_BYTES = 200
_MAX_KNOWN_FEEDS = 100_000
log = logging.getLogger(__name__)


def weight(request: UploadRequest) -> float:
    """The work of storing an upload, in units of one second without a map."""
    return len(request.seconds) + sum(map(codec.map_blocks, request.seconds)) / _BLOCKS_PER_WEIGHT


@dataclass
class _Job:
    request: UploadRequest
    channel: str
    max_channels: int | None
    done: Future[None] = field(default_factory=Future)
    seconds: list[Second] = field(default_factory=list)

    @property
    def feed(self) -> tuple[str, str]:
        return self.request.receiver, self.channel


class Committer:
    """The thread that stores uploads, in groups that share a transaction.

    Maps stay compressed until their group's turn. A stalled database holds up only this thread.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._queue: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._waiting: dict[Future[None], int] = {}
        self._known_feeds: set[tuple[str, str]] = set()
        self._failing = False
        threading.Thread(target=self._run, name="committer", daemon=True).start()

    async def commit(self, request: UploadRequest, channel: str, max_channels: int | None) -> None:
        """Return after the commit, or raise a `Refusal`."""
        size = request.ByteSize() + _SECOND_BYTES * (len(request.seconds) + 10)
        if size + sum(self._waiting.copy().values()) > MAX_WAITING_BYTES:
            raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "its database is behind")
        upload = _Job(request, channel, max_channels)
        # An upload whose call has ended still takes memory, until the thread gets to it.
        self._waiting[upload.done] = size
        self._queue.put(upload)
        await asyncio.wrap_future(upload.done)

    def close(self) -> None:
        self._queue.put(None)

    def _run(self) -> None:
        group: list[_Job] = []
        load = 0.0
        while upload := self._queue.get():
            del self._waiting[upload.done]
            if upload.done.set_running_or_notify_cancel() and self._decode(upload):
                group.append(upload)
                load += weight(upload.request)
            if group and (load >= GROUP_WEIGHT or self._queue.empty()):
                if admitted := self._admit(group):
                    self._save(admitted)
                crowded = len(group) > 1 or not self._queue.empty()
                if crowded and load < GROUP_WEIGHT:
                    time.sleep(GATHER_S)
                group, load = [], 0

    def _decode(self, upload: _Job) -> bool:
        try:
            upload.seconds = [codec.decode_second(sent) for sent in upload.request.seconds]
        except RrvqError as error:
            self._fail(upload, Refusal(StatusCode.INVALID_ARGUMENT, str(error)))
        except Exception as error:
            self._fail(upload, error)
        return not upload.done.done()

    def _admit(self, group: list[_Job]) -> list[_Job]:
        """The uploads that give no receiver too many channels. The others are refused."""
        if len(self._known_feeds) >= _MAX_KNOWN_FEEDS:
            self._known_feeds.clear()
        new = [each for each in group if each.max_channels and each.feed not in self._known_feeds]
        try:
            stored = self._feeds_of({each.request.receiver for each in new}) if new else set()
        except Exception as error:
            for upload in new:
                self._fail(upload, error)
        else:
            channels = Counter(receiver for receiver, _ in stored)
            for upload in new:
                if upload.feed in stored:
                    self._known_feeds.add(upload.feed)
                elif upload.max_channels and channels[upload.feed[0]] >= upload.max_channels:
                    reason = f"a receiver may have results for {upload.max_channels} channels"
                    self._fail(upload, Refusal(StatusCode.INVALID_ARGUMENT, reason))
        return [upload for upload in group if not upload.done.done()]

    def _feeds_of(self, receivers: set[str]) -> set[tuple[str, str]]:
        query = sa.select(feeds.c.receiver, feeds.c.channel).where(feeds.c.receiver.in_(receivers))
        with self._store.database.reading() as connection:
            return {(receiver, channel) for receiver, channel in connection.execute(query)}

    def _save(self, group: list[_Job]) -> None:
        try:
            self._store.save_many([Upload(*upload.feed, upload.seconds) for upload in group])
        except Exception as error:
            if len(group) == 1 or self._failing:
                for upload in group:
                    self._fail(upload, error)
            else:
                # The fault may be one upload's, and must not become the others'.
                for upload in group:
                    self._save([upload])
        else:
            if self._failing:
                log.info("uploads are stored again")
            self._failing = False
            for upload in group:
                upload.done.set_result(None)

    def _fail(self, upload: _Job, error: Exception) -> None:
        if not isinstance(error, Refusal):
            if not self._failing:
                log.error("an upload from %s was not stored: %s", upload.request.receiver, error)
            self._failing = True
            # The database's name and troubles are not for a receiver to know.
            error = Refusal(StatusCode.ABORTED, "its database cannot be written")
        upload.done.set_exception(error)
