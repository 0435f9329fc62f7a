"""A generated fleet as an operations room meets it: history, labels, and trouble that goes on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rrvq_common.results.alarm import Alarm, Kind
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import alarms, homes, records
from rrvq_common.storage.ledger import DAY_S, HOUR_S
from rrvq_common.storage.store import Store
from rrvq_lab.benchmarks import fleet_month

# 2027-03-15 at 13:55 UTC. Late in the hour and within a quarter, a page has most rows to read.
NOW = 1_805_118_900
CUT_S = 200
_RUNNING_S = NOW % HOUR_S
_REGIONS, _NODES = 12, 250
_MODELS = ("Box 4K", "Box HD", "Stick", "Smart TV")
# The share of homes whose own line is dead now, and of those with an alarm in a day.
_DARK, _ALARMED = 0.003, 0.07


def fill(store: Store, receivers: int, days: int) -> None:
    """Write `days` of history up to NOW. The homes of one node have had no signal for CUT_S."""
    chance = np.random.default_rng(3)
    hour = NOW - _RUNNING_S
    nodes = chance.integers(min(_NODES, 1 + receivers // 20), size=receivers)
    dark_s = {
        int(number): int(chance.integers(20, _RUNNING_S))
        for number in np.flatnonzero(chance.random(receivers) < _DARK)
    }
    cut = np.flatnonzero(nodes == nodes[0]).tolist()
    fleet_month.fill(store, receivers, hour - days * DAY_S, 24 * days)
    fleet_month.fill_latest(store, receivers, hour, _RUNNING_S, dark_s | dict.fromkeys(cut, CUT_S))
    _label(store, chance, nodes.tolist())
    _record(store, chance, range(hour - days * DAY_S, NOW))
    raised = _past_alarms(chance, receivers, days)
    raised += [_alarm([it], NOW - length_s) for it, length_s in dark_s.items() if it not in cut]
    raised.append(replace(_alarm(cut, NOW - CUT_S), labels={"node": f"node {nodes[0]}"}))
    with alarms.changing(store.database) as connection:
        alarms.save(connection, sorted(raised, key=lambda alarm: alarm.raised))


def _label(store: Store, chance: np.random.Generator, nodes: list[int]) -> None:
    changes = (
        homes.Change(
            fleet_month.names(number)[0],
            {
                "region": f"region {node % _REGIONS}",
                "node": f"node {node}",
                "model": _MODELS[chance.integers(len(_MODELS))],
            },
        )
        for number, node in enumerate(nodes)
    )
    homes.apply(store.database, changes)


def _record(store: Store, chance: np.random.Generator, seconds: range) -> None:
    """Whole channels, with a short still and a fade to black every hour."""
    for number in range(fleet_month.CHANNELS):
        record = dict.fromkeys(seconds, ChannelState.WHOLE)
        for state in (ChannelState.STILL, ChannelState.BLACK) * (len(seconds) // HOUR_S):
            first = int(chance.integers(seconds.start, seconds.stop - 60))
            record |= dict.fromkeys(range(first, first + chance.integers(1, 6)), state)
        records.write(store.database, {fleet_month.names(number)[1]: record})


def _past_alarms(chance: np.random.Generator, receivers: int, days: int) -> list[Alarm]:
    """Each day, one for all homes of each channel, and some for single homes."""
    channels = range(min(receivers, fleet_month.CHANNELS))
    hit: list[Sequence[int]] = [range(it, receivers, fleet_month.CHANNELS) for it in channels]
    hit += [[it] for it in chance.integers(receivers, size=int(_ALARMED * receivers)).tolist()]
    starts = chance.integers(NOW - days * DAY_S, NOW - HOUR_S, days * len(hit)).tolist()
    return [
        _alarm(numbers, start, start + int(chance.integers(20, 2400)))
        for numbers, start in zip(hit * days, starts, strict=True)
    ]


def _alarm(numbers: Sequence[int], start: int, end: int | None = None) -> Alarm:
    return Alarm(
        kind=Kind.NO_SIGNAL,
        channel=fleet_month.names(numbers[0])[1],
        started=start,
        raised=start + 10,
        cleared=end,
        feeds=dict.fromkeys(map(fleet_month.names, numbers), end),
    )
