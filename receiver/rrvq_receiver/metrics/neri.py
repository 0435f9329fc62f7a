"""Neri et al.'s nrVQM: blocks that change too much or too little, and do not fit their edges.

Where we had to choose:

- Eq. 3's second case is ρ < θ_l; as printed, it overlaps the others.
- Blocks are 16×16, as loss takes whole macroblocks.
- 1 is added to the covariance and both variances, so an unchanged flat block has ρ = 1.
- The norms of eq. 4 to 6 are means per pixel, so thresholds hold at any size.
- A frame with ρ > 0.99 inherits the maps unless it is an I-frame, or damage in a calm scene would
  never clear. New damage that leaves ρ above 0.99 goes unseen.
- The undefined Γ_k is the mean of Γ^CB.
- Rival I-frames are judged on as few as 5 later frames, since a second waits for only 12.
- ρ^10-90 covers the last 300 frames, as a live stream has no end, and is at least 0.
- Eq. 14 has c0 = 0.56136 and c1 = 0.78513, which the text misnames. Scores stop at 1.
- n, θ, γ, λ_ICB, λ_RL and M are not given. A search, one at a time, gave 5, 15, 0.3, 0.5% of the
  blocks, 0.5 (without effect) and 1. It reached a Pearson of only 0.23 on its own mix of codecs,
  sizes and GOPs, so the figure in docs/method/spatial-metrics.md does not carry over to every
  stream.

Means, and correlations with the true damage, in the experiment of
docs/method/spatial-metrics.md#loss:

    Value                 No loss  8.1% loss    Pearson   Spearman  Pearson within a clip
    neri_vqm                4.719      4.542     -0.557     -0.545                 -0.564
    neri_distortion         0.009      0.024      0.586      0.591                  0.599

The method must find I-frames from the pictures. Without loss it named 29 frames there, 10 of them
among the true 78.

The paper's own plots show it following a full-reference metric.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import flat_rows
from rrvq_common.media.statistics import Statistics
from rrvq_receiver.metrics.view import LOOKAHEAD_FRAMES, View

LAMBDA_S = 0.99
THETA_LOW, THETA_HIGH = 0.3, 0.9
LAMBDA_H, LAMBDA_V = 5, 1
P, Q, LAMBDA_I, M_H = 2, 5, 0.25, 7
A_CCB, A_RL = 1, 1 / 9
# Eq. 14's c0 and c1, which the paper's text calls c1 and c2.
C0, C1 = 0.56136, 0.78513
# The paper gives these no values. LAMBDA_ICB is per block of the picture.
N = 5
THETA = 15.0
GAMMA = 0.3
LAMBDA_ICB = 0.005
LAMBDA_RL = 0.5
M = 1
# The paper takes ρ's central mean over a whole clip, but a live stream has no end.
HISTORY_FRAMES = 300

DELAY_FRAMES = LOOKAHEAD_FRAMES - M
# A sum is vectorised only if its terms may be taken in any order.
_summing = compiled(fastmath={"reassoc"})


@dataclass(frozen=True, eq=False)
class Distortion:
    """One frame's D^CB and D^RL, float32 from 0 to 2 on the macroblock grid, and D^Tot."""

    second: int
    correlation: float
    intra: bool
    blocks: np.ndarray
    lines: np.ndarray
    total: float


@dataclass(frozen=True, eq=False)
class _Marks:
    second: int
    correlation: float
    block_correlation: np.ndarray
    blocks: np.ndarray
    lines: np.ndarray
    distorted: bool


def corrupted_blocks(statistics: Statistics) -> np.ndarray:
    """Γ^CB of eq. 3 and 4, which needs no other frame: float32 (rows, columns) of 0, 1 or 2."""
    s = statistics
    return _corrupted(s.correlation, s.left, s.across, s.top, s.down, N, THETA)


def repeated_lines(luma: np.ndarray, statistics: Statistics) -> np.ndarray:
    """Γ^RL of eq. 5 and 6: 1 for blocks that lie wholly in stripes which reach the last line."""
    return _repeated(*flat_rows(luma), *luma.shape, statistics.grid.block)


def total_distortion(blocks: np.ndarray, lines: np.ndarray) -> float:
    """Eq. 12 and 13: a frame's total distortion, from its two maps."""
    clustered, isolated, repeated = _sums(blocks, lines)
    isolated *= isolated > LAMBDA_ICB * blocks.size
    return (A_CCB * clustered + isolated + A_RL * repeated) / blocks.size


