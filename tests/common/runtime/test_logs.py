import json
import os
import subprocess
import sys

from rrvq_common.wire import new_token
from support.processes import error_line

ODD = 'a\nrrvq: b\r\x1b[31m\u2028"é\udcff'
TOKEN = new_token("home.1")
PROGRAM = f"""
import logging, sys, threading, warnings
from rrvq_common.runtime import logs
from rrvq_common.runtime.logs import progress
logs.start(); logs.set_format(sys.argv[1]); logs.set_level(sys.argv[2])
log = logging.getLogger("rrvq_headend.x")
log.debug("quiet")
logging.getLogger("sqlalchemy").info("SELECT")
log.info("name %s", {ODD!a})
log.warning("postgresql://me:hunter2@db/x udp://10.0.0.1@239.1.1.1:1 {TOKEN}")
log.error("failed", exc_info=ValueError("two\\nlines"))
list(progress(range(3), "work"))
if sys.argv[1] == "json":
    warnings.warn("old")
    thread = threading.Thread(target=lambda: 1 / 0); thread.start(); thread.join()
    raise KeyError
"""


def lines_of(*arguments):
    command = [sys.executable, "-c", PROGRAM, *arguments]
    env = os.environ | {"FORCE_COLOR": "1"}
    return subprocess.run(command, capture_output=True, text=True, env=env).stderr.splitlines()


def test_text_has_one_line_a_record_and_no_secrets():
    assert lines_of("text", "info") == [
        'rrvq: name a\\nrrvq: b\\r\\x1b[31m\\u2028"é\\udcff',
        "rrvq: warning: postgresql://me:***@db/x udp://10.0.0.1@239.1.1.1:1 rrvq.home.1.***",
        "rrvq: error: failed\\nValueError: two\\nlines",
    ]
    assert lines_of("text", "error") == ["rrvq: error: failed\\nValueError: two\\nlines"]


def test_json_holds_warnings_and_crashes_too():
    records = [json.loads(line) for line in lines_of("json", "debug")]
    levels = ["debug", "info", "warning", "error", "warning", "critical", "critical"]
    assert [record["level"] for record in records] == levels
    assert records[1]["message"] == f"name {ODD}" and records[1]["logger"] == "rrvq_headend.x"
    assert records[1]["time"].endswith("+00:00")
    assert "ZeroDivisionError" in records[5]["message"] and "KeyError" in records[6]["message"]


def test_a_wrong_call_is_logged_as_json_without_its_secret():
    source = "http://me:hunter2@127.0.0.1/a?key=hunter2"
    line = error_line("headend", "--channel", source, "--log-format", "json")
    assert "'http://127.0.0.1/a' is not NAME=SOURCE" in json.loads(line)["message"]
