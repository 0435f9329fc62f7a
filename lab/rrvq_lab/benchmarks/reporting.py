"""How long `rrvq report` takes over a month of a fleet, and the web page to read that fleet."""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from timeit import repeat

from rrvq_common.errors import RrvqError
from rrvq_common.storage.store import open_store
from rrvq_headend.reports.reckoning.fleet import fleet
from rrvq_lab.benchmarks import fleet_month, markdown
from rrvq_lab.rig.postgres import scratch_database

# 2027-03-01 in Berlin, whose clocks change on the 28th.
_START = 1_803_855_600
_RUNS = 3
_POLICY = """
time_zone = "Europe/Berlin"
maintenance = [{ weekdays = ["tuesday"], start = 02:00:00, end = 03:30:00 }]
[targets]
availability_percent = 99.9
errored_percent = 1
psnr_db = [{ percentile = 0.5, at_least = 35 }]
score = [{ percentile = 5, at_least = 3.5 }]
"""
_HEADS = (
    *("Database", "Receivers", "Errored seconds", "Filling, s"),
    *("JSON, s", "Its CPU, s", "HTML, s", "Its CPU, s", "Fleet, s"),
)


def run(kinds: Sequence[str], fleets: Sequence[int], days: int) -> str:
    return markdown.rows(_HEADS, [_line(kind, size, days) for kind in kinds for size in fleets])


def _line(kind: str, receivers: int, days: int) -> list[str]:
    with scratch_database(kind) as url, tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        with open_store(url) as store:
            measured_s, errored_s = fleet_month.fill(store, receivers, _START, 24 * days)
            filling_s = time.perf_counter() - began
            fleet_s = median(repeat(lambda: fleet(store, _START), number=1, repeat=_RUNS))
        rows = json.loads(_report(url, "json")[0])["rows"]
        if sum(row["measured_s"] for row in rows) != measured_s:
            raise RrvqError("the report does not hold the seconds that were stored")
        policy = Path(folder, "policy.toml")
        policy.write_text(_POLICY)
        period = (
            "--from=2027-03-01",
            f"--to=2027-03-{days + 1:02}" if days < 31 else "--to=2027-04-01",
        )
        times = []
        for form in ("json", "html"):
            runs = [_report(url, form, f"--policy={policy}", *period)[1:] for _ in range(_RUNS)]
            times += [f"{median(column):.2f}" for column in zip(*runs, strict=True)]
    errored = f"{errored_s:,} ({errored_s / measured_s:.2%})"
    return [kind, str(receivers), errored, f"{filling_s:.0f}", *times, f"{fleet_s:.2f}"]


def _report(url: str, form: str, *options: str) -> tuple[bytes, float, float]:
    """The whole command, with Python's start: its output, its time and its CPU time."""
    command = [sys.executable, "-m", "rrvq_common", "report", f"--db={url}", f"--format={form}"]
    began, cpu_s = time.perf_counter(), _children_cpu_s()
    output = subprocess.run([*command, *options], stdout=subprocess.PIPE, check=True).stdout
    elapsed_s = time.perf_counter() - began
    return output, elapsed_s, _children_cpu_s() - cpu_s


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
