"""One lossy run of a real headend and receiver, judged against the truth."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.second import Second
from rrvq_common.sources.opening import Video, open_video
from rrvq_common.storage.store import open_store
from rrvq_headend.server import serve
from rrvq_lab.comparison import CHANNEL
from rrvq_lab.impair.loss import Loss, lose
from rrvq_lab.impair.relay import HOST, Relay
from rrvq_lab.rig.truth import block_mse, pearson
from rrvq_receiver.client.link import Link, connect
from rrvq_receiver.estimation.estimator import MakeEstimator, estimator_for
from rrvq_receiver.frames import FrameResult, Slot
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure
from rrvq_receiver.upload.outbox import Outbox

DEFAULT_SCHEME = Scheme.for_channel(CHANNEL, "default")


@dataclass(frozen=True)
class Conditions:
    """The settings and the line of a trial.

    With `paced`, pictures reach the receiver no faster than they would be broadcast.
    """

    scheme: Scheme = DEFAULT_SCHEME
    max_kbps: float | None = None
    round_trip_s: float = 0
    paced: bool = False
    make_estimator: MakeEstimator = estimator_for


MACROBLOCKS = Conditions(Scheme.for_channel(CHANNEL, "default", 16))


@dataclass(eq=False)
class Trial:
    """What a receiver found in one run, beside the truth.

    `delays_s` holds how long after its last frame's time each second was stored.
    """

    frames: list[FrameResult] = field(default_factory=list)
    true_maps: list[np.ndarray] = field(default_factory=list)
    seconds: list[Second] = field(default_factory=list)
    delays_s: list[float] = field(default_factory=list)
    rate_kbps: float = 0

    @property
    def true_mse(self) -> np.ndarray:
        pairs = zip(self.frames, self.true_maps, strict=True)
        return np.array([frame.grid.mean(true) for frame, true in pairs])

    def accuracy(self) -> np.ndarray:
        """Map r, frame r, the mean PSNR error in dB, and kbit/s."""
        true = self.true_mse
        found = np.array([frame.estimate.mse if frame.estimate else 0 for frame in self.frames])
        visible = np.flatnonzero(true >= 1)
        if not len(visible):
            return np.array([np.nan, np.nan, np.nan, self.rate_kbps])
        maps = [(self.true_maps[index], self.frames[index].mse) for index in visible]
        map_r = np.mean([0 if mse is None else pearson(truth, mse) for truth, mse in maps])
        error_db = np.abs(10 * np.log10(np.maximum(found[visible], 1e-3) / true[visible])).mean()
        return np.array([map_r, pearson(true, found), error_db, self.rate_kbps])

    def covered(self) -> tuple[list[bool], list[bool]]:
        """For each frame and each second with an estimated error: is the truth in its interval?"""
        true = self.true_mse
        frames = zip((frame.estimate for frame in self.frames), true, strict=True)
        parts = np.split(true, np.cumsum([second.frames for second in self.seconds])[:-1])
        seconds = zip((s.estimate for s in self.seconds), map(np.mean, parts), strict=True)
        return (
            [found.covers(truth) for found, truth in frames if found and found.mse],
            [found.covers(float(truth)) for found, truth in seconds if found and found.mse],
        )


def run_trial(reference: Path, loss: Loss, seed: int, conditions: Conditions) -> Trial:
    """Lose datagrams of a stream, and measure the rest with a real headend and receiver.

    The first and last 5% of the stream arrive whole, so that its ends are well defined.
    """
    trial = Trial()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "received.ts").write_bytes(lose(reference.read_bytes(), loss, seed, 0.05))
        central, local = (stack.enter_context(open_store(f"sqlite:///{folder}/{n}")) for n in "ab")
        channels = {CHANNEL: (str(reference), conditions.scheme)}
        port = stack.enter_context(serve(channels, f"{HOST}:0", central))
        # The relay counts every byte on the wire, framing and uploads included.
        relay = stack.enter_context(Relay(port, conditions.round_trip_s))
        connection = stack.enter_context(connect(relay.address))
        link = stack.enter_context(closing(Link(connection, CHANNEL, conditions.max_kbps)))
        video = stack.enter_context(open_video(str(folder / "received.ts"), motion=True))
        truth = _truth_taker(stack.enter_context(open_video(str(reference))), trial, conditions)
        began = time.monotonic()
        if conditions.paced:
            video = Video(_paced(video, began), live=False, frame_count=video.frame_count)
        with Outbox(local, "trial", CHANNEL, connection) as outbox:

            def keep(second: Second, frames: list[FrameResult]) -> None:
                outbox.add([second])
                trial.frames += frames
                trial.seconds.append(second)
                trial.delays_s.append(time.monotonic() - began - frames[-1].time_s)

            measure(video, link, 0, OutputPaths(), keep, truth, conditions.make_estimator)
        trial.rate_kbps = relay.bytes / 125 / sum(frame.duration_s for frame in trial.frames)
    return trial


def _truth_taker(sent: Video, trial: Trial, conditions: Conditions) -> Callable[[Slot], None]:
    numbered = enumerate(sent)

    def take(slot: Slot) -> None:
        original = slot.picture
        if slot.announced:
            original = next(p for frame, p in numbered if frame == slot.announced.frame)
        trial.true_maps.append(block_mse(original.luma, slot.picture.luma, conditions.scheme.block))

    return take


def _paced(video: Video, began: float) -> Generator[Picture]:
    first_pts = None
    for picture in video:
        if picture.pts is not None:
            first_pts = picture.pts if first_pts is None else first_pts
            time.sleep(max(0, began + (picture.pts - first_pts) / CLOCK_HZ - time.monotonic()))
        yield picture
