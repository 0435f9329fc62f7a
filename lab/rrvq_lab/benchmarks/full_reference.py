"""PSNR, SSIM and VMAF of what was on screen against what was sent."""

from __future__ import annotations

import gc
import json
import tempfile
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from statistics import fmean

import av
import numpy as np
from av.filter import Graph

from rrvq_common.media.picture import Picture
from rrvq_common.results.second import psnr_db

# An intact frame has no finite PSNR.
TOP_PSNR_DB = 60


class FullReference:
    """The true PSNR, SSIM and VMAF of a run.

    SSIM and VMAF come from FFmpeg's libvmaf filter, on every `every`-th frame.
    """

    def __init__(self, every: int) -> None:
        self._every = every
        self._psnr_db: list[float] = []
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "vmaf.json")
        self._graph: Graph | None = None

    def add(self, sent: Picture, shown: Picture) -> None:
        index = len(self._psnr_db)
        error = np.subtract(sent.luma, shown.luma, dtype=np.float32)
        self._psnr_db.append(min(psnr_db(float(np.vdot(error, error)) / error.size), TOP_PSNR_DB))
        # VMAF's motion needs the frames on both sides of a sample, so three go in for each.
        if (index + 1) % self._every < 3:
            self._graph = self._graph or self._build(sent.frame)
            for source, picture in zip(self._sources, (shown, sent), strict=True):
                frame = av.VideoFrame.from_ndarray(
                    picture.frame.to_ndarray(), sent.frame.format.name
                )
                frame.pts = index
                source.push(frame)
            self._pull(self._graph)

    def means(self) -> dict[str, float]:
        assert self._graph is not None
        while self._sources:
            self._sources.pop().push(None)
        self._pull(self._graph)
        # The filter writes its log when it is freed.
        self._graph = None
        gc.collect()
        with self._folder:
            frames = json.loads(self._log.read_text())["frames"]
        samples = [frame["metrics"] for frame in frames if frame["frameNum"] % 3 == 0]
        return {
            "True mean PSNR": fmean(self._psnr_db),
            "True SSIM": fmean(sample["float_ssim"] for sample in samples),
            "True VMAF": fmean(sample["vmaf"] for sample in samples),
        }

    def _build(self, like: av.VideoFrame) -> Graph:
        graph = Graph()
        form = {"width": like.width, "height": like.height, "format": like.format}
        self._sources = [graph.add_buffer(**form, time_base=Fraction(1, 25)) for _ in range(2)]  # type: ignore[arg-type]
        vmaf = graph.add(
            "libvmaf",
            log_fmt="json",
            log_path=str(self._log),
            feature="name=float_ssim",
            n_subsample="3",
        )
        for pad, source in enumerate(self._sources):
            source.link_to(vmaf, 0, pad)
        vmaf.link_to(graph.add("buffersink"))
        graph.configure()
        return graph

    @staticmethod
    def _pull(graph: Graph) -> None:
        with suppress(av.BlockingIOError, av.EOFError):
            while True:
                graph.pull()
