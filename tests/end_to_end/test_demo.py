import json
import re
import shutil
import signal
import socket
import subprocess
from subprocess import PIPE

import httpx
import numpy as np
import pytest
from PIL import Image

from rrvq_lab.demo.figure import colours
from support.processes import RRVQ, TIMEOUT_S, error_line, run_rrvq


def check_the_story(report, text):
    """Live, a fault may touch one second more than it lasts."""
    homes = {row["receiver"]: row for row in report["rows"]}
    assert all(row["measured_s"] in (29, 30) for row in homes.values())
    verdicts = dict.fromkeys(("lossy", "outage", "freezing"), "breached")
    verdicts |= dict.fromkeys(("clean", "transcoded"), "met")
    assert {name: row["verdict"] for name, row in homes.items()} == verdicts
    assert homes["lossy"]["errored_s"] > 5
    assert homes["freezing"]["errored_s"] in (4, 5)
    assert homes["freezing"]["severely_errored_s"] in (3, 4, 5)
    assert homes["freezing"]["missing_frames"] == 4 * 13

    outage = homes["outage"]
    assert outage["unavailable_s"] in (12, 13)
    assert outage["errored_s"] == 0
    # Only a second that was settled from the record counts against a home without a PSNR.
    assert outage["unestimated_s"] > 0
    said = f"{outage['unavailable_s']} s unavailable, {outage['unestimated_s']} s settled"
    assert re.search(rf"outage +Its line was dead for 12 s.*\n +Report: breached; {said}", text)

    (upstream,) = (each for each in report["incidents"] if each["origin"] == "upstream")
    assert set(upstream["receivers"]) == set(homes)
    assert upstream["cause"] == "no_signal"
    assert all(row["excused_s"] == row["upstream_s"] >= 2 for row in homes.values())
    assert homes["clean"]["causes"]["no_signal"] in (3, 4)
    assert homes["clean"]["causes"]["source"] in (1, 2)
    assert homes["clean"]["errored_s"] == homes["clean"]["unavailable_s"] == 0
    assert homes["transcoded"]["errored_s"] == homes["transcoded"]["unavailable_s"] == 0
    assert "Report: 1 upstream incident;" in text
    own = [each["receivers"] for each in report["incidents"] if each["origin"] == "delivery"]
    assert sorted(own) == [["freezing"], ["lossy"], ["outage"]]


@pytest.mark.alone
def test_the_demo_tells_its_faults_apart_and_replaces_an_interrupted_run(stream, tmp_path):
    folder = tmp_path / "what? 100%"
    command = [RRVQ, "demo", stream("h264"), "--output", folder, "--loss=0"]
    with subprocess.Popen(command, stderr=PIPE, text=True) as first:
        port = next(m for line in first.stderr if (m := re.search(r"127.0.0.1:(\d+)", line)))[1]
        first.send_signal(signal.SIGINT)
        assert "Traceback" not in first.stderr.read()
    assert first.returncode == 130
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", int(port)))

    command = [RRVQ, "demo", "--output", folder, "--serve"]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as second:
        try:
            url = next(m for line in second.stderr if (m := re.search(r"page at (\S+)", line)))[1]
            assert httpx.get(url, trust_env=False, timeout=TIMEOUT_S).status_code == 200
        finally:
            second.send_signal(signal.SIGINT)
        text = second.stdout.read()
    assert second.returncode == 0
    assert re.search(r"right for (\d+) of \1 decoded", text)
    assert float(re.search(r"Block MSE +r = ([\d.]+)", text)[1]) > 0.7
    written = json.loads((folder / "report.json").read_text())
    period = (f"--from={written['rows'][0]['start']}", f"--to={written['rows'][0]['end']}")
    options = ("--db=sqlite:///headend.db", "--policy=policy.toml", "--format=json", *period)
    report = json.loads(run_rrvq("report", *options, cwd=folder).stdout)
    # Nothing was still on its way, or waiting to be settled, when the demo reported.
    assert report == written
    check_the_story(report, text)
    assert "the headend is back" in (folder / "outage.log").read_text()
    assert "the copy: 384x216 for 512x288" in (folder / "transcoded.log").read_text()
    assert "freezing" in (folder / "report.html").read_text()
    with Image.open(folder / "damage.png") as picture:
        assert picture.width > 3 * 512


def test_the_demo_keeps_files_that_are_not_its_own(stream, tmp_path):
    own = shutil.copy(stream("h264"), tmp_path / "reference.ts")
    assert "overwrite" in error_line("demo", "--output", tmp_path)
    (tmp_path / ".rrvq-demo").touch()
    assert "overwrite the input" in error_line("demo", own, "--output", tmp_path)
    assert own.read_bytes() == stream("h264").read_bytes()


def test_a_missing_video_leaves_nothing_behind(tmp_path):
    assert "no such file" in error_line("demo", "absent.mp4", cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_scale_can_be_read_without_colour():
    ramp = Image.fromarray(colours(np.geomspace(1, 10_000, 30)[None]))
    assert (np.diff(np.asarray(ramp.convert("L"), int)) > 0).all()
