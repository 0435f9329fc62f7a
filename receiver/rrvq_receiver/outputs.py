"""The files that a run writes on request."""

from __future__ import annotations

import io
import json
import re
import struct
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from fractions import Fraction
from itertools import repeat
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, scaled
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.notation import refuse_other_format
from rrvq_common.results.second import Second
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.record_file import RecordFile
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
# A spooled map's line, rows and columns.
_MAP_HEAD = struct.Struct("<QII")
_JSON_LINES = ("jsonl", "ndjson", "json")
_ENDINGS = {
    "frames": _JSON_LINES,
    "seconds": _JSON_LINES,
    "maps": ("npz",),
    "save_pictures": ("y4m",),
    "summary": ("json",),
}


@dataclass(frozen=True)
class OutputPaths:
    """The files that a run was asked to write."""

    frames: Path | None = None
    maps: Path | None = None
    save_pictures: Path | None = None
    summary: Path | None = None
    seconds: Path | None = None

    def of_channel(self, name: str) -> OutputPaths:
        """The files of one channel among several: `out.jsonl` becomes `out.NAME.jsonl`."""
        part = re.sub(r'[%/\\:*?"<>|]', lambda found: quote(found[0], safe=""), name)
        paths = {key: path for key, path in vars(self).items() if path}
        return OutputPaths(
            **{key: p.with_name(f"{p.stem}.{part}{p.suffix}") for key, p in paths.items()}
        )

    def refuse_overwriting(self, *sources: str) -> None:
        taken = {Path(source).resolve() for source in sources}
        for path in filter(None, vars(self).values()):
            if path.resolve() in taken:
                raise RrvqError(f"{path} is already an input or another output of this run")
            taken.add(path.resolve())

    def refuse_absent_folders(self) -> None:
        for path in filter(None, vars(self).values()):
            if not path.parent.is_dir():
                raise RrvqError(f"cannot write {path}: there is no such folder")

    def refuse_other_formats(self) -> None:
        for name, endings in _ENDINGS.items():
            if path := getattr(self, name):
                refuse_other_format(f"--{name.replace('_', '-')}", path, endings)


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


def second_record(second: Second, frames: Iterable[FrameResult] = ()) -> dict[str, Any]:
    estimate, metrics = second.estimate, second.metrics
    heights = Counter(frame.grid.height for frame in frames)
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
        "height": int(metrics.get("height") or max(heights, key=heights.__getitem__, default=0)),
        "stalled_share": metrics.get("stalled_share", 0.0),
        "rendition_psnr_db": metrics.get("rendition_psnr_db"),
        "metrics": {name: float(value) for name, value in second.metrics.items()},
    }


class Outputs:
    """The open output files of a run. One that cannot be written does not end the run."""

    def __init__(self, paths: OutputPaths, stack: ExitStack, summary: Summary) -> None:
        def opened(path: Path | None) -> RecordFile | None:
            return stack.enter_context(closing(RecordFile.create(path))) if path else None

        self.summary = summary
        self._frames, self._seconds = opened(paths.frames), opened(paths.seconds)
        pictures, maps = opened(paths.save_pictures), opened(paths.maps)
        self._pictures = _PictureFile(pictures) if pictures else None
        self._maps = None
        if maps:
            spool = RecordFile(f"the temporary file for {paths.maps}", _temporary_file)
            self._maps = _MapFile(stack.enter_context(closing(spool)))
            stack.callback(self._maps.write_to, maps)
        if file := opened(paths.summary):
            stack.callback(lambda: file.add(json.dumps(summary.to_json(), indent=2).encode()))

    @property
    def saves_pictures(self) -> bool:
        return self._pictures is not None

    def show(self, picture: Picture) -> None:
        if self._pictures:
            self._pictures.write(picture)

    def add(self, second: Second, frames: list[FrameResult]) -> None:
        _write_lines(self._seconds, [second_record(second, frames)])
        _write_lines(self._frames, map(frame_record, frames))
        if self._maps:
            for frame in frames:
                self._maps.add(frame)


