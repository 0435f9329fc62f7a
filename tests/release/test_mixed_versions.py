"""The released receiver works against today's headend, and the reverse."""

import json

import numpy as np
import pytest

from release.released_database import HOME, load, token
from rrvq_common.storage.store import open_store
from support import release
from support.measuring import output_arguments, read_run
from support.muxing import encoded, telecined, transport, units_of, with_grain
from support.release import TODAY, Version, released

# Ends that disagree about the code still give maps: guessed ones, or right ones from far more
# bytes. So a mixed pair is held to what the release achieves with itself on the same stream.
CORRELATION_MARGIN = 0.03
PSNR_MARGIN_DB = 0.2
BYTES_FACTOR = 2


def measure(headend, receiver, profile, streams, folder):
    """The receiver's outputs with the headend's stored seconds, and the bytes sent to it."""
    sent, received = streams
    folder.mkdir()
    central, local = load(f"sqlite:///{folder}/headend.db"), f"sqlite:///{folder}/home.db"
    options = (f"--channel=film={sent}", f"--profile={profile}", f"--db={central}")
    options += ("--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", "--require-tokens")
    with headend.started("headend", *options) as server:
        options = ("--channel=film", f"--headend={server.address()}", f"--db={local}")
        options += ("--start-time=2026-01-21T12:00:00Z", *output_arguments(folder))
        receiver.run("receiver", received, *options, variables={"RRVQ_TOKEN": token("receiver")})
        sent_bytes = server.scrape()["rrvq_headend_message_bytes_total", "sent"]
    with open_store(local, create=False) as store:
        assert store.pending(HOME, 10) == []
    with open_store(central, create=False) as store:
        return read_run(folder, store.load(HOME, "film")), sent_bytes


def psnr_error_db(run, sent):
    true = run.true_maps(sent).mean(axis=(1, 2))
    return np.abs(10 * np.log10(np.array(run.column("mse"))[true >= 1] / true[true >= 1])).mean()


def assert_uploaded(run, folder):
    written = map(json.loads, (folder / "seconds.jsonl").read_text().splitlines())
    for line, stored in zip(written, run.seconds, strict=True):
        for key in ("start", "frames", "damaged_frames", "missing_frames", "cause"):
            assert getattr(stored, key) == line[key]
        assert stored.estimate.mse == pytest.approx(line["mse"], rel=1e-4)
        assert stored.score == pytest.approx(line["score"], abs=0.01)
        assert (stored.worst_map is not None) == bool(stored.damaged_frames + stored.missing_frames)
        for name in stored.metrics.keys() & line["metrics"].keys():
            assert stored.metrics[name] == pytest.approx(line["metrics"][name], rel=2e-3, abs=1e-4)
        assert "quantiser" in stored.metrics


@pytest.mark.parametrize("profile", ["default", "paper"])
def test_each_end_works_with_the_other_version(profile, streams, tmp_path):
    old, sent = released(), streams[0]
    alone, alone_bytes = measure(old, old, profile, streams, tmp_path / "both-old")
    assert set(alone.column("status")) == {"intact", "damaged", "missing"}
    for name, ends in {"old-receiver": (TODAY, old), "old-headend": (old, TODAY)}.items():
        run, sent_bytes = measure(*ends, profile, streams, tmp_path / name)
        assert run.column("frame") == alone.column("frame"), name
        assert run.column("status") == alone.column("status"), name
        assert run.maps.shape == alone.maps.shape, name
        assert not run.maps[np.array(run.column("status")) == "intact"].any(), name
        assert run.map_r(sent) > alone.map_r(sent) - CORRELATION_MARGIN, name
        assert psnr_error_db(run, sent) < psnr_error_db(alone, sent) + PSNR_MARGIN_DB, name
        assert sent_bytes < BYTES_FACTOR * alone_bytes, name
        assert_uploaded(run, tmp_path / name)


@pytest.mark.parametrize("kind", ["grain", "grain on some", "crop", "repeats"])
def test_no_home_is_blamed_where_the_versions_decode_differently(kind, tmp_path):
    window = "h264_metadata=crop_left=6" if kind == "crop" else "null"
    units = units_of(encoded("h264"), window)
    if kind == "repeats":
        units, _ = telecined("h264", (3, 2))
    elif kind != "crop":
        first = 0 if kind == "grain" else 25
        units = [with_grain("h264", unit) if unit.frame >= first else unit for unit in units]
    (stream := tmp_path / "film.ts").write_bytes(transport("h264", units))
    old = released()
    for name, (headend, receiver) in {"home": (TODAY, old), "headend": (old, TODAY)}.items():
        options = (f"--channel=film={stream}", "--listen=127.0.0.1:0")
        with headend.started("headend", *options) as server:
            options = ("--channel=film", f"--headend={server.address()}")
            receiver.run("receiver", stream, *options, f"--frames={tmp_path / name}")
        rows = [json.loads(line) for line in (tmp_path / name).read_text().splitlines()]
        statuses = [row["status"] for row in rows]
        assert len(rows) == 72 and {row["cause"] for row in rows} <= {"none", "compression"}, name
        assert set(statuses) <= {"intact", "unmeasured"}, name
        equal = {"grain on some": 18, "repeats": 72}.get(kind, 0)
        assert statuses[:equal] == ["intact"] * equal, name


def test_todays_code_cannot_pass_for_the_release(tmp_path):
    with pytest.raises(AssertionError, match="another version's code ran"):
        Version(tmp_path).run("--version")


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)])
def test_without_the_history_only_ci_fails(ci, outcome, monkeypatch):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(release, "COMMIT", "0" * 40)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as raised:
        released.__wrapped__()
    assert raised.type is outcome.Exception


def test_a_released_receiver_asks_for_an_upgrade_to_map_macroblocks(streams, tmp_path):
    sent, received = streams
    options = (f"--channel=film={sent}", "--block=16", f"--db=sqlite:///{tmp_path}/headend.db")
    with TODAY.started("headend", *options, "--listen=127.0.0.1:0") as server:
        options = ("--channel=film", f"--headend={server.address()}", *output_arguments(tmp_path))
        options += (f"--db=sqlite:///{tmp_path}/home.db",)
        with released().started("receiver", received, *options) as receiver:
            receiver.finish()
            assert receiver.log.read_text().count("upgrade it") == 1
    assert set(read_run(tmp_path).column("status")) == {"unmeasured"}
