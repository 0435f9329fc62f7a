"""The soak: a moment of it, and that it notices what it is there to notice."""

import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.results.metrics import BETWEEN_TURNS
from rrvq_common.results.second import Cause, Second
from rrvq_lab.benchmarks import soak
from rrvq_lab.benchmarks.soak_accounts import Account, Sample, fault_of, process_table
from rrvq_lab.benchmarks.soak_homes import HOMES
from rrvq_lab.benchmarks.soak_studio import Studio
from rrvq_lab.impair.loss import RandomLoss
from rrvq_lab.rig.children import STALL_S, Child


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_moment_of_the_soak_accounts_for_both_ends(tmp_path):
    with ExitStack() as stack:
        homes = {"lossy": HOMES["lossy"]}
        tables, fault = soak.soak(tmp_path, Studio(tmp_path, stack), homes, 2, RandomLoss(0))
    lines = [line.strip("| ").split(" | ") for line in tables.splitlines()]
    headend, receiver, seconds = (line for line in lines if line[0] in ("headend", "lossy"))
    assert fault is None
    assert min(float(headend[1]), float(receiver[1])) > 10
    assert (seconds[1], int(seconds[2]) > 0, seconds[3:5]) == ("h264", True, ["0", "0"])


def account(written, stored=None, **metrics):
    seconds = [
        Second(start, 5, 0, 0, 0, None, 0, 0, Cause.NONE, metrics=metrics)
        for start in stored or written
    ]
    return Account("ada", "one", written, seconds)


@pytest.mark.parametrize(
    ("found", "lost", "doubled"),
    [
        (account([1, 2, 3]), 0, 0),
        (account([1, 2, 2, 3]), 0, 1),
        (account([1, 2, 43]), 40, 0),
        (account([1, 2, 3], stored=[1, 3]), 1, 0),
        (account([1, 2, 43], **{BETWEEN_TURNS: 60}), 0, 0),
        (account([1, 3, 43, 114], **{BETWEEN_TURNS: 60}), 1, 0),
    ],
)
def test_lost_and_doubled_seconds_are_a_fault(found, lost, doubled):
    assert (found.lost, found.doubled) == (lost, doubled)
    assert bool(fault_of([found])) == bool(lost or doubled)


def test_growth_is_counted_from_the_end_of_the_warm_up():
    samples = [Sample(at, at / 10, 100 * at, 10 + at, 7) for at in range(6)]
    line = "| leaky | 100.0 | 300.0 | 500.0 | 500.0 | +400.0% | 13 to 15 | 7 to 7 | 10.0% |"
    assert line in process_table({"leaky": samples})


def test_a_traceback_an_end_and_a_stall_are_each_named(tmp_path):
    script = "import traceback\ntry: {}['key']\nexcept KeyError: traceback.print_exc()\nexit('bye')"
    with (tmp_path / "ada.log").open("wb") as log:
        child = Child("ada", tmp_path, subprocess.Popen([sys.executable, "-c", script], stderr=log))
    child.process.wait()
    with pytest.raises(RrvqError, match=r"'ada' logged a traceback: KeyError: 'key'$"):
        child.check_log()
    with pytest.raises(RrvqError, match="'ada' has ended: bye"):
        child.open_files()
    feed, later_s = soak.Feed(child, "one", tmp_path / "ada.log"), time.monotonic() + 2 * STALL_S
    feed.check_growing(later_s)
    with pytest.raises(RrvqError, match="'ada' stalled: no result of 'one'"):
        feed.check_growing(later_s + STALL_S + 1)
