"""How fast the headend's database takes uploads, and how much room a second takes in it."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import decode_second, encode_second
from rrvq_common.results.metrics import METRICS
from rrvq_common.results.second import BlockMap, Cause, Estimate, Second
from rrvq_common.storage import schema
from rrvq_common.storage.ledger import HOUR_S
from rrvq_common.storage.store import Store, Upload, open_store
from rrvq_lab.benchmarks import markdown
from rrvq_lab.rig.postgres import scratch_database

UPLOAD_S = 5
GROUP_UPLOADS = 200
# The run begins here in an hour that is stored up to then, so that roll-ups have their mean size.
_LEAD_S = HOUR_S // 2 + 300
_START = 1_800_000_000
_NOISY = [metric.name for metric in METRICS if metric.unit in ("score", "index", "QP", "ms")]
_COUNTERS = [metric.name for metric in METRICS if metric.unit in ("count", "share")]
_HEADS = ("Database", "Receiver-seconds a second", "Our CPU, µs each", "Bytes a clean second")


def run(kinds: Sequence[str], receivers: int, duration_s: int) -> str:
    lines = []
    for kind in kinds:
        with scratch_database(kind) as url, open_store(url) as store:
            rate, cpu_s = measure_rate(store, receivers, duration_s)
        with scratch_database(kind) as url, open_store(url) as store:
            detail, ledger = _clean_bytes(store, max(1, receivers // 100))
        size = f"{detail:.1f} of detail, {ledger:.1f} for reports"
        lines.append([kind, f"{rate:,.0f}", f"{1e6 * cpu_s:.0f}", size])
    return markdown.rows(_HEADS, lines)


def measure_rate(store: Store, receivers: int, duration_s: int) -> tuple[float, float]:
    """The receiver-seconds stored each second, and the CPU time of each.

    It times one thread from the uploads' messages to their commit. Every tenth home is damaged.
    """
    chance = np.random.default_rng(1)
    names = [f"home {number}" for number in range(receivers)]
    times = range(_START, _START + _LEAD_S + duration_s)
    damaged, clean = (
        [sample_second(chance, at, damaged=bad) for at in times] for bad in (True, False)
    )
    _lead_in(store, names, [damaged[:_LEAD_S], clean[:_LEAD_S]])
    messages = [list(map(encode_second, seconds[_LEAD_S:])) for seconds in (damaged, clean)]
    began, cpu_s = time.perf_counter(), time.process_time()
    for offset in range(0, duration_s, UPLOAD_S):
        for first in range(0, receivers, GROUP_UPLOADS):
            uploads = []
            for number in range(first, min(first + GROUP_UPLOADS, receivers)):
                sent = messages[number % 10 > 0][offset : offset + UPLOAD_S]
                uploads.append(Upload(names[number], "one", list(map(decode_second, sent))))
            store.save_many(uploads)
    elapsed_s, cpu_s = time.perf_counter() - began, time.process_time() - cpu_s
    for number in (0, receivers - 1):
        stored = store.load(names[number], "one", _START + _LEAD_S)
        if list(map(encode_second, stored)) != messages[number % 10 > 0]:
            raise RrvqError("the database does not hold what was uploaded")
    return receivers * duration_s / elapsed_s, cpu_s / (receivers * duration_s)


def _lead_in(store: Store, names: Sequence[str], samples: Sequence[Sequence[Second]]) -> None:
    """Save a damaged and a clean home, and copy their ledgers to all the others."""
    store.save_many([Upload(name, "one", samples[0][-1:]) for name in names[::10]])
    store.save_many([Upload(name, "one", samples[1][-1:]) for name in {*names} - {*names[::10]}])
    store.save_many([Upload(*pair) for pair in zip(names, ["one"] * 2, samples, strict=False)])
    with store.database.writing() as connection:
        query = sa.select(schema.feeds.c.receiver, schema.feeds.c.id)
        ids = dict(connection.execute(query).all())
        connection.execute(schema.feeds.update().values(first_packet=samples[0][0].start))
        for table in (schema.states, schema.faults, schema.hours):
            models = [
                connection.execute(table.select().where(table.c.feed_id == ids[name])).all()
                for name in names[:2]
            ]
            connection.execute(table.delete())
            rows = [
                {**row._mapping, "feed_id": ids[name]}
                for number, name in enumerate(names)
                for row in models[number % 10 > 0]
            ]
            connection.execute(table.insert(), rows)


def _clean_bytes(store: Store, receivers: int) -> tuple[float, float]:
    """What an hour of clean homes adds to the tables and their indexes, with dead rows gone."""
    chance = np.random.default_rng(2)
    empty = _table_bytes(store)
    for first in range(_START, _START + HOUR_S, 300):
        times = range(first, first + 300)
        homes = (
            [sample_second(chance, at, damaged=False) for at in times] for _ in range(receivers)
        )
        store.save_many([Upload(f"home {n}", "one", each) for n, each in enumerate(homes)])
    detail, ledger = (_table_bytes(store) - empty) / (receivers * HOUR_S)
    return detail, ledger


def _table_bytes(store: Store) -> np.ndarray:
    sizes = "SELECT sum(pgsize) FROM dbstat JOIN sqlite_master USING (name) WHERE tbl_name = :name"
    with store.database.reading() as connection:
        if not store.database.is_sqlite:
            sizes = "SELECT pg_total_relation_size(CAST(:name AS regclass))"
            connection.rollback()
            connection.execution_options(isolation_level="AUTOCOMMIT").exec_driver_sql(
                "VACUUM FULL"
            )
        return np.array(
            [
                sum(connection.scalar(sa.text(sizes), {"name": table.name}) for table in tables)
                for tables in (schema.DETAIL, schema.LEDGER)
            ]
        )


def sample_second(chance: np.random.Generator, start: int, *, damaged: bool) -> Second:
    """A made-up result. Each measure of the picture is new noise, which no packing foresees."""
    metrics = dict(zip(_NOISY, chance.lognormal(1, 0.2, len(_NOISY)).tolist(), strict=True))
    metrics |= dict.fromkeys(_COUNTERS, 3 if damaged else 0)
    metrics["bit_rate_kbps"] = round(chance.normal(6000, 300))
    score = min(5, chance.normal(3 if damaged else 4.4, 0.15))
    if not damaged:
        return Second(start, 25, 0, 0, 0, Estimate(0, 0, 0), 0, 0, Cause.NONE, None, score, metrics)
    blocks = np.zeros((34, 60), np.float32)
    blocks[:6] = 10 ** chance.normal(2, 0.6, (6, 60))
    mse, worst = float(blocks.mean()), BlockMap(start % HOUR_S * 25, 32, blocks)
    estimate = Estimate(mse, 0.8 * mse, 1.25 * mse)
    return Second(
        start, 25, 12, 1, 0, estimate, 0.1, 0.04, Cause.TRANSMISSION, worst, score, metrics
    )
