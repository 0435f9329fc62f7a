"""Accuracy against rate for both profiles, and what each idea of the default one contributes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.reference.syndrome_stream import Joint
from rrvq_common.runtime.logs import progress
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.benchmarks.trial import MACROBLOCKS, Conditions, run_trial
from rrvq_lab.comparison import CHANNEL
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.impair.loss import Loss
from rrvq_lab.training.train import UNTRAINED
from rrvq_receiver.client.budget import Budget
from rrvq_receiver.estimation.fusion.estimator import FusedEstimator
from rrvq_receiver.estimation.fusion.network import load_models
from rrvq_receiver.estimation.wyner_ziv.dispatch import Dispatcher
from rrvq_receiver.estimation.wyner_ziv.plan import plan

CAPS_KBPS = (8, 12, 20)
PAPER_COUNTS = (1, 2, 4, 8)


def _four_of_step_eight(scheme: Scheme, prior: np.ndarray, _: float) -> Joint:
    return Joint(scheme, prior.shape[1], count=4, shift=5)


def _reduced(scheme: Scheme | None, budget: Budget, *, ideas: int) -> FusedEstimator:
    assert scheme is not None
    models = replace(load_models(), fusion=UNTRAINED.fusion)
    if ideas < 2:
        models = replace(models, prior=UNTRAINED.prior)
    dispatcher = Dispatcher(scheme, budget, plan if ideas > 2 else _four_of_step_eight)
    return FusedEstimator(scheme, models, dispatcher.begin)


def _series() -> dict[str, dict[str, Conditions]]:
    ideas = (
        "One codeword with hidden levels, 4 projections of step 8",
        "and the prior from tracker, earlier maps and picture",
        "and a count and step that suit the frame",
    )
    return {
        "paper": {
            f"paper, {count} of 32×32": Conditions(Scheme.for_channel(CHANNEL, "paper", 32, count))
            for count in PAPER_COUNTS
        },
        "ideas": {
            name: Conditions(make_estimator=partial(_reduced, ideas=number))
            for number, name in enumerate(ideas, 1)
        },
        "default": {"and fusion with the neighbours: default": Conditions()}
        | {f"default, `--max-kbps {cap}`": Conditions(max_kbps=cap) for cap in CAPS_KBPS[::-1]},
        "macroblocks": {"default, `--block 16`": MACROBLOCKS},
    }


def run(clips: list[Path], loss: Loss, plot: Path | None) -> str:
    streams = [encoded(clip, SETTINGS["sd"]) for clip in clips]
    figures: dict[str, dict[str, np.ndarray]] = {}
    for series, points in _series().items():
        for name, conditions in progress(points.items(), series, len(points)):
            trials = (run_trial(s, loss, seed, conditions) for seed, s in enumerate(streams))
            figures.setdefault(series, {})[name] = np.nanmean([t.accuracy() for t in trials], 0)
    if plot:
        _plot(figures, plot)
    lines = (
        [name, f"{map_r:.3f}", f"{frame_r:.3f}", f"{error_db:.2f}", f"{rate:.1f}"]
        for points in figures.values()
        for name, (map_r, frame_r, error_db, rate) in points.items()
    )
    return rows(["Method", "Map r", "Frame r", "dB", "kbit/s"], lines)


def _plot(figures: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError:
        raise RrvqError("the plot needs Matplotlib: run `pip install matplotlib`") from None
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    points = {name: np.array(list(found.values())) for name, found in figures.items()}
    steps = np.vstack([points["ideas"], points["default"][0]])
    axes.plot(
        *points["paper"].T[[3, 0]], "s-", color="#d55e00", label="paper: 1, 2, 4, 8 projections"
    )
    axes.plot(*steps.T[[3, 0]], "^:", color="#555555", label="default, idea by idea")
    axes.plot(*points["default"].T[[3, 0]], "o-", color="#0072b2", label="default, capped and not")
    for label, point in zip(("one codeword", "+ prior", "+ plan", "+ fusion"), steps, strict=True):
        axes.annotate(label, (point[3], point[0]), xytext=(7, -4), textcoords="offset points")
    axes.set(xscale="log", xlabel="kbit/s on the wire", ylabel="map r")
    axes.set_xticks([5, 10, 20, 50, 100, 200], ["5", "10", "20", "50", "100", "200"])
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    # A fixed salt and no date, so that the same figures give the same file.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "rrvq"}):
        figure.savefig(path, metadata={"Date": None})
