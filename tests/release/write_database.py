"""Has the release write the pinned database, and read it back. `generate.py` runs this.

Only the release runs this file, so its imports keep the release's layout.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import sqlalchemy as sa
from rrvq_common.metric_names import METRICS
from rrvq_headend.reports.pictures import Still
from rrvq_headend.thumbnails import _jpeg
from rrvq_receiver.unplaced import Unplaced

from release.released_database import HOME, PINNED, contents
from rrvq_common.results import BlockMap, Cause, Estimate, Second
from rrvq_common.storage import schema, tokens, trimming
from rrvq_common.storage.store import open_store

# 2026-01-20T21:59:00Z. A whole minute is deflated; the half after it, in the next hour, is plain.
T0 = 1_768_946_340
LENGTH_S = 90
WIDTH, HEIGHT = 96, 64


def clean(offset):
    metrics = {"quantiser": 24.5, "bit_rate_kbps": 3000 + offset // 30, "rtp_lost": 0}
    second = Second(T0 + offset, 25, 0, 0, 0, Estimate(0.0, 0.0, 0.0), 0.0, 0.0, Cause.NONE)
    return replace(second, score=4.5, metrics=metrics)


def damaged(offset, mse, share=0.125):
    blocks = np.array([[0, 0.5, 1], [2, 0, 2.5]], np.float32) * mse
    return replace(
        clean(offset),
        damaged_frames=7,
        missing_frames=2,
        estimate=Estimate(mse, mse / 1.5, mse * 1.25),
        damaged_share=share,
        frozen_share=0.08,
        cause=Cause.TRANSMISSION,
        worst_map=BlockMap(25 * offset + 3, 32, blocks),
        score=2.75,
        metrics={"borer_jerkiness": 0.3, "ts_continuity_errors": 3, "rtp_lost": offset},
    )


def lost(offset, cause):
    changes = {"damaged_frames": 0, "missing_frames": 25, "frozen_share": 1.0, "score": 1.0}
    return replace(damaged(offset, 900.5, 0.75), cause=cause, **changes)


def unmeasured(offset):
    return replace(clean(offset), unmeasured_frames=25, estimate=None, score=None, metrics={})


def fill(store):
    def save(receiver, channel, special, offsets=range(LENGTH_S)):
        special = {second.start - T0: second for second in special}
        seconds = [special.get(offset) or clean(offset) for offset in offsets]
        for first in range(0, len(seconds), 10):
            store.save(receiver, channel, seconds[first : first + 10])

    # Channel one is measured in every second, so that its verdicts rest on nothing else.
    # Each stored metric has its place in the list, from 1, as its value.
    places = {metric.name: place for place, metric in enumerate(METRICS, 1)}
    save("clean", "one", [replace(clean(10), metrics=places), replace(clean(70), metrics=places)])
    outage = [lost(offset, Cause.NO_SIGNAL) for offset in range(54, 66)]
    save("outage", "one", [damaged(20, 40.25), *outage])
    shared = [damaged(20, 65.025), replace(damaged(21, 300.0, 0.27), metrics=places)]
    save("lossy", "one", [damaged(3, 12.0), *shared, lost(40, Cause.FREEZE), damaged(80, 9.5)])
    coarse = replace(clean(35), cause=Cause.COMPRESSION, score=3.1)
    save(HOME, "one", [replace(damaged(22, 30.0), estimate=Estimate(30.0)), coarse])
    store.save("lossy", "one", [clean(20), damaged(21, 100.0)])

    partly = replace(clean(12), unmeasured_frames=5)
    special = [unmeasured(10), unmeasured(11), partly, damaged(30, 20.0)]
    save("patchy", "two", special, [*range(15), *range(25, 40)])
    save("studio", "three", [replace(clean(1), cause=Cause.SOURCE, score=1.5)], range(3))

    waiting = [clean(0), clean(1), damaged(2, 50.0)]
    store.save(HOME, "four", waiting, for_upload=True)
    store.acknowledge(store.pending(HOME, 1))
    with store.database.writing() as connection:
        trimming._strip_waiting(connection)
    store.save(HOME, "four", [clean(60), damaged(61, 70.0)], for_upload=True)
    clock = SimpleNamespace(boot="0a1b2c3d", base_s=T0 - 1000.25, shift_s=0)
    Unplaced(store, HOME, clock).add("two", [unmeasured(offset) for offset in range(3)])

    # One second may hold several pictures, for homes that lag by different times.
    for offset, frames in {21: (525,), 54: (1350, 1400)}.items():
        store.save_thumbnail("one", T0 + offset, b"".join(map(thumbnail, frames)))

    holders = {"receiver": (HOME, "receiver"), "viewer": ("wall", "viewer")}
    for file, (name, role) in (holders | {"revoked": ("moved out", "receiver")}).items():
        secret = f"not-a-secret-{file}".ljust(43, "0")
        with patch("secrets.token_urlsafe", return_value=secret), patch("time.time", lambda: T0):
            write(f"{file}.token", [tokens.issue(store, name, tokens.Role(role))])
    with patch("time.time", lambda: T0 + 60):
        tokens.revoke(store, "moved out")


def thumbnail(frame):
    luma = np.tile(np.arange(WIDTH, dtype=np.uint8), (HEIGHT, 1)) + frame % 100
    return _jpeg(luma, Still(frame, 25, WIDTH, HEIGHT).comment)


def write_schema(url):
    """The statements with which the release makes a database."""
    statements = []

    def note(_connection, _cursor, statement, *_):
        if statement.split()[0] in ("CREATE", "ALTER", "INSERT"):
            statements.append("\n".join(map(str.rstrip, statement.strip().splitlines())))

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    with open_store(url) as store, store.database.reading() as connection:
        kind = connection.dialect.name
        for name in ("journal_mode", "auto_vacuum") if kind == "sqlite" else ():
            value = connection.exec_driver_sql(f"PRAGMA {name}").scalar_one()
            statements.insert(0, f"PRAGMA {name}={value}")
    sa.event.remove(sa.Engine, "before_cursor_execute", note)
    write(f"schema-{kind}.sql", [f"{each.expandtabs(4)};" for each in statements])


def rows(store):
    with store.database.reading() as connection:
        for table in schema.metadata.sorted_tables:
            for row in connection.execute(table.select().order_by(*table.primary_key)):
                yield table.name, dict(row._mapping)


def runs(found):
    for subject, values in found.items():
        lines = []
        for value in values:
            count, first = lines[-1] if lines else (0, {})
            if "start" in first and value == first | {"start": first["start"] + count}:
                lines[-1][0] += 1
            else:
                lines.append([1, value])
        yield from ((subject, *line) for line in lines or [(0, None)])


def write(name, lines):
    (PINNED / name).write_text("".join(f"{line}\n" for line in lines), "utf-8")


def write_json(name, values):
    write(name, [json.dumps(each, ensure_ascii=False, default=bytes.hex) for each in values])


def main(site, sqlite_url, postgresql_url):
    assert Path(schema.__file__).is_relative_to(site), "this is not the release"
    write_schema(postgresql_url)
    write_schema(sqlite_url)
    with open_store(sqlite_url) as store:
        fill(store)
        write_json("rows.jsonl", rows(store))
        write_json("contents.jsonl", runs(contents(store)))


if __name__ == "__main__":
    main(*sys.argv[1:])
