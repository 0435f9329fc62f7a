"""The folder and the way from it to a real headend."""

import hashlib
import subprocess
from contextlib import closing, contextmanager

import click
import pytest

from rrvq_common import wire
from rrvq_common.clock import Clock
from rrvq_common.errors import RrvqError
from rrvq_common.storage import evidence, tokens
from rrvq_common.storage.evidence import Item, Kind
from rrvq_common.v1.results_pb2 import EvidencePart
from rrvq_common.v1.results_pb2_grpc import EvidenceStub
from rrvq_headend.rpc.limits import Limits
from rrvq_headend.server import serve
from rrvq_receiver.client.connection import connect
from rrvq_receiver.command import receiver
from rrvq_receiver.evidence import courier
from rrvq_receiver.evidence.courier import Courier, Pace
from rrvq_receiver.evidence.folder import Folder, Note, Upload
from rrvq_receiver.evidence.options import evidence_settings
from support.guarded import SCHEME, eventually
from support.muxing import encoded, transport, units_of
from support.processes import PATIENT_OUTBOX, TIMEOUT_S, rrvq_after
from support.sample_seconds import clean

pytestmark = pytest.mark.usefixtures("brisk")
START = 1_700_000_000
CLIP = b"".join(b"\x47" + n.to_bytes(187) for n in range(500))


def note_of(data=CLIP, start=START, channel="one", **facts):
    checksum = hashlib.sha256(data).hexdigest()
    item = Item("home", channel, Kind.CLIP, start, start + 10, len(data), checksum)
    return Note(item, Upload.WAITING, **facts)


@pytest.fixture
def folder(tmp_path):
    with closing(Folder(tmp_path / "evidence", 10**6)) as opened:
        yield opened


@contextmanager
def connected(store, token=None, **options):
    with (
        serve({}, "127.0.0.1:0", store, **options) as port,
        connect(f"127.0.0.1:{port}", token=token) as connection,
    ):
        yield connection


def deliver(folder, connection, clock=None, hurried=lambda: False):
    return Courier(folder, connection, "home", frozenset(Kind), 16_000, clock, hurried)


def stored(store, start=START, channel="one"):
    item = evidence.find(store, "home", channel, Kind.CLIP, start)
    return item and b"".join(evidence.read(store, item))


def starts(path, channel):
    return [int(file.name[13:15]) - 20 for file in sorted(path.glob(f"*-{channel}.ts"))]


def test_the_folder_stays_within_its_limit_and_leaves_other_files_alone(tmp_path):
    others = [tmp_path / "holiday.ts", tmp_path / "20200101T000000Z-home-one.ts.json"]
    for file in others:
        file.write_text("mine")
    with closing(Folder(tmp_path, 10**6)) as folder:
        folder.add(note_of(channel="quiet"), CLIP)
        for n in range(30):
            folder.add(note_of(start=START + n, continues=n > 1), CLIP)
            assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 10**6
        with pytest.raises(RrvqError, match="another receiver"):
            Folder(tmp_path, 10**6)
    assert starts(tmp_path, "quiet") == [0]
    assert starts(tmp_path, "one") == [0, 1, *range(23, 30)]
    # As after a crash between the note and its file.
    crashed = tmp_path / note_of(start=START + 29).item.file_name
    crashed.rename(f"{crashed}.part")
    with closing(Folder(tmp_path, 500_000)) as folder:
        assert len(folder.waiting()) == 5
    assert len(list(tmp_path.iterdir())) == 2 * 5 + len(others)
    assert all(file.read_text() == "mine" for file in others)


def test_an_upload_outlives_a_dead_line_and_goes_on_where_it_broke_off(
    folder, central, monkeypatch, caplog
):
    folder.add(note_of(), CLIP)
    folder.add(note_of(channel="without results", start=START + 1), CLIP)
    central.save("home", "one", [clean(0)])
    offsets, add_part = [], evidence.add_part

    def breaking(store, item, offset, *rest):
        if item.channel == "one":
            offsets.append(offset)
            if len(offsets) == 3:
                raise RrvqError("the database has gone")
        return add_part(store, item, offset, *rest)

    monkeypatch.setattr(evidence, "add_part", breaking)
    monkeypatch.setattr(courier, "LEAST_WAIT_S", 1000)
    monkeypatch.setattr(courier, "MOST_WAIT_S", 1000)
    with connected(central) as connection:
        with closing(deliver(folder, connection, hurried=lambda: True)):
            eventually(lambda: "cannot upload evidence for now" in caplog.text)
        assert stored(central) is None and "2 files wait" in caplog.text
        deliver(folder, connection).close()
    assert stored(central) == CLIP
    assert offsets[3:5] == [0, offsets[2]]
    assert [note.item.channel for note in folder.waiting()] == ["without results"]


def test_evidence_from_before_the_clock_was_checked_gets_the_headends_time(folder, central):
    clock = Clock(lambda: START, lambda: 0, "boot")
    folder.add(note_of(clock=("boot", clock.base_s)), CLIP)
    central.save("home", "one", [clean(0)])
    with connected(central) as connection:
        deliver(folder, connection, clock).close()
        assert folder.waiting()
        clock.learn(START + 3600, 0, 0)
        deliver(folder, connection, clock).close()
    assert stored(central, START + 3600) == CLIP


