"""The error tracker's precision and recall against the true damage, without any digest."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.media.picture import Picture
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import RandomLoss, lose
from rrvq_lab.rig.truth import block_mse
from rrvq_receiver.tracking.track import Track
from rrvq_receiver.tracking.tracker import Tracker

# The setting, and the percentage of datagrams lost: less where one loss wrecks most of a frame.
CASES = {
    "H.264, a slice a datagram": ("sd", 3.0),
    "H.264, one slice a frame": ("hd", 0.2),
    "MPEG-2": ("mpeg2", 1.0),
    "HEVC": ("hevc", 0.5),
}
HEADS = (
    "Stream",
    "Loss",
    "Blocks that differ",
    "Precision, any",
    "Recall, any",
    "Precision, MSE ≥ 1",
    "Recall, MSE ≥ 1",
    "Squared error marked",
)
_SEARCH_FRAMES = 3


def run(clips: list[Path]) -> str:
    """A Markdown table, pooled over the macroblocks of all the clips' received pictures."""
    lines = []
    for name, (setting, percent) in CASES.items():
        results = []
        for seed, clip in enumerate(progress(clips, name, len(clips))):
            reference = encoded(clip, SETTINGS[setting])
            with tempfile.TemporaryDirectory() as folder:
                received = Path(folder) / "received.ts"
                received.write_bytes(lose(reference.read_bytes(), RandomLoss(percent), seed, 0.05))
                results.append(marks_and_truth(reference, received))
        marks, mse = (np.concatenate(part, axis=None) for part in zip(*results, strict=True))
        lines.append([name, f"{percent:g}%", *_figures(marks >= 0.5, mse)])
    return rows(HEADS, lines)


def marks_and_truth(reference: Path, received: Path) -> tuple[np.ndarray, np.ndarray]:
    """The marks and the true MSE of each received picture, as (pictures, rows, columns)."""
    with open_video(str(reference)) as video:
        sent = [(picture.pts, picture.luma.copy()) for picture in video]
    tracker, truth = Tracker(), {}
    tracks: list[Track] = []
    with open_video(str(received), motion=True) as video:
        for frame, picture in enumerate(_paired(video, sent)):
            if picture is None:
                tracks += tracker.push_missing(frame)
            else:
                truth[frame] = block_mse(sent[frame][1], picture.luma, MACROBLOCK)
                tracks += tracker.push(frame, picture, intact=False)
    marks = {track.frame: track.marks for track in tracks + tracker.flush()}
    return np.stack([marks[frame] for frame in truth]), np.stack(list(truth.values()))


def _paired(
    pictures: Iterable[Picture], sent: list[tuple[int | None, np.ndarray]]
) -> Iterator[Picture | None]:
    """The picture for each sent frame in turn, by its PTS or else the least MSE; or None."""
    frames = {pts: frame for frame, (pts, _) in enumerate(sent)}
    due = 0
    for picture in pictures:
        frame = frames.get(picture.pts)
        if frame is None:
            near = [luma for _, luma in sent[due : due + _SEARCH_FRAMES]]
            errors = [block_mse(luma, picture.luma, MACROBLOCK).mean() for luma in near]
            frame = due + int(np.argmin(errors)) if errors else -1
        if frame >= due:
            yield from [None] * (frame - due)
            yield picture
            due = frame + 1


def _figures(marked: np.ndarray, mse: np.ndarray) -> list[str]:
    shares = [(np.sum(mse > 0), mse.size)]
    for damaged in (mse > 0, mse >= 1):
        found = np.sum(marked & damaged)
        shares += [(found, marked.sum()), (found, damaged.sum())]
    shares.append((mse[marked].sum(dtype=np.float64), mse.sum(dtype=np.float64)))
    return [f"{part / whole:.2f}" if whole else "n/a" for part, whole in shares]
