"""Whose fault a frame is, on real streams through both real ends."""

import subprocess

import numpy as np
import pytest

import rrvq
from rrvq_common.reference.digest import digest
from support.broadcast import decoded
from support.captures import pcap, udp
from support.listening import bare, rtp
from support.programs import require_program
from support.structures_of_gops import (
    STRUCTURES,
    encode,
    lose_inside,
    packets_of,
    renumbered,
    tuned_in,
    units_of,
    without_units,
    written,
)
from support.unreferenced import alone


def truly_wrong(reference, received):
    shown = {digest(picture.planes) for picture in decoded(received)}
    return {
        n for n, picture in enumerate(decoded(reference)) if digest(picture.planes) not in shown
    }


def blamed(result):
    return {row["frame"] for row in result.frames if row["status"] in ("damaged", "missing")}


def ffmpeg(options, *paths):
    words = options.format(*paths).split()
    subprocess.run([require_program("ffmpeg"), "-v", "quiet", *words], check=True)
    return paths[-1]


@pytest.mark.parametrize("name", STRUCTURES)
def test_damage_is_found_though_no_end_saw_the_first_picture(name, tmp_path):
    sent = tuned_in(encode(name, tmp_path), 10)
    received = lose_inside(sent, [75])
    assert blamed(rrvq.compare(sent, received)) == truly_wrong(sent, received) != set()


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_home_that_tunes_in_late_is_never_blamed(name, tmp_path):
    sent = encode(name, tmp_path)
    rows = rrvq.compare(sent, tuned_in(sent, 27)).frames
    assert {row["status"] for row in rows} == {"intact"} and len(rows) > 50


@pytest.mark.parametrize("name", ["closed", "refresh", "hevc", "mpeg2"])
@pytest.mark.parametrize("way", ["counters rewritten", "decoded elsewhere"])
def test_damage_that_the_transport_did_not_see_is_damage(name, way, tmp_path):
    sent = encode(name, tmp_path)
    received = lose_inside(sent, [31, 64], hide=True)
    if way == "decoded elsewhere":
        options = "-ec favor_inter -flags +bitexact -idct simple -threads 1 -i {} {}"
        received = ffmpeg(options, received, tmp_path / "box.y4m")
    assert blamed(rrvq.compare(sent, received)) == truly_wrong(sent, received) != set()


def test_pictures_of_another_channel_are_named_and_no_run_of_errors(tmp_path, caplog):
    sent = encode("closed", tmp_path)
    other = "-i {} -f lavfi -i mandelbrot=s=192x128:r=25"
    other += " -filter_complex overlay=enable=gte(n\\,50):shortest=1 {}"
    rows = rrvq.compare(sent, ffmpeg(other, sent, tmp_path / "box.y4m")).frames
    assert [row["status"] for row in rows] == ["intact"] * 50 + ["unmeasured"] * 75
    assert "not the reference's stream" in caplog.text


@pytest.mark.parametrize("name", ["closed", "hevc", "mpeg2"])
@pytest.mark.parametrize("seam", ["restarted", "flagged", "flagged without payload"])
def test_a_seam_is_no_fault_and_hides_none(name, seam, tmp_path):
    whole = encode(name, tmp_path)
    packets = renumbered(packets_of(whole), restart_every=20)
    _, starts, unit = units_of(packets)
    seams = np.flatnonzero(starts & (unit % 20 == 0) & (unit > 0))
    if seam == "flagged":
        seams = seams[(packets[seams, 3] & 0x20 > 0) & (packets[seams, 4] > 0)]
        packets[seams, 5] |= 0x80
    elif seam == "flagged without payload":
        flag = np.array([0x47, 0x01, 0x00, 0x2F, 183, 0x80, *[0xFF] * 182], np.uint8)
        packets = np.insert(packets, seams, flag, axis=0)
    sent = written(whole, "seamed", packets)
    assert {(row["status"], row["origin"]) for row in rrvq.compare(sent, sent).frames} == {
        ("intact", "none")
    }
    received = lose_inside(sent, [37, 61])
    assert blamed(rrvq.compare(sent, received)) == truly_wrong(sent, received) != set()


@pytest.mark.parametrize("name", ["closed", "refresh", "hevc", "mpeg2"])
def test_damage_that_both_ends_received_is_upstream(name, tmp_path):
    whole = encode(name, tmp_path)
    damaged = lose_inside(whole, [31, 64])
    both = rrvq.compare(damaged, damaged)
    upstream = {row["frame"] for row in both.frames if row["origin"] == "upstream"}
    assert truly_wrong(whole, damaged) <= upstream < set(range(25, 110))
    assert not blamed(both) and both.summary["upstream_seconds"] >= 2
    only_the_headend = rrvq.compare(damaged, whole)
    assert not blamed(only_the_headend) and not only_the_headend.summary["upstream_seconds"]


@pytest.mark.parametrize(
    ("lost", "cause"), [(range(40, 60), "freeze"), (range(40, 80), "no_signal")]
)
@pytest.mark.parametrize("form", ["file", "capture"])
def test_a_gap_of_a_second_is_no_signal(lost, cause, form, tmp_path):
    sent = encode("no IDR", tmp_path)
    received = without_units(sent, lost)
    if form == "capture":
        packets = packets_of(sent)
        unit = units_of(packets)[2].clip(0)
        records = udp(rtp(bare(packets.tobytes(), 188)))
        kept = np.flatnonzero(~np.isin(unit, lost))
        received = tmp_path / "gap.pcap"
        received.write_bytes(pcap([records[n] for n in kept], times=unit[kept] / 25))
    rows = rrvq.compare(sent, received).frames
    assert [row["frame"] for row in rows] == list(range(125))
    missing = [row for row in rows if row["status"] == "missing"]
    assert {row["frame"] for row in missing} == set(lost) and {row["cause"] for row in missing} == {
        cause
    }
    assert sum(frame.cause == cause for frame in alone(received)) == len(lost)


def test_a_gap_that_both_ends_have_is_dead_air(tmp_path):
    gapped = without_units(encode("no IDR", tmp_path, seconds=8), range(40, 120))
    summary = rrvq.compare(gapped, gapped).summary
    assert (summary["seconds"], summary["errored_seconds"], summary["upstream_seconds"]) == (
        8,
        0,
        4,
    )