@pytest.mark.parametrize("is_old", [True, False])
def test_a_headend_without_evidence_is_told_apart_in_one_line(folder, central, caplog, is_old):
    folder.add(note_of(), CLIP)
    # Without a database it has no such service, as a release from before evidence has none.
    with connected(None if is_old else central, limits=Limits(evidence_bytes=0)) as connection:
        deliver(folder, connection).close()
    [line] = caplog.messages
    assert ("an older release" if is_old else "--evidence-mb 0") in line
    assert folder.waiting()


def test_a_file_that_was_changed_is_refused_and_holds_up_no_other(folder, central, caplog):
    central.save("home", "one", [clean(0)])
    folder.add(note_of(), CLIP)
    folder.add(note_of(start=START + 1), CLIP[:-1] + b"x")
    with connected(central) as connection:
        deliver(folder, connection).close()
    assert "checksum" in caplog.text and not folder.waiting()
    assert (stored(central), stored(central, START + 1)) == (CLIP, None)


def test_a_headend_takes_only_a_homes_own_evidence_in_its_form_and_size(central):
    def answer(connection, **changes):
        data = changes.get("data", CLIP[:188])
        facts = {"receiver": "home", "kind": EvidencePart.KIND_CLIP, "size": len(data)}
        facts |= {"start": START, "end": START + 1, "sha256": hashlib.sha256(data).digest()}
        part, metadata = (
            EvidencePart(**facts | {"data": data} | changes),
            wire.channel_metadata("a"),
        )
        return EvidenceStub(connection).Store.future(part, metadata=metadata).code().name

    central.save("home", "a", [clean(0)])
    with connected(central, require_tokens=True) as connection:
        assert answer(connection) == "UNAUTHENTICATED"
    with connected(central, tokens.issue(central, "home"), require_tokens=True) as connection:
        assert answer(connection, receiver="other") == "PERMISSION_DENIED"
        for wrong in (
            {"size": 188 * 200_000, "data": CLIP},
            {"data": b"<html>".ljust(188)},
            {"kind": EvidencePart.KIND_PICTURE},
            {"end": START},
            {"start": 2**40, "end": 2**40 + 1},
        ):
            assert answer(connection, **wrong) == "INVALID_ARGUMENT"
        assert answer(connection) == "OK"


@pytest.mark.parametrize("latency_s", [0.03, 0.6])
@pytest.mark.parametrize("line_kbps", [256, 2000, 100_000])
def test_parts_fit_the_line_and_leave_half_of_it(line_kbps, latency_s):
    pace, sent, elapsed_s = Pace(max_kbps=2000), 0, 0.0
    for _ in range(200):
        size = pace.part_bytes
        on_the_line_s = size * 8 / 1000 / line_kbps
        assert on_the_line_s < 0.7
        took_s = latency_s + on_the_line_s
        sent, elapsed_s = sent + size, elapsed_s + took_s + pace.rest_s(size, took_s)
    most_kbps = min(2000, line_kbps / 2)
    assert 0.4 * most_kbps < sent * 8 / 1000 / elapsed_s <= most_kbps * 1.001


def test_a_receiver_keeps_and_uploads_the_evidence_of_each_of_its_channels(central, tmp_path):
    units = units_of(encoded("h264", frames=40, gop=10, b_frames=0, rate=10))
    (tmp_path / "whole.ts").write_bytes(transport("h264", units))
    (tmp_path / "lossy.ts").write_bytes(transport("h264", units, lost={22}))
    received = {"Ä": "lossy.ts", "Ö": "lossy.ts", "clean": "whole.ts"}
    sources = dict.fromkeys(received, (str(tmp_path / "whole.ts"), SCHEME))
    with serve(sources, "127.0.0.1:0", central) as port:
        command = [
            *rrvq_after(PATIENT_OUTBOX),
            *("receiver", "--id=home", f"--headend=127.0.0.1:{port}", "--start-time=2026-01-01"),
            *(f"--channel={name}={file}" for name, file in received.items()),
            *("--evidence=kept", "--evidence-upload=all"),
        ]
        subprocess.run(command, cwd=tmp_path, check=True, timeout=TIMEOUT_S)
    for name in received:
        clips = evidence.clips(central, name, ["home"], 0, 2**31)
        picture = evidence.picture(central, "home", name, 0, 2**31, 0)
        assert len(clips) == bool(picture) == (name != "clean")
        for item in filter(None, (*clips, picture)):
            on_disk = (tmp_path / "kept" / item.file_name).read_bytes()
            assert b"".join(evidence.read(central, item)) == on_disk
        if picture:
            [second] = [each for each in central.load("home", name) if each.worst_map]
            assert (picture.start, picture.frame) == (second.start, second.worst_map.frame)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--evidence-upload=all", "needs --evidence"),
        ("--evidence=a --evidence-upload=all", "needs --headend"),
        ("--evidence=a --evidence-upload=all --headend=::1 --max-kbps=50", "give --evidence-kbps"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    given = receiver.make_context("receiver", ["-", *options.split()]).params
    with pytest.raises(click.UsageError, match=cause):
        evidence_settings(given)
