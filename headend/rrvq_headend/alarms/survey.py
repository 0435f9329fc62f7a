"""Reads the situation from the database, and remembers what cannot have changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.alarm import Alarm, Feed
from rrvq_common.results.presence import FRESH_S, HeadendRun
from rrvq_common.results.second import Cause
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import alarms, bulk, homes, ledger, notices, presence, records, schema
from rrvq_common.storage.ledger import HOUR_S, QUARTER_S
from rrvq_common.storage.presence import LiveFeed
from rrvq_headend.alarms.rules import trace
from rrvq_headend.alarms.rules.homes import LATE_S
from rrvq_headend.alarms.rules.situation import ChannelFacts, FeedFacts, Situation, Spent
from rrvq_headend.alarms.rules.trace import Span, Trace
from rrvq_headend.reports import local_time, spans
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning import reading
from rrvq_headend.reports.reckoning.grading import grade

# Grading is dear, and a budget is in no hurry.
_REGRADE_S, _GRADED_AT_ONCE = 30, 40
_CONTRACTS_EVERY_S = 5
_NOTHING_SPENT = Spent(*[spans.of([])] * 3)
_OF_A_RECORD = {
    ChannelState.NOT_RUN: trace.GAP,
    ChannelState.STILL: trace.STILL,
    ChannelState.BLACK: trace.BLACK,
    ChannelState.WHOLE: trace.GOOD,
    ChannelState.UNSURE: trace.UNSURE,
    ChannelState.DAMAGED: trace.DAMAGED,
    ChannelState.ABSENT: trace.DARK,
}


class Survey:
    """The reader of situations for one policy."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._traces: dict[tuple[int, int], Trace] = {}
        self._spent: dict[int, tuple[int, Spent]] = {}
        self._cleared: tuple[int, list[Alarm]] = -1, []
        self._unwatched: tuple[int, set[str]] = -1, set()

    def read(
        self, connection: sa.Connection, runs: Sequence[HeadendRun], now_s: float
    ) -> Situation:
        """The situation can be used for as long as the connection."""
        now, limits = int(now_s), self.policy.alarms
        if self._unwatched[0] != (round_ := now // _CONTRACTS_EVERY_S):
            self._unwatched = round_, homes.unwatched(connection, now_s, self.policy.zone)
        unwatched = self._unwatched[1]
        since = now - max(limits.look_back_s, limits.short_burn_window_s)
        found = presence.read_suspects(connection, now_s - LATE_S, since)
        live = {feed: each for feed, each in found.items() if feed[0] not in unwatched}
        self._read_traces(connection, live)
        self._regrade(connection, live, now)

        def audience() -> dict[str, set[str]]:
            watching = presence.read_audience(connection, now - limits.quiet_s - FRESH_S)
            return {channel: names - unwatched for channel, names in watching.items()}

        return Situation(
            now_s=now_s,
            policy=self.policy,
            channels=_read_channels(connection, runs, now - limits.look_back_s, now),
            feeds={feed: self._facts(each, now) for feed, each in live.items()},
            headends={run.id: run for run in runs},
            alarms=[*alarms.read(connection), *self._read_cleared(connection, now)],
            maintenance=cache(partial(self._maintenance, now)),
            audience=cache(audience),
            labels=cache(partial(homes.labels, connection)),
        )

    def _facts(self, live: LiveFeed, now: int) -> FeedFacts:
        _, spent = self._spent.get(live.id, (0, None))
        return FeedFacts(
            self._traces[live.id, live.uploaded.last],
            live.heard,
            live.first_packet or 0,
            spent if self._may_burn(live, now) else _NOTHING_SPENT,
        )

    def _may_burn(self, live: LiveFeed, now: int) -> bool:
        return live.uploaded.troubled >= now - self.policy.alarms.short_burn_window_s

    def _read_traces(self, connection: sa.Connection, live: Mapping[Feed, LiveFeed]) -> None:
        """Only of feeds that have uploaded since the last time."""
        length_s = self.policy.alarms.look_back_s
        keys = {(each.id, each.uploaded.last) for each in live.values()}
        starts = {key: key[1] + 1 - length_s for key in keys - self._traces.keys()}
        wanted = [(feed, at - at % QUARTER_S, last + 1) for (feed, last), at in starts.items()]
        found = bulk.select(connection, schema.states, wanted)
        quarters = {(row.feed_id, row.start): row.data for row in found}
        self._traces = {key: self._traces[key] for key in keys & self._traces.keys()}
        for (feed, last), start in starts.items():
            times = range(start - start % QUARTER_S, last + 1, QUARTER_S)
            states = np.concatenate(
                [ledger.unpack_states(quarters.get((feed, at))) for at in times]
            )
            marks = _letters().take(states[start % QUARTER_S :][:length_s])
            self._traces[feed, last] = Trace(start, marks.tobytes().decode())

    def _regrade(self, connection: sa.Connection, live: Mapping[Feed, LiveFeed], now: int) -> None:
        """Grade a few feeds as a report would, and first those that have waited longest."""
        burning = {each.id: feed for feed, each in live.items() if self._may_burn(each, now)}
        self._spent = {key: self._spent[key] for key in burning.keys() & self._spent.keys()}
        waiting = sorted((self._spent.get(key, (0,))[0], key) for key in burning)
        start = now - self.policy.alarms.burn_window_s
        for graded_at, key in waiting[:_GRADED_AT_ONCE]:
            if abs(now - graded_at) >= _REGRADE_S:
                end = live[burning[key]].uploaded.last + 1
                feed = reading.Feed(key, *burning[key], start, end, start)
                graded = grade(connection, feed, self.policy, start, end)
                bad = *map(spans.of_seconds, (graded.errored, graded.severe)), graded.unavailable
                self._spent[key] = now, Spent(*(np.minimum(each, end) for each in bad))

    def _read_cleared(self, connection: sa.Connection, now: int) -> list[Alarm]:
        if self._cleared[0] != (notice := notices.last_id(connection)):
            found = alarms.read(connection, cleared_since=now - self._remembered_s)
            self._cleared = notice, [alarm for alarm in found if alarm.cleared is not None]
        return [it for it in self._cleared[1] if (it.cleared or 0) >= now - self._remembered_s]

    def _maintenance(self, now: int, channel: str) -> list[Span]:
        hour = now - now % HOUR_S
        found = local_time.maintenance(
            self.policy, channel, hour - self._remembered_s, hour + HOUR_S
        )
        return [(start, end) for start, end in spans.pairs(found)]

    @property
    def _remembered_s(self) -> int:
        return max(self.policy.alarms.burn_window_s, self.policy.alarms.look_back_s)


def _read_channels(
    connection: sa.Connection, runs: Sequence[HeadendRun], start: int, end: int
) -> dict[str, ChannelFacts]:
    # A headend's word on a channel replaces that of any which ran before it.
    latest = max(run.seen_s for run in runs) - LATE_S
    stopped = {name for run in runs for name in run.stopped} - {
        name for run in runs if run.seen_s > latest for name in run.reading
    }
    names = stopped.union(*(run.reading for run in runs))
    found = {}
    for name, record in records.read_recent(connection, names, start, end).items():
        marks = "".join(_OF_A_RECORD.get(state, trace.GAP) for state in record.states)  # type: ignore[call-overload]
        if name in stopped:
            marks = marks.rstrip(trace.GAP).ljust(end - start, trace.DARK)
        found[name] = ChannelFacts(Trace(start, marks), record.first)
    return found


@cache
def _letters() -> np.ndarray:
    """The letter for each state of the ledger: uint8 (states,)."""
    states = np.arange(ledger.STATES)
    kind = ledger.kind_of(states)
    dark = ledger.cause_of(states) == ledger.CAUSES.index(Cause.NO_SIGNAL)
    cases = {
        trace.DARK: dark & (kind == ledger.ERRORED),
        trace.DARK_UNSETTLED: dark & (kind == ledger.NO_REFERENCE),
        trace.GAP: dark | (kind == ledger.ABSENT),
        trace.DAMAGED: kind == ledger.ERRORED,
        trace.GOOD: kind == ledger.CLEAN,
    }
    letters = np.select(list(cases.values()), list(map(ord, cases)), ord(trace.UNSURE))
    return letters.astype(np.uint8)
