"""A generated month of a fleet, written straight into the ledger's tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rrvq_common.results.second import Cause
from rrvq_common.storage import bulk, feeds, ledger, schema
from rrvq_common.storage.ledger import HOUR_S, QUARTER_S
from rrvq_common.storage.store import Store

CHANNELS = 5
# Of every 20 homes on a channel: how many have this share of errored seconds.
_LINES = ((16, 0.0007), (3, 0.01), (1, 0.08))
# The chances that a home's hour holds an outage, lacks a reference in part, or is not measured.
_OUTAGE, _BLIND, _OFF = 0.003, 0.005, 0.01
_VARIANTS = 100


@dataclass(frozen=True)
class _Hour:
    totals: tuple
    states: list[bytes]
    faults: list[bytes]
    measured_s: int
    errored_s: int


def fill(store: Store, receivers: int, start: int, hours: int) -> tuple[int, int]:
    """Write a fleet's hours, and return their measured and errored seconds.

    Once a day, a fault hits a whole channel.
    """
    chance = np.random.default_rng(1)
    pools = [[_hour(chance, share) for _ in range(_VARIANTS)] for _, share in _LINES]
    lines = [pool for (homes, _), pool in zip(_LINES, pools, strict=True) for _ in range(homes)]
    outages = [_hour(chance, 0.01, outage_s=int(chance.integers(10, 2400))) for _ in range(30)]
    blind = [_hour(chance, 0.001, blind_s=int(chance.integers(10, 2400))) for _ in range(30)]
    shared = [_hour(chance, 0.0, outage_s=int(chance.integers(2, 30))) for _ in range(30)]
    measured_s = errored_s = 0
    for number in range(receivers):
        month = {}
        for hour, (draw, pick) in enumerate(chance.random((hours, 2))):
            pool = lines[number // CHANNELS % len(lines)]
            pool = outages if draw < _OUTAGE else blind if draw < _OUTAGE + _BLIND else pool
            if hour % 24 == 4 * (number % CHANNELS):
                month[start + hour * HOUR_S] = shared[hour // 24 % len(shared)]
            elif draw < 1 - _OFF:
                month[start + hour * HOUR_S] = pool[int(pick * len(pool))]
        _write(store, names(number), month)
        measured_s += sum(each.measured_s for each in month.values())
        errored_s += sum(each.errored_s for each in month.values())
    return measured_s, errored_s


def fill_latest(
    store: Store, receivers: int, start: int, length_s: int, dark_s: Mapping[int, int]
) -> None:
    """Write the part of an hour that is still running, after `fill`.

    `dark_s` says for how long some homes, by their number, have had no signal. One home in a
    hundred is switched off.
    """
    chance = np.random.default_rng(2)
    pools = [
        [_hour(chance, share, length_s=length_s) for _ in range(_VARIANTS)] for _, share in _LINES
    ]
    lines = [pool for (homes, _), pool in zip(_LINES, pools, strict=True) for _ in range(homes)]
    for number in range(receivers):
        if number in dark_s:
            hour = _hour(chance, 0.0, dark_s[number], length_s=length_s)
        elif chance.random() >= _OFF:
            hour = lines[number // CHANNELS % len(lines)][chance.integers(_VARIANTS)]
        else:
            continue
        _write(store, names(number), {start: hour})


def names(number: int) -> feeds.Names:
    return f"home {number}", f"channel {number % CHANNELS}"


def _write(store: Store, feed: feeds.Names, month: dict[int, _Hour]) -> None:
    with store.database.writing() as connection:
        feed_id = feeds.find_or_make(connection, [feed])[feed]
        bulk.put(connection, schema.hours, [(feed_id, at, *month[at].totals) for at in month])
        for table in (schema.states, schema.faults):
            rows = [
                (feed_id, at + quarter * QUARTER_S, data)
                for at, hour in month.items()
                for quarter, data in enumerate(getattr(hour, table.name))
                if data
            ]
            bulk.put(connection, table, rows)


def _hour(
    chance: np.random.Generator,
    share: float,
    outage_s: int = 0,
    blind_s: int = 0,
    length_s: int = HOUR_S,
) -> _Hour:
    """One generated hour. Faults last 1 to 4 s, and a clean score scatters by 0.15 around 4.4.

    In one that is not over after `length_s`, the outage is not over either.
    """
    scores = np.clip(chance.normal(440, 15, HOUR_S), 100, 500).astype(int)
    states = ledger.state(ledger.CLEAN, 0, 0) + scores
    causes = np.zeros(HOUR_S, int)
    for at in chance.integers(HOUR_S, size=chance.poisson(share * HOUR_S / 2.5)):
        causes[at : at + chance.integers(1, 5)] = ledger.CAUSES.index(Cause.TRANSMISSION)
    first = int(chance.integers(HOUR_S - max(outage_s, blind_s)))
    if length_s < HOUR_S:
        first = length_s - outage_s
        states[length_s:] = causes[length_s:] = 0
    causes[first : first + outage_s] = ledger.CAUSES.index(Cause.NO_SIGNAL)
    causes[first : first + blind_s] = 0
    states[first : first + blind_s] = ledger.state(ledger.NO_REFERENCE, 0, 440)
    bad = np.flatnonzero(causes)
    states[bad] = [ledger.state(ledger.ERRORED, causes[at], scores[at] // 3 + 100) for at in bad]
    no_signal = causes[bad] == ledger.CAUSES.index(Cause.NO_SIGNAL)
    mse = 10 ** chance.normal(1.3, 0.7, len(bad))
    faults = np.zeros(len(bad), ledger.FAULT)
    for name, values in {
        "offset": bad % QUARTER_S,
        "state": states[bad],
        "frames": 25,
        "damaged_frames": 12 * ~no_signal,
        "missing_frames": 25 * no_signal,
        "damaged_millionths": np.minimum(mse * 2000, 1e6),
        "frozen_millionths": 1e6 * no_signal,
        "mse": mse,
        "mse_low": 0.8 * mse,
        "mse_high": 1.25 * mse,
        "rtp_lost": 3,
    }.items():
        faults[name] = values
    return _Hour(
        ledger.roll_up(states),
        [ledger.pack_states(quarter) for quarter in states.reshape(4, -1) if quarter.any()],
        [faults[bad // QUARTER_S == quarter].tobytes() for quarter in range(4)],
        length_s - blind_s,
        len(bad),
    )
