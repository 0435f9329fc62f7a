"""Merges the results of many feeds into every table, with a fixed number of statements."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import sqlalchemy as sa

from rrvq_common.results import codec
from rrvq_common.results.second import Second
from rrvq_common.storage import (
    bulk,
    clashes,
    details,
    feeds,
    hour_runs,
    ledger,
    played,
    schema,
    turns,
)
from rrvq_common.storage.ledger import HOUR_S, MINUTE_S, QUARTER_S
from rrvq_common.v1.results_pb2 import SecondResult

# A feed's id, and a second or the start of a minute, quarter or hour.
Key = tuple[int, int]
Value = TypeVar("Value")


class Result(NamedTuple):
    """A second in each form in which it is stored, made before any lock is taken."""

    start: int
    message: SecondResult
    entry: bytes
    state: int
    fault: tuple | None
    had_packet: bool
    played: int
    away_s: int

    @classmethod
    def of(cls, second: Second) -> Result:
        message = codec.encode_second(second)
        state, fault = ledger.state_of(second, message), ledger.fault_of(second, message)
        had_packet = feeds.had_packet(second.cause, second.metrics)
        codes = played.code_of(second.metrics), turns.away_s(second.metrics)
        return cls(message.start, message, details.entry(message), state, fault, had_packet, *codes)


def merge(connection: sa.Connection, arrivals: Mapping[int, Sequence[Result]]) -> set[int]:
    """Take results by feed. Return the feeds of which a result was set aside."""
    locked = feeds.lock(connection, list(arrivals))
    results = [((feed, each.start), each) for feed in arrivals for each in arrivals[feed]]
    states = _States(connection, (key for key, _ in results))
    taken = {key for key, _ in results if states[key]}
    winners, losers = _choose(connection, results, taken, states)
    replaced = taken & winners.keys()
    for key, winner in winners.items():
        states[key] = winner.state
    states.write(connection, winners)
    _write_faults(connection, winners, replaced)
    _write_runs(connection, schema.played, {k: it.played for k, it in winners.items()}, replaced)
    _write_runs(connection, schema.turns, {k: it.away_s for k, it in winners.items()}, replaced)
    _write_details(connection, winners, replaced, states)
    _write_latest(connection, winners, locked)
    # Results that lost count too, or the order of arrival would matter.
    packets = {
        feed: min((each.start for each in some if each.had_packet), default=feeds.NEVER)
        for feed, some in arrivals.items()
    }
    feeds.note_first_packets(connection, locked, packets)
    aside = {(*key, clashes.fingerprint(each)): each.SerializeToString() for key, each in losers}
    bulk.put(connection, schema.set_aside, [(*key, data) for key, data in aside.items()])
    return {feed for feed, _, _ in aside}


def regrade(connection: sa.Connection, results: Mapping[Key, Result]) -> None:
    """Change what stored seconds count as in reports, and keep the results that homes sent.

    The caller holds the locks of their feeds.
    """
    states = _States(connection, results)
    for key, result in results.items():
        states[key] = result.state
    states.write(connection, results)
    _write_faults(connection, dict(results), set(results))


class _States:
    """The states of all the hours that hold some seconds."""

    def __init__(self, connection: sa.Connection, keys: Iterable[Key]) -> None:
        hours = {_floor(key, HOUR_S) for key in keys}
        self._hours = {hour: np.zeros(HOUR_S, ledger.WORD) for hour in hours}
        for row in bulk.select(connection, schema.states, _spans(hours, HOUR_S)):
            self.stretch((row.feed_id, row.start), QUARTER_S)[:] = ledger.unpack_states(row.data)

    def __getitem__(self, key: Key) -> int:
        return self._hours[_floor(key, HOUR_S)][key[1] % HOUR_S]

    def __setitem__(self, key: Key, state: int) -> None:
        self._hours[_floor(key, HOUR_S)][key[1] % HOUR_S] = state

    def stretch(self, key: Key, length_s: int) -> np.ndarray:
        offset = key[1] % HOUR_S
        return self._hours[_floor(key, HOUR_S)][offset : offset + length_s]

    def write(self, connection: sa.Connection, changed: Iterable[Key]) -> None:
        quarters = {_floor(key, QUARTER_S) for key in changed}
        rows = [(*key, ledger.pack_states(self.stretch(key, QUARTER_S))) for key in quarters]
        bulk.put(connection, schema.states, rows)
        hours = {_floor(key, HOUR_S) for key in quarters}
        totals = [(*key, *ledger.roll_up(self._hours[key])) for key in hours]
        bulk.put(connection, schema.hours, totals)


def _choose(
    connection: sa.Connection,
    results: Sequence[tuple[Key, Result]],
    taken: set[Key],
    states: _States,
) -> tuple[dict[Key, Result], list[tuple[Key, SecondResult]]]:
    stored = details.select_messages(connection, _spans(taken, 1))
    winners: dict[Key, Result] = {}
    losers = []
    for key, result in results:
        message = result.message
        holder = winners[key].message if key in winners else stored.get(key)
        if holder is None and key in taken:
            # Its detail has expired, so there is nothing to rank against: the second stands.
            if not _may_count_as(result, states[key]):
                losers.append((key, message))
        elif holder is None:
            winners[key] = result
        elif holder != message:
            loser, winner = sorted((message, holder), key=clashes.rank)
            if winner is message:
                winners[key] = result
            if not clashes.adds_nothing(loser, winner):
                losers.append((key, loser))
    return winners, losers


def _may_count_as(result: Result, state: int) -> bool:
    if result.message.HasField("unsettled"):
        # Settling may have changed its kind and its cause.
        return result.message.score_hundredths == ledger.score_of(np.array(state))
    return result.state == state


def _write_faults(
    connection: sa.Connection, winners: dict[Key, Result], replaced: set[Key]
) -> None:
    changed = {key: each for key, each in winners.items() if each.fault or key in replaced}
    quarters = _grouped(changed, QUARTER_S)
    found = bulk.select(connection, schema.faults, _spans(quarters, 1))
    stored = {(row.feed_id, row.start): row.data for row in found}
    rows = []
    for key, results in quarters.items():
        old = np.frombuffer(stored.get(key, b""), ledger.FAULT)
        kept = np.ones(QUARTER_S, bool)
        kept[[start % QUARTER_S for start in results]] = False
        new = np.array([each.fault for each in results.values() if each.fault], ledger.FAULT)
        data = old.compress(kept[old["offset"]]).tobytes() + new.tobytes()
        faults = np.frombuffer(data, ledger.FAULT)
        rows.append((*key, faults.take(faults["offset"].argsort(kind="stable")).tobytes()))
    bulk.put(connection, schema.faults, rows)


def _write_runs(
    connection: sa.Connection, table: sa.Table, codes: dict[Key, int], replaced: set[Key]
) -> None:
    hours = _grouped({key: it for key, it in codes.items() if it or key in replaced}, HOUR_S)
    found = bulk.select(connection, table, _spans(hours, 1))
    stored = {(row.feed_id, row.start): row.data for row in found}
    rows = [(*key, hour_runs.updated(stored.get(key, b""), some)) for key, some in hours.items()]
    bulk.put(connection, table, [row for row in rows if row[2] or row[:2] in stored])


def _write_details(
    connection: sa.Connection, winners: dict[Key, Result], replaced: set[Key], states: _States
) -> None:
    """An upload adds a row. The one that completes a minute packs that minute's rows into one."""
    entries = {key: each.entry for key, each in winners.items()}
    touched = {_floor(key, MINUTE_S) for key in winners}
    whole = {key for key in touched if states.stretch(key, MINUTE_S).all()}
    repacked = _spans(whole | {_floor(key, MINUTE_S) for key in replaced}, MINUTE_S)
    entries = details.select_entries(connection, repacked) | entries
    bulk.delete(connection, schema.details, repacked)
    rows = [
        (feed, min(minute), details.pack([minute[start] for start in sorted(minute)]))
        for (feed, _), minute in _grouped(entries, MINUTE_S).items()
    ]
    bulk.put(connection, schema.details, rows)
    bulk.delete(connection, schema.maps, _spans(replaced, 1))
    maps = [
        (*key, each.message.worst_map.SerializeToString())
        for key, each in winners.items()
        if each.message.HasField("worst_map")
    ]
    bulk.put(connection, schema.maps, maps)


def _write_latest(
    connection: sa.Connection, winners: dict[Key, Result], locked: Sequence[sa.Row]
) -> None:
    newest = {key[0]: winners[key] for key in sorted(winners)}
    rows = [
        (row.id, row.receiver, row.channel, result.message.SerializeToString())
        for row in locked
        if (result := newest.get(row.id))
        and (row.latest is None or result.start >= SecondResult.FromString(row.latest).start)
    ]
    bulk.put(connection, schema.feeds, rows)


def _floor(key: Key, step_s: int) -> Key:
    return key[0], key[1] - key[1] % step_s


def _spans(keys: Iterable[Key], length_s: int) -> list[bulk.Span]:
    return [(feed, start, start + length_s) for feed, start in keys]


def _grouped(values: Mapping[Key, Value], step_s: int) -> dict[Key, dict[int, Value]]:
    groups: dict[Key, dict[int, Value]] = defaultdict(dict)
    for key, value in values.items():
        groups[_floor(key, step_s)][key[1]] = value
    return groups
