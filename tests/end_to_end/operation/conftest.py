import json
import os
import re
import subprocess
from dataclasses import dataclass

import pytest

from rrvq_common.storage import tokens
from rrvq_common.storage.store import open_store
from support.guarded import eventually
from support.processes import RRVQ, run_rrvq
from support.sample_seconds import clean
from support.scraping import scrape
from support.streams import small_stream

LONG_AGO = -1_000_000_000


@dataclass(frozen=True)
class Operated:
    """What a headend and a receiver, set up by one file, showed when all was uploaded."""

    headend: dict
    receiver: dict
    stored: list
    headend_log: list
    receiver_log: list
    old_seconds: list
    exit_statuses: list


@pytest.fixture(scope="package")
def operated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operated")
    common = 'metrics = "127.0.0.1:0"\nlog_format = "json"\n'
    (folder / "rrvq.toml").write_text(
        f'[headend]\n{common}db = "sqlite:///h.db"\nlisten = "127.0.0.1:0"\n'
        f"require_tokens = true\nreport_days = 400\n"
        f"[headend.channels]\n'o\"ne' = '{small_stream()}'\n"
        f'[receiver]\n{common}db = "sqlite:///r.db"\nsource = "-"\nchannel = \'o"ne\'\n'
    )
    damaged = folder / "damaged.ts"
    run_rrvq("impair", small_stream(), damaged, "--loss", 3, "--seed", 1)
    env = os.environ | {"RRVQ_CONFIG": str(folder / "rrvq.toml")}
    processes = []

    def start(name, **variables):
        with (folder / name).open("w") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": log}
            processes.append(subprocess.Popen([RRVQ, name], env=env | variables, **pipes))
        return logged(name, r"metrics at (http://\S+/metrics)")

    def logged(name, pattern):
        def found():
            assert processes[-1].poll() is None, (folder / name).read_text()
            return re.search(pattern, (folder / name).read_text())

        eventually(found)
        return found()[1]

    with open_store(f"sqlite:///{folder}/h.db") as store:
        store.save("old", "one", [clean(LONG_AGO)])
        token = tokens.issue(store, "home", tokens.Role.RECEIVER)
        try:
            headend_url = start("headend")
            address = logged("headend", r'listening on (\S+)"')
            logged("headend", "(expired)")
            receiver_url = start("receiver", RRVQ_HEADEND=address, RRVQ_TOKEN=token)
            # The pipe stays open, and so the receiver stays up to be scraped.
            processes[1].stdin.write(damaged.read_bytes() * 4)
            processes[1].stdin.flush()
            eventually(lambda: scrape(receiver_url)["rrvq_receiver_frames_total", "damaged"])
            eventually(lambda: scrape(receiver_url)["rrvq_receiver_frames_total", "intact"])
            receiver = scrape(receiver_url)
            processes[1].stdin.close()
            processes[1].wait(120)
            headend = scrape(headend_url)
            processes[0].terminate()
            statuses = [process.wait(60) for process in processes]
        finally:
            for process in processes:
                process.kill()
                process.wait()
        old, stored = store.load("old", "one"), store.load("home", 'o"ne')
    logs = [(folder / name).read_text().splitlines() for name in ("headend", "receiver")]
    return Operated(
        headend, receiver, stored, *([*map(json.loads, x)] for x in logs), old, statuses
    )
