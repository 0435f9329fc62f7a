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


def test_the_demo_measures_well_and_replaces_an_interrupted_run(stream, tmp_path):
    folder = tmp_path / "what? 100%"
    command = [RRVQ, "demo", stream("h264"), "--output", folder]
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
    options = ("--db=sqlite:///headend.db", "--policy=policy.toml", "--format=json")
    rows = json.loads(run_rrvq("report", *options, cwd=folder).stdout)["rows"]
    homes = {row["receiver"]: row for row in rows}
    assert {row["measured_s"] for row in rows} == {30}
    assert [name for name, row in homes.items() if row["met"]] == ["clean"]
    assert homes["outage"]["unavailable_s"] == 12
    assert homes["freezing"]["severely_errored_s"] == homes["freezing"]["errored_s"] == 4
    assert homes["lossy"]["errored_s"] > 5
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
