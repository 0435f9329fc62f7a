"""The reference's frames around a copy's position, laid on the copy's own clock."""

from __future__ import annotations

from collections import deque
from itertools import pairwise

import numpy as np

from rrvq_common.media.timeline import DARK_S
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.signature import COARSE, coarse_errors
from rrvq_receiver.alignment.questions import Asking
from rrvq_receiver.alignment.reference_window import ReferenceWindow
from rrvq_receiver.copies.calibration import Calibration
from rrvq_receiver.copies.preview import Run

# A slip of up to so many frames is found without asking the headend.
SLIP_FRAMES = 60
# Frame rates within this ratio are the same.
_SAME_RATE = 1.03
# At another rate, a picture may show either of the frames around its time.
_REACH, _WIDE_REACH = 0.5, 0.85
_SLIP_PICTURES, _LEAST_SLIP_PICTURES = 12, 4
_NO_SIGNATURE = bytes(COARSE)


def _step(before: Announced, frame: Announced) -> int:
    step = ticks_between(before.pts, frame.pts)
    lasted = before.duration + round(frame.pause_s * CLOCK_HZ)
    # No time passes in a splice.
    return step if step > 0 and abs(step - lasted) < DARK_S * CLOCK_HZ else lasted


class Stretch(ReferenceWindow):
    """A window that also keeps the latest frames that it has passed, and knows when each is due."""

    def __init__(self, first: int) -> None:
        super().__init__(first)
        self.past: deque[Announced] = deque(maxlen=SLIP_FRAMES)
        # The time of the last frame of the past, or without one of the first.
        self.at = 0.0

    def pop(self) -> Announced:
        frame = super().pop()
        self.at += _step(self.past[-1], frame) if self.past else 0
        self.past.append(frame)
        return frame

    def rewind(self) -> None:
        """Take the latest `pop` back."""
        frame = self.past.pop()
        self.at -= _step(self.past[-1], frame) if self.past else 0
        self._frames.appendleft(frame)
        self.first -= 1

    def around(self, run: Run) -> Asking[tuple[list[Announced], np.ndarray]]:
        """The frames from the past to beyond the run's end, as far as there are any, and times."""
        frames, times = list(self.past), [0.0]
        for before, frame in pairwise(frames):
            times.append(times[-1] + _step(before, frame))
        times = [time + self.at - times[-1] for time in times] if frames else []
        index, end = self.first, max(each.at for each in run)
        while not times or times[-1] < end or index == self.first:
            if (due := (yield from self.get(index))) is None:
                break
            times.append(times[-1] + _step(frames[-1], due) if frames else self.at)
            frames.append(due)
            index += 1
        for frame in list(self.at_hand(index - self.first + SLIP_FRAMES))[index - self.first :]:
            times.append(times[-1] + _step(frames[-1], frame))
            frames.append(frame)
        return frames, np.array(times)


