"""A light receiver says what a full one does, of the same streams and faults."""

import json
import logging
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from rrvq_common.decode import backlog, skimming
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_common.storage.store import Upload
from rrvq_headend.channels.extraction import PixelExtractor
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from rrvq_headend.server import serve
from rrvq_lab.simulation.running import empty_store
from rrvq_receiver.client.link import Link, connect
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure
from support import structures_of_gops as gops
from support.processes import run_rrvq

SECONDS = 10


@dataclass
class Run:
    frames: list
    seconds: list
    undecoded: int = 0

    @property
    def verdicts(self):
        return [(f.frame, f.time_s, f.status, f.cause, f.origin) for f in self.frames]

    def count(self, status):
        return sum(frame.status.value == status for frame in self.frames)


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    return cache(lambda name: gops.encode(name, tmp_path_factory.mktemp("sent"), SECONDS))


@contextmanager
def headend(reference):
    """Its address, and what runs a receiver against it."""
    channels = {"one": (str(reference), Scheme.for_channel("one", "default"))}
    with serve(channels, "127.0.0.1:0", None) as port, connect(f"127.0.0.1:{port}") as connection:

        def receive(received, paths=None, watch=lambda *_: None, **options):
            run = Run([], [])

            def keep(second, frames):
                run.seconds.append(second)
                run.frames += frames

            def show(slot):
                run.undecoded += slot.picture.undecoded is not None
                watch(run, link)

            with (
                open_video(str(received), motion=True) as video,
                closing(Link(connection, "one")) as link,
            ):
                measure(video, link, 1_900_000_000, paths or OutputPaths(), keep, show, **options)
            return run

        yield f"127.0.0.1:{port}", receive


def both(reference, received):
    with headend(reference) as (_, receive):
        return receive(received), receive(received, light=True)


def reported(run):
    """What the SLA report makes of a run."""
    store = empty_store("headend")
    store.save_many([Upload("home", "one", run.seconds)])
    (row,) = build_report(store, Policy.model_validate({}), Selection()).rows
    names = ("measured", "no_reference", "errored", "severely_errored", "unavailable", "upstream")
    return [getattr(row.figures, f"{name}_s") for name in names]


def assert_alike(full, light):
    assert light.verdicts == full.verdicts
    assert reported(light) == reported(full) and reported(full)[0]
    for ours, theirs in zip(light.seconds, full.seconds, strict=True):
        assert ours.score == pytest.approx(theirs.score, abs=0.05)
        for name in ("bit_rate_kbps", "ts_continuity_errors", "quantiser", "borer_jerkiness"):
            expected = theirs.metrics.get(name, 0)
            assert ours.metrics.get(name, 0) == pytest.approx(expected, rel=0.01), name
    pairs = zip(light.frames, full.frames, strict=True)
    ratios = [a.estimate.mse / b.estimate.mse for a, b in pairs if b.mse is not None]
    assert not ratios or np.mean(np.abs(10 * np.log10(ratios))) < 0.2


def troubled(reference):
    """With a loss that no counter shows, one that they do, and an outage."""
    video, starts, unit = gops.units_of(gops.packets_of(reference))
    long = np.unique(unit[video & ~starts])
    hidden = gops.lose_inside(reference, long[long >= 50][:1], hide=True)
    return gops.without_units(gops.lose_inside(hidden, long[long >= 130][:1]), range(212, 240))


@pytest.mark.parametrize("structure", ["closed", "open", "refresh", "hevc", "mpeg2"])
def test_losses_and_an_outage_are_measured_alike(sent, structure):
    full, light = both(sent(structure), troubled(sent(structure)))
    assert full.count("damaged") and full.count("missing") >= 28
    assert light.undecoded > 10 and not full.undecoded
    assert_alike(full, light)


def test_damage_that_both_ends_received_is_upstream_alike(sent):
    damaged = gops.lose_inside(sent("closed"), [105])
    full, light = both(damaged, damaged)
    assert any(second.upstream_frames for second in full.seconds) and light.undecoded > 100
    assert_alike(full, light)


