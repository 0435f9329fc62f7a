"""A live source: a thread that reads it, a bounded queue, and the pictures that come of it."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from rrvq_common.clock import CLOCK
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.sources.video import Control, Video

# Over 30 s of a 20 Mbit/s stream: the decoder may be waiting for the headend.
CAPACITY_BYTES = 80 << 20
# Uncompressed pictures would fill that in a second. They get room for longer than a receiver lets
# its backlog grow before it sheds work, up to what 1080p30 needs for that.
UNCOMPRESSED_S, MOST_CAPACITY_BYTES = 8, 768 << 20
_OVERHEAD_BYTES = 1024


@dataclass(frozen=True, eq=False)
class Arrival:
    """Input that arrived from `since_s` to `until_s`. Without a payload: none did, up to then.

    A socket's reader says that itself: to the decoder, a reader that was kept from running would
    look like an outage. `overloaded` says that this machine dropped some input before this.
    """

    since_s: float
    until_s: float
    payload: Any = None
    size: int = 0
    overloaded: bool = False
    paced: bool = False


class Inbox:
    """`problem` is why the reader gets nothing, if it knows; `error` is why it has given up.

    While it is `relaxed`, the reader may gather for longer.
    """

    def __init__(self) -> None:
        self.problem: str | None = None
        self.relaxed = False
        self.error: BaseException | None = None
        self.closed = threading.Event()
        self._changed = threading.Condition()
        self._arrivals: deque[Arrival] = deque()
        self._bytes = 0
        self._capacity_bytes = CAPACITY_BYTES
        self._ended = False
        self._slept_s = _slept_s()

    @property
    def exhausted(self) -> bool:
        return self._ended and not self._arrivals

    def expect_uncompressed(self, bit_rate: int) -> None:
        wanted = min(bit_rate // 8 * UNCOMPRESSED_S, MOST_CAPACITY_BYTES)
        self._capacity_bytes = max(wanted, CAPACITY_BYTES)

    def put(self, arrival: Arrival) -> None:
        before_s, self._slept_s = self._slept_s, _slept_s()
        if self._slept_s - before_s > SILENT_AFTER_S:
            arrival = replace(arrival, overloaded=True)
        with self._changed:
            self._arrivals.append(arrival)
            self._bytes += arrival.size + _OVERHEAD_BYTES
            if self._bytes > self._capacity_bytes:
                # One long gap leaves clean video to measure; many short ones would not.
                while self._bytes > self._capacity_bytes // 2 and len(self._arrivals) > 1:
                    self._pop()
                self._arrivals[0] = replace(self._arrivals[0], overloaded=True)
            self._changed.notify()

    def get(self, timeout_s: float) -> Arrival | None:
        """A `paced` arrival is held until its time."""
        with self._changed:
            if not self._arrivals:
                self._changed.wait(timeout_s)
            if not self._arrivals:
                return None
            early_s = self._arrivals[0].since_s - CLOCK.now_s()
            if early_s <= 0 or not self._arrivals[0].paced:
                return self._pop()
        time.sleep(min(early_s, timeout_s))
        return self.get(0) if early_s <= timeout_s else None

    def end(self, error: BaseException | None = None) -> None:
        self.error, self._ended = error, True

    def _pop(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self._bytes -= arrival.size + _OVERHEAD_BYTES
        return arrival


SILENT_AFTER_S = 1.0
TICK_S = 0.1
_LOSS_EVERY_S = 0.25
# Tables and an intra picture take a moment to come round.
_EXPLAIN_AFTER_S = 3.0
_MOST_EXPLANATIONS = 4
_DRAIN_S = 1.0
log = logging.getLogger(__name__)


def _slept_s() -> float:
    """For how long the machine has been suspended, which makes it miss input without a trace."""
    return CLOCK.steady_s() - time.monotonic()


class LiveDecoder(Protocol):
    """What turns the payloads of one kind of live source into pictures."""

    @property
    def coded_pictures(self) -> int: ...
    @property
    def held_since_s(self) -> float: ...
    def push(self, payload: Any, /) -> Iterable[Picture]: ...
    def idle(self, now_s: float, /) -> Iterable[Picture]: ...
    def flush(self) -> Iterable[Picture]: ...
    def take_figures(self) -> Mapping[str, float]: ...
    def diagnosis(self) -> str | None: ...


def live_video(
    name: str,
    read: Callable[[Inbox], None],
    make_decoder: Callable[[], LiveDecoder],
    *,
    ticks: bool = False,
) -> Video:
    """`read` runs in a thread until the inbox is closed.

    With `ticks` it may block, so that it can neither report quiet itself nor be waited for.
    """
    inbox, control = Inbox(), Control()

    def run() -> None:
        try:
            read(inbox)
        except Exception as error:
            inbox.end(error)
        else:
            inbox.end()

    events = LiveEvents(name, inbox, make_decoder, CLOCK.now_s())
    reader = threading.Thread(target=run, name=f"reader of {name}", daemon=True)
    video = Video(events.run(control, ticks=ticks), live=True, control=control)
    reader.start()
    if not ticks:
        video.on_close(reader.join)
    video.on_close(inbox.closed.set)
    return video


class LiveEvents:
    """Turns a live source's arrivals, from `start_s` on, into pictures and losses of signal."""

    def __init__(
        self, name: str, inbox: Inbox, make_decoder: Callable[[], LiveDecoder], start_s: float
    ) -> None:
        self._name = name
        self._inbox = inbox
        self._make_decoder = make_decoder
        self._decoder = make_decoder()
        self._picture_s = self._loss_s = start_s
        self._input_s = self._coded_s = -math.inf
        self._patience_s = SILENT_AFTER_S
        self._overloaded = False
        self._refusal: str | None = None
        self._explained: set[str] = set()

    def run(self, control: Control, *, ticks: bool) -> Generator[Picture | SignalLoss]:
        stopped_s = math.inf
        while not self._inbox.exhausted and CLOCK.now_s() < stopped_s + _DRAIN_S:
            if control.stopped:
                stopped_s = min(stopped_s, CLOCK.now_s())
            now_s, self._inbox.relaxed = CLOCK.now_s(), control.relaxed
            arrival = self._inbox.get(TICK_S)
            if arrival is None and ticks:
                arrival = Arrival(now_s, now_s)
            if arrival is None:
                continue
            if arrival.since_s > stopped_s:
                break
            control.backlog_s = max(CLOCK.now_s() - arrival.until_s, 0)
            yield from self.take(arrival)
        # We may have stopped in mid-picture, which must not count as damage.
        if not control.stopped:
            yield from self._pictures(self._decoder.flush, self._input_s)
        if self._inbox.error:
            raise self._inbox.error

    def take(self, arrival: Arrival) -> Iterator[Picture | SignalLoss]:
        """The events up to and with this arrival."""
        if arrival.payload is None or arrival.since_s - self._input_s > SILENT_AFTER_S:
            yield from self._pictures(lambda: self._decoder.idle(arrival.since_s), self._input_s)
        self._overloaded |= arrival.overloaded
        # Input that waits for FEC has arrived, so its pictures are not absent.
        yield from self._signal_loss(min(arrival.since_s, self._decoder.held_since_s))
        if arrival.payload is not None:
            self._input_s, coded = arrival.until_s, self._decoder.coded_pictures
            yield from self._pictures(lambda: self._decoder.push(arrival.payload), self._input_s)
            if self._decoder.coded_pictures != coded:
                self._coded_s = self._input_s
            # Pictures that were held back come first, so the gap may lie after them.
            self._overloaded |= arrival.overloaded

    def _pictures(self, decode: Callable[[], Iterable[Picture]], now_s: float) -> Iterator[Picture]:
        try:
            for picture in decode():
                if self._explained:
                    log.info("%s: pictures are arriving", self._name)
                    self._explained.clear()
                self._picture_s, self._refusal = now_s, None
                self._patience_s = max(SILENT_AFTER_S, 2 * picture.duration / CLOCK_HZ)
                overloaded, self._overloaded = self._overloaded or picture.overloaded, False
                yield picture.changed(arrival_s=picture.arrival_s or now_s, overloaded=overloaded)
        except RrvqError as error:
            # What the sender sends next may be usable again.
            self._refusal, self._decoder = str(error), self._make_decoder()

    def _signal_loss(self, now_s: float) -> Iterator[SignalLoss]:
        silent_s = now_s - self._picture_s
        if silent_s < self._patience_s or now_s - self._loss_s < _LOSS_EVERY_S:
            return
        self._loss_s = now_s
        may_explain = silent_s >= _EXPLAIN_AFTER_S and len(self._explained) < _MOST_EXPLANATIONS
        if may_explain and (cause := self._cause(now_s)) not in self._explained:
            self._explained.add(cause)
            log.warning("%s: no picture: %s", self._name, cause)
        # A stream that we refuse is no outage of the network's.
        ours = self._overloaded or (self._refusal is not None and self._has_input(now_s))
        receiving = now_s - self._coded_s < SILENT_AFTER_S
        # An outage that lasts beyond our own drops is no longer ours.
        self._overloaded = False
        figures = self._decoder.take_figures()
        yield SignalLoss(self._picture_s, now_s, ours, figures, receiving=receiving)

    def _has_input(self, now_s: float) -> bool:
        return now_s - self._input_s < SILENT_AFTER_S

    def _cause(self, now_s: float) -> str:
        if self._overloaded:
            return "this machine could not keep up, and dropped input"
        if not self._has_input(now_s):
            return self._inbox.problem or "nothing arrives"
        return self._refusal or self._decoder.diagnosis() or "what arrives does not decode"
