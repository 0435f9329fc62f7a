"""A channel with renditions: a thread that fetches each, and one that decodes them all."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterable, Iterator, Sequence

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.settlement import ChannelState
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Rendition
from rrvq_common.sources.adaptive.presentation import Presentation
from rrvq_common.sources.adaptive.presented import RETRY_S, Presented
from rrvq_common.sources.adaptive.single import WholeRendition
from rrvq_common.sources.source_spec import with_choices
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.adaptive.following import Delivery, following
from rrvq_headend.channels.adaptive.quality import QualityMeter
from rrvq_headend.channels.adaptive.reading import Lane, Reader
from rrvq_headend.channels.adaptive.served import ServedRendition
from rrvq_headend.channels.extraction import PixelExtractor
from rrvq_headend.channels.recorder import Recorder
from rrvq_headend.channels.signing import signatures_of

_NAP_S = 0.02
# So many segments of a finished presentation are fetched ahead of the decoder.
_AHEAD = 2
log = logging.getLogger(__name__)


class AdaptiveChannel(ServedRendition):
    """A playlist or manifest as one channel.

    It is itself the first listed rendition, which is all that earlier versions read.
    """

    def __init__(self, name: str, presented: Presented, scheme: Scheme) -> None:
        presentation = presented.try_to_open()
        live = presentation is None or (presented.live and presentation.live)
        super().__init__(name, scheme, Recorder(name) if live else None, presented.closed)
        self._presented = presented
        self._renditions: list[ServedRendition] | None = None
        self._wholes: list[WholeRendition] = []
        self._errors: list[RrvqError] = []
        self._lanes = self._begin(presentation) if presentation else []
        self._reader = threading.Thread(target=self._read, name=f"channel {name}", daemon=True)
        self._reader.start()
        if not live:
            self._await_a_frame()

    @property
    def renditions(self) -> Sequence[ServedRendition] | None:
        return self._renditions

    def close(self) -> None:
        self._presented.close()
        self._reader.join()
        for each in self._renditions or [self]:
            each.release()

    def _await_a_frame(self) -> None:
        """As with a file, one that has no picture is refused at the start."""
        while self._reader.is_alive() and not self._has_frames():
            self._reader.join(_NAP_S)
        if not self._has_frames():
            self.close()
            nothing = f"{self._presented.source.name} has no picture that decodes"
            raise next(iter(self._errors), RrvqError(nothing))

    def _has_frames(self) -> bool:
        return any(each.archive.end for each in self._renditions or ())

    def _begin(self, presentation: Presentation) -> list[Lane]:
        others = [each for each in presentation.renditions if each != presentation.default]
        served: list[ServedRendition] = [self]
        served += [
            ServedRendition(self.name, self.scheme, self.recorder, self._stopping) for _ in others
        ]
        lanes = [
            self._lane(presentation, rendition, served[index], index)
            for index, rendition in enumerate((presentation.default, *others))
        ]
        self._renditions = served
        return lanes

    def _lane(
        self, presentation: Presentation, rendition: Rendition, served: ServedRendition, index: int
    ) -> Lane:
        source, is_best = self._presented.source, rendition == presentation.best
        if is_best:
            choices = {key: value for key, value in vars(source).items() if key != "location"}
            again = with_choices(source.location, **choices | {"rendition": rendition.name})
            live = self.recorder is not None
            served.signatures = signatures_of(again, self.scheme.seed, served.archive, live=live)
        extract = PixelExtractor(self.scheme, served.thumbnails.offer, served.signatures)
        served.begin(rendition.name, index, extract, is_best=is_best)
        decoder, name = SegmentDecoder(program=source.program), f"{source.name} ({rendition.name})"
        lane = Lane(name, decoder, served.segments, None if is_best else QualityMeter())
        if self.recorder:
            steps = following(presentation, rendition, self.now_s, name)
        else:
            self._wholes.append(WholeRendition(presentation, rendition, name, decoder))
            steps = _at_the_decoders_pace(self._wholes[-1], lane)
        threading.Thread(target=self._fetch, args=(steps, lane), name=name, daemon=True).start()
        return lane

    def _fetch(self, steps: Iterable[Delivery | float], lane: Lane) -> None:
        try:
            for step in steps:
                if self._stopping.wait(0 if isinstance(step, Delivery) else step):
                    return
                if isinstance(step, Delivery):
                    lane.deliver(step)
        except RrvqError as error:
            self._errors.append(error)
        finally:
            lane.ended = True

    def _read(self) -> None:
        try:
            reader = Reader(self._lanes or self._lanes_once_open(), self.recorder, self.now_s())
            while not (reader.finished or self._stopping.is_set()):
                if not reader.step(self.now_s()):
                    self._stopping.wait(_NAP_S)
            if not self._stopping.is_set():
                self._conclude()
        except (RrvqError, OSError) as error:
            log.error("channel %s stops after %d frames: %s", self.name, self.archive.end, error)
        finally:
            for each in self._renditions or [self]:
                each.progress = pb.PROGRESS_ENDED

    def _conclude(self) -> None:
        for whole in self._wholes if not self._errors else ():
            try:
                whole.conclude()
            except RrvqError as error:
                self._errors.append(error)
        for failure in self._errors if self._has_frames() else ():
            log.warning("channel %s lacks a rendition: %s", self.name, failure)

    def _lanes_once_open(self) -> list[Lane]:
        assert self.recorder is not None
        since_s = self.now_s()
        while not self._stopping.wait(RETRY_S):
            presentation = self._presented.try_to_open()
            self.recorder.note(self.now_s(), ChannelState.ABSENT, since_s=since_s)
            if presentation:
                return self._begin(presentation)
        return []


def _at_the_decoders_pace(whole: WholeRendition, lane: Lane) -> Iterator[Delivery | float]:
    for fetched in whole:
        yield Delivery(fetched, 0, 0, fetched.segment.duration_s)
        while len(lane.queue) >= _AHEAD:
            yield _NAP_S
