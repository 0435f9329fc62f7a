"""One feed over time, for charts. It shows what was stored, before any policy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Cause, psnr_db
from rrvq_common.storage import feeds, ledger
from rrvq_common.storage.store import Store
from rrvq_headend.reports import spans
from rrvq_headend.reports.reckoning.figures import by_name, is_unestimated
from rrvq_headend.reports.reckoning.playback import Playback, read_runs
from rrvq_headend.reports.reckoning.reading import kinds_since, read_faults, read_start, read_states


@dataclass(frozen=True)
class Bucket:
    """One feed's figures for a stretch of a timeline.

    Scores and causes include seconds without a reference; a PSNR is of measured ones only, less
    the `upstream_s`, and the `unestimated_s` among the errored ones.

    A PSNR is that of the mean MSE: infinite for a perfect picture, and None without any. The
    interval's ends come from the means of the seconds' own, and are None if one has none.
    `playback` has all stalls, whoever's fault they were.
    """

    start: int
    end: int
    measured_s: int
    no_reference_s: int
    unmeasured_s: int
    errored_s: int
    upstream_s: int
    unestimated_s: int
    mean_score: float | None
    worst_score: float | None
    psnr_db: float | None
    psnr_low_db: float | None
    psnr_high_db: float | None
    damaged_frames: int
    missing_frames: int
    rtp_lost: int
    ts_continuity_errors: int
    causes: Mapping[Cause, int]
    playback: Playback


def timeline(
    store: Store, receiver: str, channel: str, start: int, end: int, max_buckets: int
) -> list[Bucket]:
    """A period in buckets of equal whole seconds, the last perhaps shorter.

    The list is empty for an unknown feed.
    """
    if end <= start or max_buckets < 1:
        raise RrvqError("a timeline needs a period that ends after it starts, and a bucket")
    width_s = -((start - end) // max_buckets)
    starts = range(start, end, width_s)
    size = len(starts)
    kinds, causes = np.zeros((size, ledger.KINDS), int), np.zeros((size, len(ledger.CAUSES)), int)
    scored, total, worst = np.zeros(size), np.zeros(size), np.full(size, math.inf)
    with store.database.reading() as connection:
        if (feed_id := feeds.find(connection, receiver, channel)) is None:
            return []
        started = read_start(connection, feed_id)
        faults = read_faults(connection, feed_id, max(start, started), end)
        runs = read_runs(connection, feed_id, start, end)
        for seconds, states in read_states(connection, feed_id, spans.of([(start, end)])):
            indices, scores = (seconds - start) // width_s, ledger.score_of(states)
            for grid, column in (
                (kinds, kinds_since(started, seconds, states)),
                (causes, ledger.cause_of(states)),
            ):
                cells = indices * grid.shape[1] + column
                grid += np.bincount(cells, minlength=grid.size).reshape(grid.shape)
            scored += np.bincount(indices, scores > 0, size)
            total += np.bincount(indices, scores, size)
            np.minimum.at(worst, indices, np.where(scores > 0, scores, math.inf))

    period = np.array([start, end])
    played = runs.over(period, period, np.array([*starts, end])) if runs else [Playback()] * size
    indices, record = (faults.starts - start) // width_s, faults.records
    counts = {
        name: np.bincount(indices, record[name], size)
        for name in ("damaged_frames", "missing_frames", *ledger.LOSSES)
    }
    measured_s = kinds[:, ledger.CLEAN :].sum(axis=1)
    unestimated = is_unestimated(record["state"], record["mse"])
    unestimated_s = np.bincount(indices[unestimated], minlength=size)
    estimated_s = measured_s - unestimated_s
    in_error = (ledger.kind_of(record["state"]) >= ledger.CLEAN) & (record["mse"] > 0)
    in_error &= ~unestimated
    mse, mse_low, mse_high = (
        np.bincount(indices[in_error], record[name][in_error], size)
        / np.where(estimated_s, estimated_s, math.nan)
        for name in ("mse", "mse_low", "mse_high")
    )
    return [
        Bucket(
            start=low,
            end=min(low + width_s, end),
            measured_s=int(measured_s[index]),
            no_reference_s=int(kinds[index, ledger.NO_REFERENCE]),
            unmeasured_s=min(width_s, end - low) - int(kinds[index, ledger.NO_REFERENCE :].sum()),
            errored_s=int(kinds[index, ledger.ERRORED]),
            upstream_s=int(kinds[index, ledger.UPSTREAM]),
            unestimated_s=int(unestimated_s[index] - kinds[index, ledger.UPSTREAM]),
            mean_score=float(total[index] / scored[index] / 100) if scored[index] else None,
            worst_score=float(worst[index] / 100) if scored[index] else None,
            psnr_db=_psnr_db(mse[index]),
            # The higher MSE is the lower PSNR.
            psnr_low_db=_psnr_db(mse_high[index]),
            psnr_high_db=_psnr_db(mse_low[index]),
            causes=by_name(causes[index]),
            playback=played[index],
            **{name: int(sums[index]) for name, sums in counts.items()},
        )
        for index, low in enumerate(starts)
    ]


def _psnr_db(mse: float) -> float | None:
    return None if math.isnan(mse) else psnr_db(mse)
