"""The commands of docs/guides/security.md, as real processes and moved to loopback."""

import os
import re
import shlex
from pathlib import Path

import pytest

from rrvq_common.storage.store import open_store
from rrvq_headend.auth.certificate import KeyPair
from support.broadcast import tiny_stream
from support.checkout import ROOT
from support.processes import error_line, run_rrvq, running_headend

pytestmark = pytest.mark.usefixtures("brisk")

PAGE = ROOT / "docs" / "guides" / "security.md"


def test_the_documented_commands_enrol_and_shut_out_a_home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = PAGE.read_text().replace("tv.example.net", "127.0.0.1").replace("0.0.0.0", "127.0.0.1")
    text = re.sub(r"re\w+\.ts", shlex.quote(str(tiny_stream())), text)
    text = text.replace(" headend.", f" {shlex.quote(str(tmp_path))}/headend.")
    lines = re.findall(r"^rrvq (.*)", text, re.MULTILINE)
    certificate, issue, serve, receive, listing, revoke = map(shlex.split, lines)

    run_rrvq(*certificate)
    assert issue[-2] == ">"
    token = run_rrvq(*issue[:-2]).stdout
    Path(issue[-1]).write_text(token)
    db = f"sqlite:///{next(tmp_path.glob('*.db'))}"
    serve = [word.replace(":7450", ":0") for word in serve]
    with running_headend({}, *serve[1:], db=db) as headend:
        receive = [word.replace("127.0.0.1:7450", headend.address) for word in receive]
        received = run_rrvq(*receive)
        with open_store(db) as store:
            seconds = store.load("home-17", "one")
        assert sum(second.frames - second.unmeasured_frames for second in seconds) == 60
        assert "not for --id 'home-18'" in error_line(*receive, "--id", "home-18")
        Path("other.crt").write_bytes(KeyPair.self_signed(["127.0.0.1"], 1).chain)
        trusting_other = ["other.crt" if word.endswith(".crt") else word for word in receive]
        assert "not trusted" in error_line(*trusting_other)
        run_rrvq(*revoke)
        listed = run_rrvq(*listing).stdout
        assert re.search(r"home-17 +receiver +\S+Z +\S+Z", listed)
        refusal = error_line(*receive[:-2], env=os.environ | {"RRVQ_TOKEN": token})
        assert "revoked" in refusal
        log = headend.log.read_text()
    assert all(line.startswith("rrvq: ") for line in log.splitlines()), log
    assert token.strip()[-43:] not in log + listed + refusal + received.stdout + received.stderr