class DistortionMaps:
    """Each frame's `Distortion`, `DELAY_FRAMES` late: an I-frame is told by what follows it."""

    def __init__(self) -> None:
        self.waiting: deque[_Marks] = deque()
        self._moments = (0.0, 0.0)
        self._last: Distortion | None = None
        self._distorted: deque[bool] = deque(maxlen=Q)
        self._since_intra = M_H
        self._steps, self._step_sum = 0, 0.0

    def push(self, view: View) -> Distortion | None:
        statistics = view.statistics
        blocks, lines = corrupted_blocks(statistics), repeated_lines(view.luma, statistics)
        rho, distorted = self._correlation(statistics), _sum(blocks) > LAMBDA_I * blocks.size
        marks = _Marks(view.second, rho, statistics.correlation, blocks, lines, distorted)
        self.waiting.append(marks)
        return self.settle() if len(self.waiting) > DELAY_FRAMES else None

    def settle(self) -> Distortion:
        """The oldest waiting frame's distortion. At the end, call it while any is `waiting`."""
        intra = self._is_intra()
        now = self.waiting.popleft()
        last, rho = self._last, now.correlation
        if last is None or last.blocks.shape != now.blocks.shape or intra:
            blocks, lines = now.blocks, now.lines
        elif rho > LAMBDA_S:
            # A static shot inherits the maps, but not at an I-frame, or they might never clear.
            blocks, lines = last.blocks, last.lines
        else:
            gain = 0.1 if rho < 0.9 else 0.3 if rho < 0.98 else 0.8
            blocks, lines = _recursion(
                now.blocks, now.lines, last.blocks, last.lines, now.block_correlation, gain, GAMMA
            )
        self._since_intra = 0 if intra else self._since_intra + 1
        if self._since_intra <= 1:
            self._steps, self._step_sum = 0, 0.0
        elif last:
            self._steps += 1
            self._step_sum += abs(rho - last.correlation)
        self._distorted.append(now.distorted)
        total = total_distortion(blocks, lines)
        self._last = Distortion(now.second, rho, intra, blocks, lines, total)
        return self._last

    def _correlation(self, statistics: Statistics) -> float:
        """Eq. 1, from the blocks' moments. Like a block, an unchanged flat picture counts as 1."""
        s = statistics
        mean, variance, change = _moments(s.grid.fill, s.mean, s.variance, s.change)
        old_mean, old_variance = self._moments
        self._moments = mean, variance
        if not change:
            return 1.0
        covariance = (variance + old_variance + (mean - old_mean) ** 2 - change) / 2
        norm = (variance * old_variance) ** 0.5
        return min(1.0, max(-1.0, covariance / norm)) if norm > 1e-3 else 0.0

    def _is_intra(self) -> bool:
        if self._last is None or self._since_intra + 1 < M_H:
            return False
        if self._last.correlation <= self.waiting[0].correlation:
            # Eq. 7 cannot hold, which spares most frames the rest.
            return False
        rho = [self._last.correlation, *(marks.correlation for marks in self.waiting)]
        steps = [abs(after - before) for before, after in pairwise(rho)]
        distorted = [*self._distorted, *(marks.distorted for marks in self.waiting)]

        def candidate(k: int) -> bool:
            """Eq. 7 to 9 for `rho[k]`."""
            eta_p = (self._step_sum + sum(steps[:k])) / (self._steps + k)
            ahead, at = steps[k : k + M_H], len(self._distorted) + k - 1
            return (
                bool(ahead)
                and rho[k - 1] - rho[k] > 2 * eta_p
                and rho[k + 1] - rho[k] > 2 * sum(ahead) / len(ahead)
                and min(sum(distorted[:at][-Q:]), sum(distorted[at + 1 :][:Q])) <= P
            )

        rivals = range(2, min(M_H + 1, len(rho)))
        return candidate(1) and not any(rho[k] < rho[1] and candidate(k) for k in rivals)


class Neri:
    """Neri's nrVQM and distortion for each second, from every frame."""

    def __init__(self) -> None:
        self._maps = DistortionMaps()
        self._totals: list[tuple[int, float, float]] = []
        self._correlations: deque[float] = deque(maxlen=HISTORY_FRAMES)

    def push(self, view: View) -> None:
        if distortion := self._maps.push(view):
            self._keep(distortion)

    def take(self, second: int) -> dict[str, float]:
        """The means over the second's frames of eq. 14, held to 1 or more, and of eq. 12."""
        # Only at the stream's end are frames that the median needs still waiting.
        while self._maps.waiting and (len(self._totals) < M or self._totals[-M][0] <= second):
            self._keep(self._maps.settle())
        frames = [index for index, (at, _, _) in enumerate(self._totals) if at == second]
        if not frames:
            return {}
        _, totals, correlations = np.transpose(self._totals)
        self._correlations.extend(correlations[frames].tolist())
        del self._totals[: max(0, frames[-1] + 1 - M)]
        ordered, tenth = sorted(self._correlations), len(self._correlations) // 10
        central = max(0.0, fmean(ordered[tenth : len(ordered) - tenth]))
        # Eq. 14 has no floor, but the opinion scale ends at 1.
        scores = np.maximum(1, 5 - np.sqrt(15 * totals / (C0 + C1 * central))).tolist()
        vqm = fmean(median(scores[max(0, k - M) : k + M + 1]) for k in frames)
        return {"neri_vqm": vqm, "neri_distortion": float(totals[frames].mean())}

    def _keep(self, distortion: Distortion) -> None:
        self._totals.append((distortion.second, distortion.total, distortion.correlation))


