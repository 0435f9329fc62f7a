"""The files that a run writes on request."""

from __future__ import annotations

import json
import tempfile
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, scaled
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.results.second import Second
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.scoring.summary import Summary, finite_psnr_db, psnr_interval_db

_Y4M_COLOURS = {
    "yuv420p": "420mpeg2",
    "yuvj420p": "420jpeg XCOLORRANGE=FULL",
    "yuv422p": "422",
    "yuvj422p": "422 XCOLORRANGE=FULL",
    "yuv444p": "444",
    "yuvj444p": "444 XCOLORRANGE=FULL",
    "yuv420p10le": "420p10",
    "yuv422p10le": "422p10",
    "yuv444p10le": "444p10",
}


@dataclass(frozen=True)
class OutputPaths:
    """The files that a run was asked to write."""

    frames: Path | None = None
    maps: Path | None = None
    save_pictures: Path | None = None
    summary: Path | None = None
    seconds: Path | None = None

    def refuse_overwriting(self, *sources: str) -> None:
        taken = {Path(source).resolve() for source in sources}
        for path in filter(None, vars(self).values()):
            if path.resolve() in taken:
                raise RrvqError(f"{path} is already an input or another output of this run")
            taken.add(path.resolve())


def frame_record(result: FrameResult) -> dict[str, Any]:
    estimate = result.estimate
    return {
        "frame": result.frame,
        "status": result.status.value,
        "mse": estimate and estimate.mse,
        "cause": result.cause.value,
        "psnr_db": finite_psnr_db(estimate.mse) if estimate else None,
        "psnr_interval_db": psnr_interval_db(estimate),
        "time_s": round(result.time_s, 4),
        "origin": result.origin.value,
    }


def second_record(second: Second) -> dict[str, Any]:
    estimate = second.estimate
    return {
        "start": second.start,
        "score": second.score,
        "cause": second.cause.value,
        "frames": second.frames,
        "damaged_frames": second.damaged_frames,
        "missing_frames": second.missing_frames,
        "unmeasured_frames": second.unmeasured_frames,
        "upstream_frames": second.upstream_frames,
        "unsettled_frames": second.unsettled.frames if second.unsettled else 0,
        "mse": estimate and estimate.mse,
        "psnr_db": finite_psnr_db(estimate.mse) if estimate else None,
        "psnr_interval_db": psnr_interval_db(estimate),
        "damaged_share": second.damaged_share,
        "frozen_share": second.frozen_share,
        "metrics": {name: float(value) for name, value in second.metrics.items()},
    }


class Outputs:
    """The open output files of a run.

    They are opened at once, so that a bad path is found before the work is done.
    """

    def __init__(self, paths: OutputPaths, stack: ExitStack, summary: Summary) -> None:
        def opened(path: Path | None) -> IO[bytes] | None:
            return stack.enter_context(path.open("wb")) if path else None

        self._frames, self._seconds = opened(paths.frames), opened(paths.seconds)
        pictures, maps = opened(paths.save_pictures), opened(paths.maps)
        self._pictures = _PictureFile(pictures) if pictures else None
        self._maps = None
        if maps:
            self._maps = _MapFile(stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
            stack.callback(self._maps.write_to, maps)
        if file := opened(paths.summary):
            stack.callback(lambda: file.write(json.dumps(summary.to_json(), indent=2).encode()))

    def show(self, picture: Picture) -> None:
        if self._pictures:
            self._pictures.write(picture)

    def add(self, second: Second, frames: list[FrameResult]) -> None:
        _write_lines(self._seconds, map(second_record, [second]))
        _write_lines(self._frames, map(frame_record, frames))
        if self._maps:
            for frame in frames:
                self._maps.add(frame)


def _write_lines(file: IO[bytes] | None, records: Iterable[dict[str, Any]]) -> None:
    if file:
        file.writelines(json.dumps(record).encode() + b"\n" for record in records)
        file.flush()


class _PictureFile:
    """A Y4M file. It has one size and format, so later pictures are converted to the first's."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._form: tuple[int, int, str] | None = None

    def write(self, picture: Picture) -> None:
        form = (picture.frame.width, picture.frame.height, picture.frame.format.name)
        if self._form is None:
            self._form = form if form[2] in _Y4M_COLOURS else (*form[:2], "yuv444p")
            rate = Fraction(CLOCK_HZ, picture.duration)
            header = f"W{form[0]} H{form[1]} F{rate.numerator}:{rate.denominator}"
            self._file.write(f"YUV4MPEG2 {header} Ip C{_Y4M_COLOURS[self._form[2]]}\n".encode())
        if form != self._form:
            picture = scaled(picture, *self._form)
        self._file.write(b"FRAME\n")
        self._file.writelines(plane.tobytes() for plane in picture.planes)


class _MapFile:
    """An .npz file of maps, spooled since its header needs their number and largest shape."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool = spool
        self._shape = (0, 0, 0)
        self._block = 0

    def add(self, result: FrameResult) -> None:
        mse = result.mse
        if mse is None:
            # An intact frame has no map and no error. An unmeasured one must not read as perfect.
            mse = np.full(result.grid.shape, 0 if result.estimate else np.nan, np.float32)
        np.save(self._spool, mse)
        lines, rows, columns = self._shape
        self._shape = (lines + 1, max(rows, mse.shape[0]), max(columns, mse.shape[1]))
        self._block = result.grid.block

    def write_to(self, file: IO[bytes]) -> None:
        self._spool.seek(0)
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            with archive.open("block.npy", "w") as member:
                np.save(member, self._block)
            # The size is not known to the archive beforehand, and may pass ZIP's plain limit.
            with archive.open("mse.npy", "w", force_zip64=True) as member:
                header = {"descr": "<f4", "fortran_order": False, "shape": self._shape}
                np.lib.format.write_array_header_1_0(member, header)
                for _ in range(self._shape[0]):
                    mse, padded = np.load(self._spool), np.full(self._shape[1:], np.nan, "<f4")
                    padded[: mse.shape[0], : mse.shape[1]] = mse
                    member.write(padded.tobytes())
