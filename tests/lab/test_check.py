"""`rrvq check`, against real headends, sockets and files."""

import socket
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from rrvq_common.checking import sampling
from rrvq_common.sources import live
from rrvq_common.sources.udp import sockets
from rrvq_common.storage import tokens
from rrvq_common.wire import new_token
from rrvq_headend.auth.certificate import KeyPair
from rrvq_headend.rpc import results_service
from rrvq_headend.rpc.limits import Limits
from rrvq_lab.commands.check import check
from rrvq_receiver import check as receiver_check
from support.guarded import headend
from support.listening import free_port
from support.processes import TIMEOUT_S

pytestmark = pytest.mark.usefixtures("brisk")


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    (folder := tmp_path / "site").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(receiver_check, "CALL_TIMEOUT_S", TIMEOUT_S)
    # A call to the headend may take any time on a busy machine.
    monkeypatch.setattr(receiver_check, "TOLERANCE_S", TIMEOUT_S)
    return folder


def checked(*arguments, **variables):
    """What must be mended, by subject, and all that was printed."""
    done = CliRunner(env=variables).invoke(check, [*map(str, arguments)], catch_exceptions=False)
    lines = [line[6:] for line in done.stdout.splitlines() if line.startswith("MEND")]
    assert done.exit_code == bool(lines)
    return dict(line.split(": ", 1) for line in lines), done.stdout


def dump(store):
    with closing(sqlite3.connect(store.database.name)) as database:
        return list(database.iterdump())


def test_a_sound_site_passes_and_nothing_is_stored(stream, central, site):
    token = tokens.issue(central, "home")
    with headend(central, require_tokens=True) as address:
        before = dump(central)
        evidence = "--evidence=kept", "--evidence-upload=all"
        call = stream(), "--channel=one", f"--headend={address}", "--frames=f.jsonl", *evidence
        faults, printed = checked(*call, RRVQ_TOKEN=token)
        assert dump(central) == before
    assert not faults and not list(site.iterdir()) and token not in printed
    assert "h264, 352x288" in printed and "the headend has the same pictures" in printed


def test_each_fault_of_a_home_is_named(stream, central, monkeypatch):
    hour_later = SimpleNamespace(**vars(time) | {"time": lambda: time.time() + 3600})
    monkeypatch.setattr(results_service, "time", hour_later)
    channels = f"--channel=one={stream('mpeg2')}", f"--channel=onw={stream()}"
    others = "--db=nowhere/a.db", "--evidence=kept", "--evidence-upload=pictures"
    with headend(central, limits=Limits(evidence_bytes=0)) as address:
        faults, _ = checked("receiver", *channels, f"--headend={address}", *others)
    assert faults.keys() == {"database", "clock", "evidence", "channel one", "channel onw"}
    assert "behind the headend's" in faults["clock"] and "--evidence-mb 0" in faults["evidence"]
    assert "--copy" in faults["channel one"] and "did you mean 'one'" in faults["channel onw"]


def test_each_step_of_the_way_to_a_headend_is_told_apart(central, site):
    (pair := KeyPair.self_signed(["127.0.0.1"], 1)).write(site / "a.crt", site / "a.key")
    KeyPair.self_signed(["127.0.0.1"], 1).write(site / "b.crt", site / "b.key")

    def faults(*arguments, **variables):
        return checked("-", "--channel=one", f"--headend={address}", *arguments, **variables)[0]

    with headend(central, tls=pair) as address:
        assert "uses TLS" in faults()["headend"]
        assert "not trusted" in faults("--ca=b.crt")["headend"]
        assert "needs a token" in faults("--ca=a.crt")["token"]
        assert "unknown" in faults("--ca=a.crt", RRVQ_TOKEN=new_token("home"))["token"]
    assert "nothing listens" in faults("--ca=a.crt")["headend"]


def test_a_silent_source_and_a_small_socket_buffer_must_be_mended(monkeypatch):
    monkeypatch.setattr(sampling, "PATIENCE_S", 0)
    monkeypatch.setattr(live, "_EXPLAIN_AFTER_S", 0)
    # As for a user whom the system grants no more than its default.
    monkeypatch.setattr(sockets, "enlarge_buffer", lambda _: None)
    monkeypatch.setattr(sockets, "BUFFER_BYTES", 1 << 30)
    faults, _ = checked(f"udp://127.0.0.1:{free_port()}", "--channel=one")
    assert "nothing arrived" in faults["channel one"] and "rmem_max" in faults["socket buffer"]


def test_a_settings_file_has_both_its_ends_checked(stream, site):
    KeyPair.self_signed(["tv.example"], 10).write(site / "a.crt", site / "a.key")
    (site / "policy.toml").write_text("[targets]\nnonsense = 1")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        (site / "site.toml").write_text(
            f"[headend]\nlisten = '127.0.0.1:{taken.getsockname()[1]}'\npolicy = 'policy.toml'\n"
            f"certificate = 'a.crt'\nkey = 'a.key'\n"
            f"[headend.channels]\none = '{stream()}'\ntwo = 'gone.ts'\n"
            "[receiver]\nsource = '-'\nmax_kbps = 'plenty'\n"
        )
        faults, printed = checked("--config=site.toml")
    assert faults.keys() == {"policy", "tokens", "channel two", "settings"}
    assert "receiver.max_kbps" in faults["settings"]
    assert "note  listen" in printed and "note  certificate: for tv.example" in printed
    assert len(list(site.iterdir())) == 4
