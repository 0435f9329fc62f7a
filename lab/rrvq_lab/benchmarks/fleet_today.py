"""A generated fleet as an operations room meets it: history, labels, and trouble that goes on."""

from __future__ import annotations

import numpy as np

from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage import homes, records
from rrvq_common.storage.ledger import DAY_S
from rrvq_common.storage.store import Store
from rrvq_lab.benchmarks import fleet_month

# 2027-03-15 at 13:55 UTC. Late in the hour and within a quarter, a page has most rows to read.
NOW = 1_805_118_900
CUT_S = 200
_RUNNING_S = NOW % 3600
_REGIONS, _NODES = 12, 250
_MODELS = ("Box 4K", "Box HD", "Stick", "Smart TV")
# The share of homes whose own line is dead now.
_DARK = 0.003


def fill(store: Store, receivers: int, days: int) -> None:
    """Write `days` of history up to NOW. The homes of one node have had no signal for CUT_S."""
    chance = np.random.default_rng(3)
    hour = NOW - _RUNNING_S
    nodes = chance.integers(min(_NODES, 1 + receivers // 20), size=receivers)
    dark_s = {
        int(number): int(chance.integers(20, _RUNNING_S))
        for number in np.flatnonzero(chance.random(receivers) < _DARK)
    }
    dark_s |= dict.fromkeys(np.flatnonzero(nodes == nodes[0]).tolist(), CUT_S)
    fleet_month.fill(store, receivers, hour - days * DAY_S, 24 * days)
    fleet_month.fill_latest(store, receivers, hour, _RUNNING_S, dark_s)
    changes = (
        homes.Change(
            fleet_month.names(number)[0],
            {
                "region": f"region {node % _REGIONS}",
                "node": f"node {node}",
                "model": _MODELS[chance.integers(len(_MODELS))],
            },
        )
        for number, node in enumerate(nodes.tolist())
    )
    homes.apply(store.database, changes)
    for number in range(fleet_month.CHANNELS):
        record = dict.fromkeys(range(hour - days * DAY_S, NOW), ChannelState.WHOLE)
        for state in (ChannelState.STILL, ChannelState.BLACK) * 24 * days:
            first = NOW - int(chance.integers(60, days * DAY_S))
            record |= dict.fromkeys(range(first, first + chance.integers(1, 6)), state)
        records.write(store.database, {fleet_month.names(number)[1]: record})
