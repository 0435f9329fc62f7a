"""HLS or DASH as a receiver's source: played on the clock, or read at once if it is finished."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Generator, Iterator

from rrvq_common.clock import CLOCK
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Rendition
from rrvq_common.sources.adaptive.presentation import Presentation
from rrvq_common.sources.adaptive.presented import RETRY_S, Presented
from rrvq_common.sources.adaptive.single import WholeRendition, read_finite
from rrvq_common.sources.video import Video
from rrvq_receiver.playing.buffer import Buffer, Cue
from rrvq_receiver.playing.choice import Chooser
from rrvq_receiver.playing.fetching import fetching
from rrvq_receiver.playing.player import BUFFER_S, Player
from rrvq_receiver.playing.showing import Showing, Shown, Stall, time_of

_NAP_S, _DRAIN_S = 0.1, 1.0


class PlayedVideo(Video):
    """What a player has on screen.

    `has_renditions` tells whether the headend serves them, or None while that is unknown. One that
    does not has read the first listed rendition, so that is the only one to play. Nor does it
    return to the live edge, so the player would leave it behind.
    """

    played = True

    def __init__(
        self,
        presented: Presented,
        has_renditions: Callable[[], bool | None],
        buffer_s: float | None,
    ) -> None:
        self._has_renditions = has_renditions
        self._presented, self._buffer_s = presented, buffer_s or BUFFER_S
        self._decoder = SegmentDecoder(motion=True, program=presented.source.program)
        self._error: Exception | None = None
        events = self._live() if presented.live else self._finite()
        super().__init__(events, live=presented.live)
        self.on_close(presented.close)

    def _pinned(self, presentation: Presentation) -> Rendition | None:
        chosen = self._presented.source.rendition is not None
        return presentation.default if chosen or self._has_renditions() is False else None

    def _steer(self, player: Player, presentation: Presentation) -> None:
        player.pinned = self._pinned(presentation)
        player.keeps_up = self._has_renditions() is not False

    def _finite(self) -> Generator[Picture | SignalLoss]:
        """With no clock to keep to, any line is enough for the best rendition."""
        presentation, source = self._presented.presentation, self._presented.source
        assert presentation is not None
        if not self._has_renditions():
            yield from read_finite(presentation, source, motion=True)
            return
        rendition = self._pinned(presentation) or presentation.best
        showing = Showing(self._decoder, 0, live=False)
        whole = WholeRendition(presentation, rendition, source.name, self._decoder)
        for got in whole:
            at_s = got.segment.start_s
            yield from showing.play(Cue(got, rendition, presentation.best.height, at_s=at_s))
        yield from showing.finish()
        whole.conclude()

    def _live(self) -> Generator[Picture | SignalLoss]:
        buffer = Buffer(CLOCK.now_s())
        name = f"player of {self._presented.source.name}"
        threading.Thread(target=self._fill, args=(buffer,), name=name, daemon=True).start()
        showing = Showing(self._decoder, buffer.began_s, live=True)
        yield from self._paced(showing.follow(buffer, CLOCK.now_s))
        if self._error:
            raise self._error

    def _paced(self, events: Iterator[Shown | Stall | float]) -> Iterator[Shown | Stall]:
        """Each event when its time has come, so that a run ends with what was on screen."""
        stopped_s = math.inf
        for event in events:
            while (early_s := time_of(event) - CLOCK.now_s()) > 0 and not self._is_over():
                time.sleep(min(early_s, _NAP_S))
            if self._is_over():
                stopped_s = min(stopped_s, CLOCK.now_s())
            if time_of(event) >= stopped_s or CLOCK.now_s() > stopped_s + _DRAIN_S:
                return
            self._control.backlog_s = max(0, -early_s)
            if isinstance(event, Shown | Stall):
                yield event

    def _is_over(self) -> bool:
        return self._control.stopped or time.monotonic() - self.backlog_s >= self._until_s

    def _fill(self, buffer: Buffer) -> None:
        presented = self._presented
        try:
            while (presentation := presented.try_to_open()) is None:
                buffer.pulse(CLOCK.now_s(), 0)
                if presented.closed.wait(RETRY_S):
                    return
            chooser = Chooser(presentation.renditions, presentation.default)
            player = Player(chooser, buffer, self._buffer_s, endless=presentation.live)
            self._steer(player, presentation)
            for wait_s in fetching(player, presentation, CLOCK.now_s, presented.source.name):
                if presented.closed.wait(wait_s):
                    return
                self._steer(player, presentation)
        except Exception as error:
            self._error = error
        finally:
            buffer.end()
