"""The installed commands, as separate processes."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from support.measuring import damaged, output_arguments, read_run
from support.processes import TIMEOUT_S, error_line, run_rrvq, running_headend


@pytest.fixture(scope="module")
def headend(stream):
    with running_headend({"one": stream("h264"), "Das Zweite ü": stream("mpeg2")}) as running:
        yield running


def receive(source, folder, *arguments):
    folder.mkdir(exist_ok=True)
    return run_rrvq("receiver", source, *arguments, *output_arguments(folder), cwd=folder)


def report(db):
    rows = json.loads(run_rrvq("report", "--db", db, "--format", "json").stdout)["rows"]
    return {row["receiver"]: row for row in rows}


def test_several_receivers_and_channels_at_once_reach_the_report(headend, stream, tmp_path):
    homes = {
        "clean": ("one", stream("h264")),
        "lossy": ("Das Zweite ü", damaged(stream("mpeg2"), tmp_path)),
    }

    def run(name):
        channel, source = homes[name]
        options = ("--channel", channel, "--headend", headend.address, "--id", name)
        receive(source, tmp_path / name, *options, "--start-time", "2030-01-01T01:00:00+01:00")

    with ThreadPoolExecutor() as pool:
        list(pool.map(run, homes))
    read_run(tmp_path / "lossy").assert_statuses_true(stream("mpeg2"))
    rows = report(headend.db)
    assert (rows["clean"]["measured_s"], rows["clean"]["errored_s"]) == (2, 0)
    assert (rows["lossy"]["channel"], rows["lossy"]["errored_s"]) == ("Das Zweite ü", 2)
    assert rows["lossy"]["start"].startswith("2030-01-01T00:00:00")


def test_without_its_headend_a_receiver_warns_and_uploads_next_time(headend, stream, tmp_path):
    common = (stream("h264"), tmp_path, "--channel", "one", "--id", "cut off")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{closed.getsockname()[1]}"
        done = receive(*common, "--headend", nowhere, "--start-time", "2030-01-01T00:00:00")
    assert "without a reference" in done.stderr
    run = read_run(tmp_path)
    assert set(run.column("status")) == {"unmeasured"} and set(run.column("mse")) == {None}
    receive(*common, "--headend", headend.address, "--start-time", "2030-01-01T00:00:02")
    row = report(headend.db)["cut off"]
    assert (row["no_reference_s"], row["measured_s"]) == (2, 2)


def test_wrong_calls_get_one_line_that_names_the_cause(headend, stream, tmp_path):
    video, text = stream("h264"), tmp_path / "notes.ts"
    text.write_text("not a video\n" * 100)
    cases = {
        "no such file": ("headend", "--channel", "a=absent.ts", "--listen", "127.0.0.1:0"),
        "not a video": ("compare", video, text),
        "no channel 'three'": ("receiver", video, "--channel=three", "--headend", headend.address),
        "in use": ("headend", "--channel", f"a={video}", "--listen", headend.address),
        "database": ("receiver", video, "--channel", "one", "--db", "non:sense"),
        "NAME=SOURCE": ("headend", "--channel", video),
        "HOST:PORT": ("receiver", video, "--channel", "one", "--headend", "localhost:"),
        "already an input": ("compare", video, text, "--frames", text),
    }
    for cause, arguments in cases.items():
        assert cause in error_line(*arguments, cwd=tmp_path)


def test_a_headend_serves_the_page_under_its_policy(stream, tmp_path):
    (tmp_path / "policy.toml").write_text('time_zone = "Asia/Tokyo"')
    options = ("--web=127.0.0.1:0", f"--policy={tmp_path}/policy.toml")
    with running_headend({"one": stream("h264")}, *options) as headend:
        url = re.search(r"page at (\S+)", headend.log.read_text())[1]
        answer = httpx.get(f"{url}api/v1/report", trust_env=False, timeout=TIMEOUT_S)
        assert "Asia/Tokyo" in answer.text
