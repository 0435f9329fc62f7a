"""One run of a receiver, from its source to its outputs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from rrvq_common.clock import CLOCK, Clock
from rrvq_common.decode.skimming import witnessed
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.media.timeline import second_of
from rrvq_common.results.codec import encode_second
from rrvq_common.results.second import Second
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import Video
from rrvq_receiver.alignment.vouching import tell_of_decoding
from rrvq_receiver.client.budget import FRAMING_BYTES, Budget
from rrvq_receiver.client.link import LIVE_ANSWER_TIMEOUT_S, Link
from rrvq_receiver.client.record import fetch_record
from rrvq_receiver.estimation.estimator import MakeEstimator, estimator_for
from rrvq_receiver.frames import FrameResult, Slot
from rrvq_receiver.monitor import Monitor
from rrvq_receiver.outputs import OutputPaths, Outputs
from rrvq_receiver.scoring.seconds import by_second, summarise, unfinished
from rrvq_receiver.scoring.summary import Summary
from rrvq_receiver.starting import in_turn

SHED_BEYOND_S, RESUME_WITHIN_S = 5.0, 1.5
log = logging.getLogger(__name__)


def measure(
    video: Video,
    link: Link,
    start_s: float | None,
    paths: OutputPaths | Outputs,
    on_second: Callable[[Second, list[FrameResult]], None],
    on_screen: Callable[[Slot], None] = lambda _: None,
    make_estimator: MakeEstimator = estimator_for,
    *,
    started: bool = True,
    copy: bool = False,
    light: bool = False,
) -> Summary:
    """Measure a source to its end.

    Without a `start_s` it is live: frames are stamped by the clock, and `on_second` gets run time.
    `started` says that this home has had a packet of the channel before. The pictures of a `copy`
    are not expected to be identical with the reference's. Open `Outputs` go on from an earlier run.
    A `light` run decodes only where it must.
    """
    with ExitStack() as stack:
        fresh = Summary(started=started)
        outputs = paths if isinstance(paths, Outputs) else Outputs(paths, stack, fresh)
        summary = outputs.summary

        def show(slot: Slot) -> None:
            outputs.show(slot.picture)
            on_screen(slot)

        light = light and _can_be_light(video, link, outputs, copy=copy)
        monitor = Monitor(link, start_s, show, make_estimator, CLOCK.run_s, copy=copy, light=light)
        stack.enter_context(witnessed(monitor.witness))
        if light:
            video.relax()
        events: Iterator[Picture | SignalLoss]
        if video.live:
            link.timeout_s = LIVE_ANSWER_TIMEOUT_S
            events = (in_run_time(each, CLOCK) for each in _shedding(video, monitor, link.budget))
            events = in_turn(events) if light else events
        else:
            events = progress(video.events(), "measuring frames", video.frame_count)
        for frames, cut_short in by_second(monitor.run(events)):
            start = second_of(frames[0].time_s)
            second = summarise(frames, monitor.viewer.take(start), live=start_s is None)
            if cut_short and start_s is None:
                second = unfinished(second)
            second = _within(link.budget, second)
            outputs.add(*_later(second, frames, CLOCK.shift_s if start_s is None else 0))
            summary.add(second)
            summary.copy = monitor.findings
            on_second(second, frames)
        summary.settle(partial(fetch_record, link), CLOCK.shift_s)
    if not summary and not video.live:
        raise RrvqError("the stream has no picture that decodes cleanly")
    return summary


def _can_be_light(video: Video, link: Link, outputs: Outputs, *, copy: bool) -> bool:
    hindrances = {
        "a copy is judged by its pixels": copy,
        "--save-pictures needs every picture": outputs.saves_pictures,
        "it is HLS or DASH": video.played,
        "there is no headend to vouch for it": not link.has_headend,
    }
    if reason := next((reason for reason, holds in hindrances.items() if holds), None):
        tell_of_decoding(reason)
    return reason is None


def in_run_time(event: Picture | SignalLoss, clock: Clock) -> Picture | SignalLoss:
    """Sources stamp their events in steady time."""
    trim_s = clock.trim_s
    if isinstance(event, SignalLoss):
        return replace(event, since_s=event.since_s + trim_s, until_s=event.until_s + trim_s)
    return (
        replace(event, arrival_s=event.arrival_s + trim_s) if event.arrival_s and trim_s else event
    )


def _later(
    second: Second, frames: list[FrameResult], shift_s: int
) -> tuple[Second, list[FrameResult]]:
    moved = [replace(frame, time_s=frame.time_s + shift_s) for frame in frames]
    return replace(second, start=second.start + shift_s), moved


def _shedding(video: Video, monitor: Monitor, budget: Budget) -> Iterator[Picture | SignalLoss]:
    """A backlog from waiting for the headend is no overload."""
    for event in video.events():
        backlog_s = 0 if monitor.waits_for_headend else video.backlog_s
        if not budget.shedding and backlog_s > SHED_BEYOND_S:
            budget.shedding = True
            log.warning("cannot keep up (%.0f s behind): maps are only guessed for now", backlog_s)
        elif budget.shedding and backlog_s < RESUME_WITHIN_S:
            budget.shedding = False
            log.info("caught up: maps are measured again")
        yield event


def _within(budget: Budget, second: Second) -> Second:
    """Uploads count too. A second's map is the one part of them that can be done without."""
    if budget.capped:
        if not budget.affords(encode_second(second).ByteSize() - budget.loan):
            second = replace(second, worst_map=None)
        budget.spend(encode_second(second).ByteSize() + 2 * FRAMING_BYTES)
    return second