def _write_lines(file: RecordFile | None, records: Iterable[dict[str, Any]]) -> None:
    if file:
        for record in records:
            file.add(json.dumps(record).encode() + b"\n")


def _temporary_file() -> io.FileIO:
    return tempfile.TemporaryFile(buffering=0)


class _PictureFile:
    """A Y4M file. It has one size and format, so later pictures are converted to the first's."""

    def __init__(self, file: RecordFile) -> None:
        self._file = file
        self._unwritten_header = b""
        self._form: tuple[int, int, str] | None = None

    def write(self, picture: Picture) -> None:
        form = (picture.frame.width, picture.frame.height, picture.frame.format.name)
        if self._form is None:
            self._form = form if form[2] in _Y4M_COLOURS else (*form[:2], "yuv444p")
            rate = Fraction(CLOCK_HZ, picture.duration)
            header = f"W{form[0]} H{form[1]} F{rate.numerator}:{rate.denominator}"
            colours = _Y4M_COLOURS[self._form[2]]
            self._unwritten_header = f"YUV4MPEG2 {header} Ip C{colours}\n".encode()
        if form != self._form:
            picture = scaled(picture, *self._form)
        planes = (plane.tobytes() for plane in picture.planes)
        if self._file.add(b"".join((self._unwritten_header, b"FRAME\n", *planes))):
            self._unwritten_header = b""


class _MapFile:
    """An .npz file of maps, spooled since its header needs their number and largest shape."""

    def __init__(self, spool: RecordFile) -> None:
        self._spool = spool
        self._spooled = 0
        self._shape = (0, 0, 0)
        self._block = 0

    def add(self, result: FrameResult) -> None:
        mse = result.mse
        if mse is None:
            # An intact frame has no map and no error. An unmeasured one must not read as perfect.
            level = result.estimate.mse if result.estimate else np.nan
            mse = np.full(result.grid.shape, level, np.float32)
            mse = mse if result.noise_shares is None else mse * result.noise_shares
        lines, rows, columns = self._shape
        self._spooled += self._spool.add(
            _MAP_HEAD.pack(lines, *mse.shape) + mse.astype("<f4").tobytes()
        )
        self._shape = (lines + 1, max(rows, mse.shape[0]), max(columns, mse.shape[1]))
        self._block = result.grid.block

    def write_to(self, file: RecordFile) -> None:
        try:
            # With a buffer, a write that falls short is an error.
            with open(file.opened().fileno(), "wb", closefd=False) as buffered:
                self._pack(buffered)
        except OSError as error:
            file.leave_out(error)

    def _pack(self, file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            with archive.open("block.npy", "w") as member:
                np.save(member, self._block)
            # The size is not known to the archive beforehand, and may pass ZIP's plain limit.
            with archive.open("mse.npy", "w", force_zip64=True) as member:
                header = {"descr": "<f4", "fortran_order": False, "shape": self._shape}
                np.lib.format.write_array_header_1_0(member, header)
                for mse in self._maps():
                    padded = np.full(self._shape[1:], np.nan, "<f4")
                    padded[: mse.shape[0], : mse.shape[1]] = mse
                    member.write(padded.tobytes())

    def _maps(self) -> Iterator[np.ndarray]:
        """Each line's map. One for which the spool had no room is empty, and so reads as NaN."""
        nothing, done = np.empty((0, 0)), 0
        if self._spooled:
            self._spool.opened().seek(0)
        for _ in range(self._spooled):
            read = self._spool.opened().read
            line, rows, columns = _MAP_HEAD.unpack(read(_MAP_HEAD.size))
            yield from repeat(nothing, line - done)
            yield np.frombuffer(read(4 * rows * columns), "<f4").reshape(rows, columns)
            done = line + 1
        yield from repeat(nothing, self._shape[0] - done)
