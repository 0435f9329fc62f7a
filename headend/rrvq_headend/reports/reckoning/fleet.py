"""Each feed's state now, and its latest quarter of an hour. No policy is applied."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import sqlalchemy as sa
from numpy.lib.stride_tricks import sliding_window_view

from rrvq_common.results.second import Cause
from rrvq_common.storage import bulk, ledger, schema, turns
from rrvq_common.storage.ledger import MINUTE_S, QUARTER_S
from rrvq_common.storage.store import Store
from rrvq_headend.reports.reckoning.reading import Feed, kinds_since, list_feeds

# Several uploads, and the few seconds by which an outage is stored late.
SILENT_S = 30
_FEEDS_AT_ONCE = 500


class State(StrEnum):
    """A feed's state on the fleet page, the worst first."""

    NO_SIGNAL = "no_signal"
    ERRORED = "errored"
    UPSTREAM = "upstream"
    SILENT = "silent"
    NO_REFERENCE = "no_reference"
    NEVER_STARTED = "never_started"
    CLEAN = "clean"


_STATES = tuple(State)


@dataclass(frozen=True, eq=False)
class Glance:
    """One feed as the fleet page shows it.

    `last_state` is its state when its results ended, and `kinds` is uint8 (900,) for the seconds
    before that.
    """

    feed: Feed
    state: State
    last_state: State
    cause: Cause
    score: float | None
    measured_s: int
    errored_s: int
    upstream_s: int
    kinds: np.ndarray


def fleet(store: Store, now_s: float) -> list[Glance]:
    """A glance at every feed, the worst first."""
    glances: list[Glance] = []
    with store.database.reading() as connection:
        feeds = list_feeds(connection)
        silent = silent_feeds(connection, feeds, now_s)
        for first in range(0, len(feeds), _FEEDS_AT_ONCE):
            some = feeds[first : first + _FEEDS_AT_ONCE]
            glances += _glances(some, _latest_states(connection, some), silent)
    return sorted(glances, key=_worst_first)


def silent_feeds(connection: sa.Connection, feeds: Sequence[Feed], now_s: float) -> set[int]:
    """The ids of the feeds whose results end far from now, unless they wait for their next turn.

    Results from the future are a file's, and say nothing of now either.
    """
    late = {feed.id: feed.end for feed in feeds if abs(now_s - feed.end) > SILENT_S}
    away_s = turns.away_after(connection, late)
    return {
        key for key, end in late.items() if not 0 < now_s - end <= SILENT_S + away_s.get(key, 0)
    }


def _latest_states(connection: sa.Connection, feeds: Sequence[Feed]) -> np.ndarray:
    """The states of each feed's last quarter of an hour: uint16 (feeds, 900)."""
    # Rows begin on the clock's quarters, so a feed's last 900 seconds may lie in two.
    wanted = [(feed.id, feed.end - 2 * QUARTER_S + 1, feed.end) for feed in feeds]
    owners, starts, blobs = bulk.select_blobs(connection, schema.states, "data", wanted)
    firsts = np.array([feed.end - QUARTER_S for feed in feeds])
    rows = np.zeros((len(feeds), 2, QUARTER_S), ledger.WORD)
    rows[owners, starts // QUARTER_S - firsts[owners] // QUARTER_S] = ledger.unpack_quarters(blobs)
    windows = sliding_window_view(rows.reshape(len(feeds), -1), QUARTER_S, axis=1)
    return windows[np.arange(len(feeds)), firsts % QUARTER_S]


def _glances(feeds: Sequence[Feed], states: np.ndarray, silent: Set[int]) -> list[Glance]:
    kinds = ledger.kind_of(states).astype(np.uint8)
    for index, feed in enumerate(feeds):
        if feed.started > feed.end - QUARTER_S:
            seconds = np.arange(feed.end - QUARTER_S, feed.end)
            kinds[index] = kinds_since(feed.started, seconds, states[index])
    errored, upstream = kinds == ledger.ERRORED, kinds == ledger.UPSTREAM
    dark = ledger.cause_of(states[:, -1]) == ledger.CAUSES.index(Cause.NO_SIGNAL)
    recent = slice(-MINUTE_S, None)
    conditions = {
        State.NEVER_STARTED: np.array([feed.never_started for feed in feeds]),
        State.NO_SIGNAL: dark & ~upstream[:, -1],
        State.ERRORED: errored[:, recent].any(axis=1) & ~upstream[:, -1],
        State.UPSTREAM: upstream[:, recent].any(axis=1),
        State.NO_REFERENCE: kinds[:, -1] != ledger.CLEAN,
    }
    last = np.select(
        list(conditions.values()), list(map(_STATES.index, conditions)), _STATES.index(State.CLEAN)
    )
    # Without a bad second, this is the latest one.
    telling = QUARTER_S - 1 - (errored | upstream)[:, ::-1].argmax(axis=1)
    # Time that nobody vouches for must not pull down a home that is measured otherwise.
    vouched = kinds[:, recent] >= ledger.CLEAN
    scores = ledger.score_of(states[:, recent]) * (vouched | ~vouched.any(axis=1, keepdims=True))
    columns = (
        last,
        ledger.cause_of(states[np.arange(len(feeds)), telling]),
        scores.sum(axis=1) / np.maximum(1, (scores > 0).sum(axis=1)) / 100,
        *(each.sum(axis=1, dtype=np.int16) for each in (kinds >= ledger.CLEAN, errored, upstream)),
    )
    return [
        Glance(
            feed=feed,
            state=State.SILENT if feed.id in silent else _STATES[state],
            last_state=_STATES[state],
            cause=ledger.CAUSES[cause],
            score=score or None,
            measured_s=measured_s,
            errored_s=errored_s,
            upstream_s=upstream_s,
            kinds=own,
        )
        for feed, own, state, cause, score, measured_s, errored_s, upstream_s in zip(
            feeds, kinds, *(column.tolist() for column in columns), strict=True
        )
    ]


def _worst_first(glance: Glance) -> tuple[int, float, int]:
    errored = glance.errored_s / (glance.measured_s or 1)
    return _STATES.index(glance.state), -errored, _STATES.index(glance.last_state)
