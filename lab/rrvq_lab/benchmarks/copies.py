"""Copies through both real ends: how well they are placed, measured and told from damage."""

from __future__ import annotations

import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.second import Second, Status
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_headend.server import serve
from rrvq_lab.benchmarks.filters import cpu_ms_a_frame
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.screens import VISIBLE_MSE
from rrvq_lab.copying import CAPTURE_CARD, filtered, on_screen, write_copy
from rrvq_lab.encoding import SETTINGS, Setting, encoded
from rrvq_lab.impair.loss import RandomLoss, lose
from rrvq_lab.impair.relay import HOST, Relay
from rrvq_lab.rig.children import running_headend
from rrvq_lab.rig.truth import block_mse, pearson
from rrvq_lab.training.screens import transcoder
from rrvq_receiver.client.link import Link, connect
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure

CHANNEL = "copies"
SD, HD = SETTINGS["sd"], SETTINGS["hd"]
# A copy begins this many frames late, with timestamps of its own.
FIRST_FRAME = 30
LOSS_PERCENT, BRIGHTER = 1, 3
# A capture has no second encoding.
KINDS: dict[str, Setting | None] = {
    "Capture": None,
    "Transcode": transcoder(SD, 1, 1_500_000),
    "Half size": transcoder(SD, 0.5, 500_000),
}
_COLUMNS = {
    "Placed": ".1%",
    "dB": ".2f",
    "Covered": ".0%",
    "Found": ".1%",
    "False": ".2%",
    "Map r": ".3f",
    "kbit/s": ".1f",
}
Samples = defaultdict[str, list[float]]


@dataclass(frozen=True)
class _Measured:
    """A receiver's results, and its CPU time."""

    frames: list[FrameResult]
    seconds: list[Second]
    cpu_s: float


def run(clips: Sequence[Path]) -> str:
    found: dict[tuple[str, int], Samples] = defaultdict(lambda: defaultdict(list))
    for seed, clip in enumerate(progress(clips, "clips", len(clips))):
        reference = encoded(clip, SD)
        channels = {CHANNEL: (str(reference), Scheme.for_channel(CHANNEL, "default"))}
        sent = [each[: SD.height] for each in islice(on_screen(reference), FIRST_FRAME, None)]
        with tempfile.TemporaryDirectory() as name, serve(channels, f"{HOST}:0", None) as port:
            for kind, again in KINDS.items():
                copies = _copies(reference, again, seed, Path(name))
                shown = [_lumas(each, BRIGHTER * (again is None)) for each in copies]
                for percent, copy, lumas in zip((0, LOSS_PERCENT), copies, shown, strict=True):
                    with Relay(port) as relay:
                        measured = _measure(copy, relay.address)
                    found[kind, percent]["kbit/s"].append(relay.bytes * SD.fps / 125 / len(sent))
                    _judge(measured, sent, shown[0], lumas, found[kind, percent])
    lines = (
        [kind, f"{percent}%"]
        + [format(np.mean(got[name]), form) if got[name] else "" for name, form in _COLUMNS.items()]
        for (kind, percent), got in found.items()
    )
    return rows(["Copy", "Loss", *_COLUMNS], lines)


def _copies(reference: Path, again: Setting | None, seed: int, folder: Path) -> list[Path]:
    """One without loss and one with. The loss strikes the last encoding."""
    whole = _transcoded(reference, again, folder, FIRST_FRAME) if again else reference
    streams = [whole, _lossy(whole, folder, seed)]
    if again:
        return streams
    card = f"{CAPTURE_CARD},lutyuv=y=val+{BRIGHTER}"
    boxes = (islice(on_screen(each, "favor_inter"), FIRST_FRAME, None) for each in streams)
    return [
        write_copy(filtered(box, card, SD.fps), folder / f"{index}.y4m", SD)
        for index, box in enumerate(boxes)
    ]


