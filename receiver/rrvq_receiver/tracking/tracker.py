"""The error tracker: marks the blocks of lost slices, and follows them through prediction."""

from __future__ import annotations

from collections import deque

import numpy as np

from rrvq_common.bitstream.parameters import Parameters, update_parameters
from rrvq_common.bitstream.slices import MPEG2_CODECS
from rrvq_common.media.picture import Crop, Picture
from rrvq_receiver.tracking.cropping import CodedGrid
from rrvq_receiver.tracking.loss import find_lost
from rrvq_receiver.tracking.motion import (
    combine,
    predicted_marks,
    read_motion,
    spread_within,
    still_motion,
)
from rrvq_receiver.tracking.references import Entry, link_group
from rrvq_receiver.tracking.track import Track

# A B-picture waits for its later reference, but only so long: that one may be lost.
MAX_WAIT_FRAMES = 16
HISTORY_FRAMES = 32


class Tracker:
    """The error tracker of one stream. It takes frames in display order, with rising numbers.

    Each comes out as one Track, after the Tracks of its references. The maps of Tracks are shared,
    so they are read-only. Before the first picture they have the shape (0, 0).
    """

    def __init__(self) -> None:
        self._format: tuple[tuple[int, ...], Crop, str | None] | None = None
        self._earlier: deque[Entry] = deque(maxlen=HISTORY_FRAMES)
        self._group: list[Entry] = []
        self._parameters = Parameters()
        self._reset(CodedGrid(0, 0, Crop()))

    def push(self, frame: int, picture: Picture, *, intact: bool) -> list[Track]:
        """Take a picture, and return the Tracks that are now ready.

        `intact` says that the picture is proven right; otherwise it may or may not be.
        """
        tracks = self._follow_format(picture)
        coded = picture.coded
        if coded and (picture.kind == "I" or not self._earlier):
            self._parameters = update_parameters(self._parameters, coded)
        entry = Entry(
            frame,
            picture.kind,
            self._zeros,
            order=coded.order if coded else self._guess_order(),
            coded=coded,
            units=2 if picture.following else 1,
            parameters=self._parameters,
        )
        self._group.append(entry)
        if intact:
            # An equal digest outweighs every sign of loss, and clears the marks.
            entry.marks = self._zeros
            tracks.append(Track(frame, entry.kind, self._clear, self._clear, None, None, None))
        else:
            self._inspect(entry, picture)
        return tracks + (self._limit_wait() if entry.kind == "B" else self._close(entry))

    def push_missing(self, frame: int) -> list[Track]:
        shown = self._group or self._earlier
        entry = Entry(frame, "M", self._ones, motion=self._still, past=shown[-1] if shown else None)
        self._group.append(entry)
        ready = entry.past is None or entry.past.marks is not None
        return (self._finish(entry) if ready else []) + self._limit_wait()

    def push_gap(self, frame: int) -> list[Track]:
        """Take a frame that the timestamps skip, with no sign of loss.

        It passes for a variable frame rate, unless H.264's frame numbers can show a loss.
        """
        if self._parameters.frame_num_bits:
            return self.push_missing(frame)
        return [Track(frame, "M", self._clear, self._clear, None, None, None)]

    def flush(self) -> list[Track]:
        """The Tracks that are still waiting."""
        tracks = []
        while self._group:
            tracks += self._close_early()
        return tracks

    def _reset(self, grid: CodedGrid) -> None:
        self._grid = grid
        self._shape = shape = grid.shape
        self._clear = np.zeros(grid.shown_shape, np.float32)
        self._clear.flags.writeable = False
        self._zeros, self._ones = np.zeros(shape, np.float32), np.ones(shape, np.float32)
        self._zeros.flags.writeable = self._ones.flags.writeable = False
        self._still = still_motion(shape)
        self._parameters = Parameters()
        self._earlier.clear()

    def _follow_format(self, picture: Picture) -> list[Track]:
        codec = picture.coded.codec if picture.coded else self._format and self._format[2]
        if (picture.shape, picture.crop, codec) == self._format:
            return []
        tracks = self.flush()
        self._format = picture.shape, picture.crop, codec
        self._reset(CodedGrid(picture.shape[0], picture.shape[1], picture.crop))
        return tracks

    def _guess_order(self) -> int:
        return 1 + max((entry.order for entry in (*self._earlier, *self._group)), default=-1)

    def _inspect(self, entry: Entry, picture: Picture) -> None:
        entry.lost = find_lost(picture, self._parameters, self._shape)
        if entry.kind != "I":
            entry.motion = read_motion(picture.frame, self._shape)
            # FFmpeg exports no vectors for HEVC.
            if entry.motion is None:
                entry.motion = still_motion(self._shape, both_ways=entry.kind == "B")
                entry.guessed = True

    def _limit_wait(self) -> list[Track]:
        return self._close_early() if len(self._group) > MAX_WAIT_FRAMES else []

    def _close_early(self) -> list[Track]:
        """Close a group that no I- or P-picture ends: it was lost, or a B-picture is the anchor."""
        if self._group[-1].kind == "M":
            return self._close(None)
        pictures = (entry for entry in self._group if entry.kind != "M")
        return self._close(min(pictures, key=lambda entry: entry.order))

    def _close(self, anchor: Entry | None) -> list[Track]:
        """Finish the group up to `anchor`, or all of it."""
        count = self._group.index(anchor) + 1 if anchor else len(self._group)
        group, self._group = self._group[:count], self._group[count:]
        tracks = []
        if any(entry.marks is None or entry.kind == "M" for entry in group):
            link_group(self._earlier, group, anchor)
            for entry in group:
                tracks += self._finish(entry)
        self._earlier.extend(group)
        return tracks

    def _finish(self, entry: Entry | None) -> list[Track]:
        """The Track of `entry`, after those of its references that have not come out yet."""
        if entry is None or entry.marks is not None:
            return []
        past, future, motion = entry.past, entry.future, entry.motion
        tracks = self._finish(past) + self._finish(future)
        if entry.orphan and motion:
            entry.lost = combine(entry.lost, motion.weights.sum(axis=0))
        entry.marks = self._marks(entry)
        entry.lost.flags.writeable = entry.marks.flags.writeable = False
        # Links would chain every frame to the first, and keep them all.
        entry.past = entry.future = entry.motion = None
        sources = (past.frame if past else None), (future.frame if future else None)
        track = Track(entry.frame, entry.kind, entry.lost, entry.marks, motion, *sources)
        return [*tracks, self._grid.shown(track)]

    def _marks(self, entry: Entry) -> np.ndarray:
        if entry.kind == "M":
            return self._ones
        past, future = (
            self._zeros if source is None or source.marks is None else source.marks
            for source in (entry.past, entry.future or entry.past)
        )
        carried, intra = self._zeros, None
        if entry.motion and (past.any() or future.any()):
            carried = predicted_marks(entry.motion, past, future, guessed=entry.guessed)
            intra = entry.motion.weights.sum(axis=0) == 0
        elif not entry.lost.any():
            return self._zeros
        if entry.coded and entry.coded.codec in MPEG2_CODECS:
            # MPEG-2 neither predicts from neighbours nor filters across their edges.
            return combine(carried, entry.lost)
        return spread_within(carried, entry.lost, intra)
