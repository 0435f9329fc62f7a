"""Min's experiment on the fused cause: fine, coarse, and with lost slices."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path

from rrvq_common.results.second import Cause
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.benchmarks.degradations import (
    Degradation,
    degradations,
    lumas_by_pts,
    sensitivity_and_specificity,
)
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.trial import DEFAULT_SCHEME
from rrvq_lab.comparison import linked
from rrvq_lab.rig.truth import block_mse
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import Slot
from rrvq_receiver.metrics.min import Verdict
from rrvq_receiver.monitor import Monitor

_VERDICTS = {
    Cause.TRANSMISSION: Verdict.TRANSMISSION,
    Cause.FREEZE: Verdict.TRANSMISSION,
    Cause.COMPRESSION: Verdict.COMPRESSION,
}


def run(clips: list[Path]) -> str:
    judged: dict[str, list[tuple[Verdict, Verdict]]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for clip in progress(clips, "clips", len(clips)):
            for case in degradations(clip, Path(folder)):
                judged["With the reference"] += _judge(case, with_reference=True)
                judged["Without"] += _judge(case, with_reference=False)
    lines = []
    for name, pairs in judged.items():
        found = sensitivity_and_specificity(*zip(*pairs, strict=True))
        cells = [f"{sensitivity:.1f} / {specificity:.1f}" for sensitivity, specificity in found]
        lines.append([name, str(len(pairs)), *cells, f"{found.mean():.2f}"])
    return rows(["", "Frames", *(verdict.name.capitalize() for verdict in Verdict), "Mean"], lines)


def _judge(case: Degradation, *, with_reference: bool) -> list[tuple[Verdict, Verdict]]:
    """The true and the found verdict on each decoded frame that has a true one."""
    sent, truths = lumas_by_pts(case.sent), []

    def note(slot: Slot) -> None:
        original = sent.get(slot.picture.pts) if slot.fresh else None
        mse = None if original is None else block_mse(original, slot.picture.luma, 16).mean()
        truths.append(None if mse is None else case.truth(float(mse)))

    alone = nullcontext(Link(None, ""))
    with (
        open_video(str(case.received), motion=True) as video,
        linked(str(case.sent), DEFAULT_SCHEME) if with_reference else alone as link,
    ):
        frames = list(Monitor(link, 0, note).run(video))
    return [
        (truth, _VERDICTS.get(frame.cause, Verdict.NONE))
        for truth, frame in zip(truths, frames, strict=True)
        if truth is not None
    ]
