"""What a headend hears of live receivers, kept in memory until it is written down."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rrvq_common.results.alarm import Feed
from rrvq_common.results.presence import CALL_EVERY_S, FRESH_S, Heard, HomeState, Uploaded
from rrvq_common.v1.results_pb2 import SecondResult, UploadRequest

_SLOW_COMMIT_S = 2
# Names are free without tokens, and nothing is taken while the database is down.
_MAX_HOMES = 200_000


class Attendance:
    """The calls of live receivers since the last `take`. `id` names this run of the headend."""

    def __init__(self, now_s: Callable[[], float] = time.time) -> None:
        self.id = uuid.uuid4().hex
        self._now_s = now_s
        self._homes: dict[str, Heard] = {}
        self._feeds: dict[Feed, Uploaded] = {}
        self._storing: dict[object, tuple[str, float]] = {}
        self._lock = threading.Lock()

    @contextmanager
    def storing(self, request: UploadRequest, channel: str) -> Iterator[None]:
        """Note an upload that the block stores. A home that waits for our database is not quiet."""
        if request.presence == UploadRequest.PRESENCE_UNSTATED:
            yield
            return
        call, stored = object(), False
        with self._lock:
            self._storing[call] = request.receiver, self._now_s()
        try:
            yield
            stored = True
        finally:
            with self._lock:
                del self._storing[call]
                if len(self._homes) < _MAX_HOMES:
                    self._note(request, channel, stored=stored)

    @contextmanager
    def taken(self) -> Iterator[tuple[float, dict[str, Heard], dict[Feed, Uploaded]]]:
        """The time, and all that was heard before it. If the block fails, that is kept."""
        with self._lock:
            now_s, homes, feeds = self._now_s(), dict(self._homes), dict(self._feeds)
            waiting = {
                name: Heard(now_s, self.id, HomeState.BEHIND)
                for name, since_s in self._storing.values()
                if now_s - since_s > _SLOW_COMMIT_S
            }
        yield now_s, homes | waiting, feeds
        with self._lock:
            self._homes = {key: it for key, it in self._homes.items() if it is not homes.get(key)}
            self._feeds = {key: it for key, it in self._feeds.items() if it is not feeds.get(key)}

    def _note(self, request: UploadRequest, channel: str, *, stored: bool) -> None:
        now_s = self._now_s()
        # An earlier run on a file may have left seconds of the future in the outbox.
        seconds = [each for each in request.seconds if each.start <= now_s + CALL_EVERY_S]
        last = max((each.start for each in seconds), default=None)
        # A receiver that is short of CPU sends old seconds too, but few at a time and on time.
        backlog = len(seconds) > 2 * CALL_EVERY_S and (last or 0) < now_s - FRESH_S
        state = HomeState.LIVE
        if request.presence == UploadRequest.PRESENCE_ENDED:
            state = HomeState.ENDED
        elif backlog or not stored:
            state = HomeState.BEHIND
        self._homes[request.receiver] = Heard(now_s, self.id, state)
        if stored and last is not None:
            new = Uploaded(last, max((each.start for each in seconds if _is_bad(each)), default=0))
            feed = request.receiver, channel
            self._feeds[feed] = new.merged(self._feeds.get(feed, new))


def _is_bad(second: SecondResult) -> bool:
    """Also if only its settling may make it so."""
    seen = second.unsettled
    return bool(
        second.damaged_frames
        or second.missing_frames
        or second.upstream_frames
        or second.cause == SecondResult.CAUSE_NO_SIGNAL
        or seen.damaged_frames
        or seen.missing_frames
        or seen.dark_frames
    )