@compiled()
def _recursion(
    blocks: np.ndarray,
    lines: np.ndarray,
    last_blocks: np.ndarray,
    last_lines: np.ndarray,
    correlation: np.ndarray,
    gain: float,
    gamma: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Both maps, with a share of the last frame's."""
    new_blocks, new_lines = np.empty_like(blocks), np.empty_like(lines)
    for i in range(blocks.shape[0]):
        for j in range(blocks.shape[1]):
            kept = np.float32(gain * ((last_lines[i, j] == 0) | (correlation[i, j] >= LAMBDA_RL)))
            new_blocks[i, j] = _limited(blocks[i, j] + kept * last_blocks[i, j], gamma)
            new_lines[i, j] = _limited(lines[i, j] + kept * last_lines[i, j], gamma)
    return new_blocks, new_lines


@compiled(inline="always")
def _limited(value: np.float32, gamma: float) -> np.float32:
    """Eq. 11: values below γ become 0, and none exceeds 2."""
    return min(value, np.float32(2)) if value >= np.float32(gamma) else np.float32(0)


@compiled()
def _repeated(samples: np.ndarray, stride: int, height: int, width: int, block: int) -> np.ndarray:
    lines = np.zeros((-(-height // block), -(-width // block)), np.float32)
    top, last = height - 1, samples[(height - 1) * stride :]
    if width > 1 and _distance(last[1:], last, width - 1) > LAMBDA_H:
        while (
            top
            and _distance(samples[(top - 1) * stride :], samples[top * stride :], width) < LAMBDA_V
        ):
            top -= 1
        if top < height - 1:
            lines[-(-top // block) :] = 1
    return lines


@compiled(inline="always")
def _distance(one: np.ndarray, other: np.ndarray, count: int) -> float:
    # A mean, not the paper's sum, so that the thresholds hold at any size.
    total = 0
    for at in range(count):
        total += max(one[at], other[at]) - np.int64(min(one[at], other[at]))
    return total / count


@_summing
def _sum(values: np.ndarray) -> float:
    total = np.float32(0)
    for value in values.ravel():
        total += value
    return float(total)


@_summing
def _moments(
    fill: np.ndarray, mean: np.ndarray, variance: np.ndarray, change: np.ndarray
) -> tuple[float, float, float]:
    area = total = squares = changes = 0.0
    for i in range(fill.shape[0]):
        for j in range(fill.shape[1]):
            weight = np.float64(fill[i, j])
            area += weight
            total += weight * mean[i, j]
            squares += weight * variance[i, j] + weight * mean[i, j] * mean[i, j]
            changes += weight * change[i, j]
    return total / area, max(0.0, squares / area - (total / area) ** 2), changes / area


@compiled()
def _corrupted(
    rho: np.ndarray,
    left: np.ndarray,
    across: np.ndarray,
    top: np.ndarray,
    down: np.ndarray,
    neighbours: int,
    theta: float,
) -> np.ndarray:
    rows, columns = rho.shape
    # Whether the edge at each block's left, and at its top, stands out. The picture's do not.
    lefts, tops = np.zeros((rows, columns + 1), np.bool_), np.zeros((rows + 1, columns), np.bool_)
    for i in range(rows):
        _stand_out(left[i, 1:], across[i, 1:], across[i], theta, lefts[i, 1:])
        if i:
            _stand_out(top[i], down[i], down[i - 1], theta, tops[i])
    marks = np.zeros((rows, columns), np.float32)
    for i in range(rows):
        for j in range(columns):
            if lefts[i, j] | lefts[i, j + 1] | tops[i, j] | tops[i + 1, j]:
                # Eq. 3's second case is read as ρ < θ_l: as printed, it overlaps the other two.
                if rho[i, j] < THETA_LOW:
                    marks[i, j] = 1
                elif rho[i, j] > THETA_HIGH:
                    marks[i, j] = 2 * (_neighbours_above(rho, i, j, THETA_HIGH) < neighbours)
    return marks


@compiled(inline="always")
def _stand_out(
    edges: np.ndarray, inside: np.ndarray, beyond: np.ndarray, theta: float, found: np.ndarray
) -> None:
    for at in range(len(edges)):
        found[at] = abs(edges[at] - (inside[at] + beyond[at]) / 2) > theta


@compiled()
def _sums(blocks: np.ndarray, lines: np.ndarray) -> tuple[float, float, float]:
    """Of the blocks in clusters, of the isolated ones, and of the repeated lines."""
    clustered = isolated = 0.0
    for i in range(blocks.shape[0]):
        for j in range(blocks.shape[1] if _sum(blocks[i]) else 0):
            if blocks[i, j] > 0:
                if _neighbours_above(blocks, i, j, 0.0):
                    clustered += blocks[i, j]
                else:
                    isolated += blocks[i, j]
    return clustered, isolated, _sum(lines)


@compiled(inline="always")
def _neighbours_above(values: np.ndarray, i: int, j: int, threshold: float) -> int:
    count = 0
    for p in range(max(0, i - 1), min(values.shape[0], i + 2)):
        for q in range(max(0, j - 1), min(values.shape[1], j + 2)):
            count += (p != i or q != j) and values[p, q] > threshold
    return count
