"""The database that the release wrote, made again from its text."""

import json
from dataclasses import asdict
from pathlib import Path

import sqlalchemy as sa

from rrvq_common.storage import tokens

PINNED = Path(__file__).with_name("pinned")
# The holder of `receiver.token`. It has results in the outbox.
HOME = "Küche 2"
# The options of each pinned report, by its file.
REPORTS = {
    "report.json": ["--channel=one", f"--policy={PINNED / 'policy.toml'}"],
    "report.csv": ["--channel=one", f"--policy={PINNED / 'policy.toml'}"],
    "report-of-a-period.json": [
        "--channel=one",
        "--from=2026-01-20T21:59:15",
        "--to=2026-01-20T22:00:20",
    ],
    "report-with-gaps.json": ["--channel=two"],
}


def pinned_text(name):
    return (PINNED / name).read_text("utf-8")


def pinned_lines(name):
    return [json.loads(line) for line in pinned_text(name).splitlines()]


def token(name):
    return pinned_text(f"{name}.token").strip()


def load(url):
    """Fill an empty database, without any code or migration of today's."""
    engine = sa.create_engine(
        url.replace("postgresql://", "postgresql+psycopg://"), isolation_level="AUTOCOMMIT"
    )
    kind = engine.dialect.name
    with engine.connect() as connection:
        for statement in pinned_text(f"schema-{kind}.sql").split(";\n")[:-1]:
            connection.exec_driver_sql(statement)
        tables = sa.MetaData()
        tables.reflect(connection)
        connection.exec_driver_sql("BEGIN")
        for name, row in pinned_lines("rows.jsonl"):
            table = tables.tables[name]
            packed = [key for key in row if isinstance(table.c[key].type, sa.LargeBinary)]
            connection.execute(table.insert(), row | {k: bytes.fromhex(row[k]) for k in packed})
        for name in ("feeds", "outbox") if kind == "postgresql" else ():
            connection.exec_driver_sql(f"SELECT setval('{name}_id_seq', max(id)) FROM {name}")
        connection.exec_driver_sql("COMMIT")
    engine.dispose()
    return url


def contents(store):
    """All that a store reads of that database, by subject, as JSON would hold it."""
    found = {}
    for latest in store.latest():
        feed = latest.receiver, latest.channel
        found[f"latest of {feed}"] = [_second(latest.second)]
        found[f"seconds of {feed}"] = [_second(each) for each in store.load(*feed)]
        found[f"set aside of {feed}"] = [_second(each) for each in store.load_set_aside(*feed)]
        found[f"outbox of {latest.receiver}"] = [
            {"id": each.id, "channel": each.channel, "message": each.message.SerializeToString()}
            for each in store.pending(latest.receiver, 1000)
        ]
    for table, row in pinned_lines("rows.jsonl"):
        if table == "thumbnails":
            thumbnail = store.nearest_thumbnail(row["channel"], row["start"], within_s=0)
            found[f"thumbnail at {row['start']}"] = [asdict(thumbnail)] if thumbnail else []
    found["holders"] = [asdict(holder) for holder in tokens.holders(store)]
    for name in ("receiver", "viewer", "revoked"):
        holder = tokens.check(store, token(name))
        found[f"holder of {name}.token"] = [asdict(holder)] if holder else []
    return json.loads(json.dumps(found, default=_plain))


def pinned_contents():
    """What the release read. A line may stand for a run of seconds that differ only in `start`."""
    found = {}
    for subject, count, value in pinned_lines("contents.jsonl"):
        found.setdefault(subject, []).extend(
            value | {"start": value["start"] + step} if step else value for step in range(count)
        )
    return found


def differences(released, today, path=""):
    """Where today's JSON lacks a released value. An object may gain keys."""
    if isinstance(released, dict) and isinstance(today, dict):
        for key, value in released.items():
            if key in today:
                yield from differences(value, today[key], f"{path}.{key}")
            else:
                yield f"{path}.{key} is gone"
    elif isinstance(released, list) and isinstance(today, list):
        if len(released) != len(today):
            yield f"{path} had {len(released)} entries, and has {len(today)}"
        for index, pair in enumerate(zip(released, today, strict=False)):
            yield from differences(*pair, f"{path}[{index}]")
    elif not _same(released, today):
        yield f"{path} was {released!r}, and is {today!r}"


def _same(released, today):
    if type(released) is float and type(today) in (int, float):
        # The last digits of a sum or a logarithm depend on the processor.
        return abs(today - released) <= 1e-9 * abs(released)
    return type(released) is type(today) and released == today


def _second(second):
    values = asdict(second)
    if blocks := values["worst_map"]:
        blocks["mse"] = [[float(f"{mse:.4g}") for mse in row] for row in blocks["mse"].tolist()]
    return values


def _plain(value):
    return value.hex() if isinstance(value, bytes) else str(value)