def _transcoded(reference: Path, again: Setting, folder: Path, first: int = 0) -> Path:
    pictures = islice(on_screen(reference), first, None)
    scaled = filtered(pictures, f"scale={again.width}:{again.height}", again.fps)
    return write_copy(scaled, folder / "whole.ts", again)


def _lossy(whole: Path, folder: Path, seed: int) -> Path:
    data = lose(whole.read_bytes(), RandomLoss(LOSS_PERCENT), seed, spare_ends=0.05)
    (folder / "lossy.ts").write_bytes(data)
    return folder / "lossy.ts"


def _lumas(copy: Path, offset: int) -> list[np.ndarray]:
    pictures = filtered(on_screen(copy), f"scale={SD.width}:{SD.height}:flags=bicubic", SD.fps)
    return [each[: SD.height].astype(np.int16) - offset for each in pictures]


def _measure(copy: Path, address: str) -> _Measured:
    frames: list[FrameResult] = []
    seconds: list[Second] = []

    def keep(second: Second, results: list[FrameResult]) -> None:
        seconds.append(second)
        frames.extend(results)

    with connect(address) as connection, closing(Link(connection, CHANNEL)) as link:
        began_s = time.process_time()
        with open_video(str(copy), motion=True) as video:
            measure(video, link, 0, OutputPaths(), keep, copy=True)
    return _Measured(frames, seconds, time.process_time() - began_s)


def _judge(
    measured: _Measured,
    sent: Sequence[np.ndarray],
    whole: Sequence[np.ndarray],
    shown: Sequence[np.ndarray],
    found: Samples,
) -> None:
    true_mse = []
    pictures = zip(sent, whole, shown, strict=False)
    for index, (result, (original, clean, luma)) in enumerate(
        zip(measured.frames, pictures, strict=False)
    ):
        truth = block_mse(original, luma, result.grid.block)
        true_mse.append(result.grid.mean(truth))
        harm = block_mse(clean, luma, result.grid.block).mean()
        blamed = result.status in (Status.DAMAGED, Status.MISSING)
        unmeasured = result.status is Status.UNMEASURED
        found["Placed"].append(result.frame == FIRST_FRAME + index and not unmeasured)
        if harm >= VISIBLE_MSE:
            found["Found"].append(blamed)
            found["Map r"].append(0 if result.mse is None else pearson(truth, result.mse))
        elif harm == 0:
            found["False"].append(blamed or unmeasured)
    for index, second in enumerate(measured.seconds[: len(true_mse) // SD.fps]):
        mse = float(np.mean(true_mse[index * SD.fps : (index + 1) * SD.fps]))
        if second.estimate and mse > 0:
            found["dB"].append(abs(10 * np.log10(max(second.estimate.mse, 0.01) / mse)))
            found["Covered"].append(second.estimate.covers(mse))


def speed(clip: Path) -> str:
    """A receiver's CPU time for copies of 1080p30, with its headend in another process."""
    reference, lines = encoded(clip, HD), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with running_headend(folder, f"--channel={CHANNEL}={reference}") as (_, address):
            for size, scale, bit_rate in (("1080p", 1, 4e6), ("720p", 2 / 3, 2.5e6)):
                again = replace(transcoder(HD, scale, bit_rate), b_frames=HD.b_frames)
                whole = _transcoded(reference, again, folder)
                lossy = _lossy(whole, folder, 0)
                # This compiles any kernel that is not yet cached.
                _measure(lossy, address)
                for percent, copy in ((0, whole), (LOSS_PERCENT, lossy)):
                    cost_ms = 1000 * _measure(copy, address).cpu_s / HD.frames
                    figures = f"{cost_ms:.1f}", f"{cost_ms / cpu_ms_a_frame(reference):.1f}"
                    lines.append([size, f"{percent}%", *figures, f"{cost_ms * HD.fps / 1000:.0%}"])
    return rows(["Copy", "Loss", "ms a frame", "Decodes of the reference", "Of one core"], lines)