def test_black_still_and_coarse_pictures_get_their_cause_without_being_decoded(tmp_path):
    looks = "drawbox=t=fill:enable='between(t,2,4)',loop=50:1:125"
    path = gops.encode("closed", tmp_path, 6, f"-vf {looks} -qmin 44 -qmax 44")
    full, light = both(path, path)
    assert {frame.cause.value for frame in full.frames[40:]} == {"source", "compression"}
    assert light.undecoded > len(full.frames) - 30
    assert_alike(full, light)
    # What only pixels could tell is left out, and not made up.
    assert "wolf_fdf" in full.seconds[3].metrics and "wolf_fdf" not in light.seconds[3].metrics


def test_a_changed_parameter_set_is_noticed_though_the_slices_are_the_same(sent):
    data = bytearray(sent("mpeg2").read_bytes())
    extensions = (n for n in range(len(data) // 2, len(data)) if data[n : n + 4] == b"\0\0\1\xb5")
    # The picture coding extension's bit for the order in which coefficients are scanned.
    data[next(n for n in extensions if data[n + 4] >> 4 == 8) + 7] ^= 4
    changed = sent("mpeg2").with_name("changed.ts")
    changed.write_bytes(data)
    full, light = both(sent("mpeg2"), changed)
    assert full.count("intact") < len(full.frames) and light.undecoded > 100
    assert_alike(full, light)


def test_a_gop_too_long_to_keep_is_decoded(sent, monkeypatch):
    kept, add = [], backlog.Backlog.add
    monkeypatch.setattr(backlog, "MOST_BYTES", 50_000)

    def counting(self, unit):
        add(self, unit)
        kept.append(sum(each.packet.size for each in self.units[:-1]))

    monkeypatch.setattr(backlog.Backlog, "add", counting)
    full, light = both(sent("refresh"), troubled(sent("refresh")))
    assert 40_000 < max(kept) < 50_000
    assert_alike(full, light)


def test_what_was_not_decoded_can_be_when_the_headend_is_lost(sent):
    def cut(run, link):
        if run.undecoded == 20:
            link.drop("a test cut it")
            link.hurried = lambda: True

    with headend(sent("closed")) as (_, receive):
        run = receive(gops.lose_inside(sent("closed"), [200]), watch=cut, light=True)
    assert len(run.frames) == 25 * SECONDS and run.undecoded < 60
    assert {f.frame // 20 for f in run.frames if f.cause.value == "transmission"} == {10}


def test_a_start_that_does_not_give_the_same_pictures_blames_nobody(sent, monkeypatch, caplog):
    replay = backlog.replay
    # As if the stream's later pictures depended on some from before its starts.
    monkeypatch.setattr(
        skimming, "replay", lambda codec, units, **how: replay(codec, units[:1] + units[2:], **how)
    )
    with headend(sent("closed")) as (_, receive):
        run = receive(gops.lose_inside(sent("closed"), [115]), light=True)
    assert run.undecoded and run.count("unmeasured") and not run.count("damaged")
    assert "does not give the same pictures" in caplog.text


@pytest.mark.parametrize("hindrance", ["save_pictures", "copy", "old headend"])
def test_where_it_cannot_apply_it_decodes_and_says_so_once(
    stream, hindrance, tmp_path, monkeypatch, caplog
):
    if hindrance == "old headend":
        monkeypatch.setattr(PixelExtractor, "_synopsis", lambda *_: None)
    paths = OutputPaths(save_pictures=tmp_path / "a.y4m" if hindrance == "save_pictures" else None)
    with headend(stream("h264")) as (_, receive), caplog.at_level(logging.WARNING):
        run = receive(stream("h264"), paths, light=True, copy=hindrance == "copy")
    assert run.count("intact") == 60 and not run.undecoded
    assert caplog.text.count("despite --light") == 1


def test_the_command_takes_it(sent, tmp_path):
    with headend(sent("closed")) as (address, _):
        options = "--channel=one", f"--headend={address}", "--seconds=seconds.jsonl", "--light"
        run_rrvq("receiver", sent("closed"), *options, cwd=tmp_path)
    seconds = [json.loads(line) for line in (tmp_path / "seconds.jsonl").read_text().splitlines()]
    assert len(seconds) == SECONDS and not any(each["unmeasured_frames"] for each in seconds)
    assert "quantiser" in seconds[5]["metrics"] and "wolf_fdf" not in seconds[5]["metrics"]