class Pairing:
    """A run of pictures against the frames around it.

    `errors` holds each picture's coarse MSE against each frame. `columns` names each picture's own
    frame, and `own` has the error there, which is infinite for a picture without a frame.
    """

    def __init__(
        self,
        run: Run,
        frames: list[Announced],
        times: np.ndarray,
        calibration: Calibration,
        seed: int,
    ) -> None:
        self.run, self.frames, self.times = run, frames, times
        self.coarse = np.array([each.coarse(calibration, seed) for each in run])
        width, height = calibration.reference
        signatures = b"".join(frame.signature[:COARSE] or _NO_SIGNATURE for frame in frames)
        theirs = np.frombuffer(signatures, np.uint8).reshape(-1, COARSE)
        self.differences = coarse_errors(self.coarse[:, None], theirs, height, width)
        self.errors = np.einsum("ijk,ijk->ij", self.differences, self.differences) / COARSE
        usable = [bool(f.signature) and (f.width, f.height) == (width, height) for f in frames]
        self.errors[:, ~np.array(usable)] = np.inf
        at = np.array([each.at for each in run])
        durations = np.array([frame.duration for frame in frames])
        after = np.searchsorted(times, at)
        self._pairs = np.clip(np.stack([after - 1, after], axis=1), 0, len(frames) - 1)
        self.rate = float(np.median(durations)) / run[0].picture.usual_duration
        self.same_rate = 1 / _SAME_RATE < self.rate < _SAME_RATE
        self.reach = _REACH if self.same_rate else _WIDE_REACH
        self._distances = np.abs(at[:, None] - times[self._pairs]) / durations[self._pairs]
        self._reached = self._distances <= self.reach
        rows = np.arange(len(run))
        errors = np.where(self._reached, self.errors[rows[:, None], self._pairs], np.inf)
        choice = (_favouring_near(errors, self._distances) + 1e9 * ~self._reached).argmin(axis=1)
        self.columns, self.own = self._pairs[rows, choice], errors[rows, choice]
        self.reached = self._reached.any(axis=1)

    @property
    def typical(self) -> float:
        """A coarse MSE of the run that some damaged pictures do not raise."""
        return float(np.quantile(np.minimum(self.own, 1e3), 0.4))

    def yields_its_frame(self) -> bool:
        """Whether a later picture of a faster copy shows the first one's frame better."""
        column = self.columns[0]
        at = np.array([each.at for each in self.run])
        distances = np.abs(at - self.times[column]) / self.frames[column].duration
        rivals = _favouring_near(self.errors[:, column], distances)[distances <= self.reach]
        return self.rate > _SAME_RATE and len(rivals) > 1 and rivals.argmin() > 0

    def slipped(self, slips: np.ndarray, count: int = _SLIP_PICTURES) -> np.ndarray:
        """The first pictures' errors if they showed frames so much later: (slips, pictures)."""
        columns = self._pairs[:count] + slips[:, None, None]
        inside = (columns >= 0) & (columns < len(self.frames)) & self._reached[:count]
        rows = np.arange(columns.shape[1])[:, None]
        errors = self.errors[rows, np.clip(columns, 0, len(self.frames) - 1)]
        return np.where(inside, errors, np.inf).min(axis=2)

    def advantages(self, slips: np.ndarray, level: float, most: float, count: int) -> np.ndarray:
        """How much better each slip fits, as the log of a ratio: (slips, pictures).

        Errors beyond `most` are all alike, since damage may resemble any frame a little more.
        """
        errors, own = self.slipped(slips, count), self.own[:count]
        gains = np.log((level + np.minimum(own, most)) / (level + np.minimum(errors, most)))
        return np.where(np.isfinite(errors), gains, 0)

    def slip(self, level: float, most: float) -> int:
        """By how many frames the first picture and those after it are off, if clearly so."""
        if len(self.run) < _LEAST_SLIP_PICTURES:
            return 0
        slips = np.arange(-SLIP_FRAMES, SLIP_FRAMES + 1)
        gains = self.advantages(slips, level, most, _SLIP_PICTURES)
        errors = np.minimum(self.slipped(slips), 1e6)
        fitting = np.quantile(errors, 0.4, axis=1) <= 4 * level
        clear = fitting & (gains[:, 0] > np.log(1.5)) & (np.median(gains, axis=1) > np.log(1.5))
        merit = gains.mean(axis=1) * clear
        if merit.max() < np.log(2.5):
            return 0
        # In a scene that repeats, the smallest slip is the likeliest.
        good = slips[merit >= 0.9 * merit.max()]
        return int(good[np.abs(good).argmin()])

    def repeats(self, slip: int, level: float) -> bool:
        """Whether the pictures before the run would have fitted that slip as well."""
        before = np.arange(self.columns[0] - _SLIP_PICTURES, self.columns[0])
        before = before[(before >= 0) & (before + slip >= 0) & (before + slip < len(self.frames))]
        apart = self.differences[0, before + slip] - self.differences[0, before]
        return len(before) > 0 and bool(np.median((apart**2).mean(axis=1)) <= 2 * level)

    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From each picture to the next: how far it moves, its frame does, and the two differ.

        These are mean squares, for the pictures that have usable frames.
        """
        rows = np.flatnonzero(np.isfinite(self.own))
        ours = np.diff(self.coarse[rows], axis=0)
        apart = np.diff(self.differences[rows, self.columns[rows]], axis=0)
        return (ours**2).mean(axis=1), ((ours - apart) ** 2).mean(axis=1), (apart**2).mean(axis=1)


def _favouring_near(errors: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return (np.minimum(errors, 1e6) + 0.02) * (1 + 2 * distances)
