"""Copies from files, through a real headend."""

import json
from dataclasses import replace

import av
import numpy as np
import pytest

import rrvq
from rrvq_lab.comparison import linked
from rrvq_lab.copying import on_screen, write_copy
from rrvq_lab.encoding import QUICK_H264
from support.copies import (
    HEIGHT,
    REFERENCE,
    SCHEME,
    blotted,
    captured,
    luma_mse,
    measured,
    reference,
    sent,
    through,
    transcoded,
)
from support.processes import run_rrvq
from support.structures_of_gops import lose_inside

PLAIN = {
    "size": [224, 160],
    "reference_size": [224, 160],
    "bars": [0, 0],
    "shift": [0, 0],
    "gain": 1,
    "offset": 0,
    "range": None,
    "frame_rate_ratio": 1,
    "deinterlaced": False,
}


@pytest.fixture(scope="module")
def link():
    with linked(str(reference()), SCHEME) as link:
        yield link


def with_reference(pictures, folder, copy, **changes):
    """Measure `copy(decoded pictures)` against a reference that is made of these."""
    path = write_copy(pictures, folder / "reference.ts", replace(REFERENCE, **changes))
    with linked(str(path), SCHEME) as link:
        return measured(link, copy(list(on_screen(path))))


@pytest.mark.parametrize(
    ("filters", "found"),
    [
        ("null", {}),
        ("scale=112:80", {"size": [112, 80]}),
        ("scale=224:120,pad=224:160:0:20", {"bars": [0, 20]}),
        ("pad=320:160:48:0", {"size": [320, 160], "bars": [48, 0]}),
        ("crop=220:158:0:0,pad=224:160:4:2", {"shift": [4, 2]}),
        ("lutyuv=y=val+6", {"offset": 6}),
        ("lutyuv=y=(val-16)*255/219+0.5", {"range": "full", "gain": 1.164, "offset": -18.6}),
        ("fps=15", {"frame_rate_ratio": 0.5}),
        ("fps=60", {"frame_rate_ratio": 2}),
    ],
)
def test_a_transcode_is_placed_and_calibrated_and_is_no_error(filters, found, link, tmp_path):
    fps = round(30 * found.get("frame_rate_ratio", 1))
    run = measured(link, transcoded(through(sent()[20:70], filters), tmp_path, fps=fps))
    ((status, first, last),) = run.runs
    assert (status, first) == ("similar", 20) and last >= 68
    assert run.summary.to_json()["copy"] == PLAIN | found
    assert run.summary.to_json()["errored_seconds"] == 0


def test_a_gain_is_undone_and_found_again_after_a_change(link, tmp_path):
    pictures = sent()[20:70] + through(sent()[70:130], "lutyuv=y=val*0.85+20")
    run = measured(link, captured(pictures, tmp_path))
    assert run.runs == [("similar", 20, 129)]
    assert run.summary.copy.gain == pytest.approx(0.85, abs=0.01)
    assert "gain 0.8" in run.summary.to_text()
    assert run.seconds[-1].estimate.mse < 2 * run.seconds[0].estimate.mse


def test_a_change_of_size_is_followed(link, tmp_path):
    large = transcoded(sent()[:45], tmp_path, "large").read_bytes()
    small = transcoded(through(sent()[45:90], "scale=112:80"), tmp_path, "small").read_bytes()
    (both := tmp_path / "both.ts").write_bytes(large + small)
    run = measured(link, both)
    assert run.runs == [("similar", 0, 89)] and run.summary.copy.size == (112, 80)


def test_a_change_of_the_references_size_is_followed(tmp_path):
    large = transcoded(sent()[:45], tmp_path, "large").read_bytes()
    small = transcoded(through(sent()[45:90], "scale=160:112"), tmp_path, "small").read_bytes()
    (both := tmp_path / "both.ts").write_bytes(large + small)
    with linked(str(both), SCHEME) as link:
        run = measured(link, transcoded(through(sent()[:90], "gblur=0.4"), tmp_path))
    assert run.runs == [("similar", 0, 89)] and run.summary.copy.reference_size == (160, 112)


@pytest.mark.parametrize("fields", [1, 2])
def test_a_deinterlaced_copy_is_matched(fields, tmp_path):
    woven = [top.copy() for top in sent()[::2]]
    for picture, bottom in zip(woven, sent()[1::2], strict=True):
        picture[1:HEIGHT:2] = bottom[1:HEIGHT:2]

    def copy(pictures):
        progressive = through(pictures[10:], f"yadif={fields - 1}:tff")
        return transcoded(progressive, tmp_path, fps=30 * fields, bit_rate=600_000)

    options = (*QUICK_H264[:1], ("x264-params", "interlaced=1:tff=1"), ("flags", "+ildct"))
    run = with_reference(woven, tmp_path, copy, options=options)
    assert run.runs == [("similar", 10, 74)]
    assert run.summary.copy.deinterlaced and run.summary.copy.frame_rate_ratio == fields


def test_the_noise_is_each_seconds_psnr_and_no_damage(link, tmp_path):
    received = transcoded(sent(), tmp_path, bit_rate=120_000)
    truth = np.array([luma_mse(*pair) for pair in zip(sent(), on_screen(received), strict=True)])
    truth = truth.reshape(-1, 30).mean(axis=1)
    seconds = measured(link, received).seconds
    assert np.abs(10 * np.log10([s.estimate.mse for s in seconds] / truth)).mean() < 0.8
    assert sum(s.estimate.covers(mse) for s, mse in zip(seconds, truth, strict=True)) >= 4
    assert all(s.outcome == "clean" and s.metrics["weighted_mse"] == 0 for s in seconds)
    assert seconds[-1].metrics["copy_mse"] == pytest.approx(truth[-2:].mean(), rel=0.3)


@pytest.mark.parametrize("make", [captured, transcoded])
@pytest.mark.parametrize("hit", [range(60, 66), range(10, 75)], ids=["later", "from the start"])
def test_damage_is_mapped_and_never_learnt(make, hit, link, tmp_path):
    pictures = [blotted(p) if n in hit else p for n, p in enumerate(sent()[:120])][10:]
    run = measured(link, make(pictures, tmp_path))
    assert set(hit) <= set(run.having("damaged")) <= {*hit, hit.stop}
    assert run.having("damaged", "similar") == list(range(10, 120))
    worst = run.frames[hit[2] - 10]
    row, column = np.unravel_index(worst.mse.argmax(), worst.mse.shape)
    assert row in (1, 2) and column in (2, 3) and worst.origin == "delivery"
    assert all(second.metrics["copy_mse"] < worst.estimate.mse / 4 for second in run.seconds)


def test_one_clean_picture_keeps_widespread_damage_from_being_learnt(link, tmp_path):
    chance = np.random.default_rng(0)
    pictures = [picture.copy() for picture in sent()[10:100]]
    for picture in pictures[1:70]:
        errors = np.kron(chance.normal(0, 2.5, (HEIGHT // 16, 14)), np.ones((16, 16)))
        errors += chance.normal(0, 4, errors.shape)
        picture[:HEIGHT] = np.clip(np.rint(picture[:HEIGHT] + errors), 0, 255)
    run = measured(link, captured(pictures, tmp_path))
    assert len(run.having("damaged")) > 60 and set(run.having("damaged")) <= set(range(11, 80))


def test_a_loss_counts_only_in_the_pictures_that_it_has_reached(link, tmp_path):
    whole = transcoded(sent(), tmp_path)
    lossy = lose_inside(whole, [46, 93])
    harm = [luma_mse(*pair) for pair in zip(on_screen(whole), on_screen(lossy), strict=True)]
    blamed = set(measured(link, lossy).having("damaged", "missing"))
    assert set() < set(np.flatnonzero(np.greater(harm, 6.5))) <= blamed <= set(np.flatnonzero(harm))


@pytest.mark.parametrize(
    ("shown", "fault", "rest"),
    [
        ([*range(50), *range(53, 100)], ("missing", 50, 52), 53),
        ([*range(35), *range(110, 150)], ("missing", 35, 109), 110),
        ([*range(50), *[49] * 40, *range(90, 130)], ("damaged", 50, 89), 90),
        ([*range(50), *[49] * 10, *range(50, 100)], ("damaged", 50, 58), 59),
    ],
    ids=["drop", "cut", "freeze", "stall"],
)
def test_the_place_is_found_again_without_timestamps(shown, fault, rest, link, tmp_path):
    run = measured(link, captured([sent()[n] for n in shown], tmp_path))
    assert run.runs == [("similar", 0, fault[1] - 1), fault, ("similar", rest, shown[-1])]
    causes = {frame.cause.value for frame in run.frames if frame.status == fault[0]}
    assert causes <= {"freeze", "no_signal"}


def test_a_box_that_shows_a_notice_is_blamed_and_not_taken_for_another_channel(link, tmp_path):
    notice = sent("carphone_pristine")[0]
    run = measured(link, captured([*sent()[:40], *[notice] * 75, *sent()[115:]], tmp_path))
    assert run.runs == [("similar", 0, 39), ("damaged", 40, 114), ("similar", 115, 149)]


@pytest.mark.parametrize("make", [captured, transcoded])
@pytest.mark.parametrize(
    "scene",
    [[40] * 80 + [*range(41, 90)], [*range(40, 65)] * 4 + [*range(65, 110)]],
    ids=["still", "loop"],
)
def test_a_still_or_repeating_scene_raises_no_alarm(make, scene, tmp_path):
    run = with_reference([sent()[n] for n in scene], tmp_path, lambda p: make(p[30:], tmp_path))
    assert {frame.status for frame in run.frames} == {"similar"}
    assert [frame.frame for frame in run.frames[-40:]] == list(range(len(scene)))[-40:]


@pytest.mark.parametrize("copy", [True, False])
def test_the_wrong_channel_is_named_and_not_called_a_copy(copy, link, tmp_path, caplog):
    run = measured(link, transcoded(sent("carphone_pristine")[:70], tmp_path), copy)
    assert {frame.status for frame in run.frames} == {"unmeasured"}
    assert "not the reference's stream (another channel" in caplog.text
    assert "--copy" not in caplog.text and "copy" not in run.summary.to_json()


def test_a_switch_to_another_channel_is_no_run_of_errors(link, tmp_path, caplog):
    run = measured(link, captured(sent()[:50] + sent("carphone_pristine")[:50], tmp_path))
    assert [frame.status for frame in run.frames] == ["similar"] * 50 + ["unmeasured"] * 50
    assert "not the reference's stream" in caplog.text


def test_another_moment_of_the_same_scene_is_no_match(tmp_path):
    scene = sent("carphone_pristine")
    run = with_reference(scene[:60], tmp_path, lambda _: captured(scene[75:120], tmp_path))
    assert {frame.status for frame in run.frames} == {"unmeasured"}


def test_without_the_option_a_copy_is_recognised(link, tmp_path, caplog):
    run = measured(link, transcoded(through(sent()[20:90], "scale=112:80"), tmp_path), copy=False)
    assert {frame.status for frame in run.frames} == {"unmeasured"}
    assert caplog.text.count("(112x80 for 224x160): measure it with --copy") == 1


def test_a_headend_without_signatures_is_named_in_one_line(link, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(link, "signatures", False)
    run = measured(link, transcoded(sent()[:40], tmp_path))
    assert {frame.status for frame in run.frames} == {"unmeasured"}
    assert len(caplog.messages) == 1 and "has no signatures" in caplog.text


def test_damage_that_came_before_the_headend_is_upstream(tmp_path):
    damaged = lose_inside(transcoded(sent(), tmp_path, "source"), [30, 90])
    with linked(str(damaged), SCHEME) as link:
        shared = measured(link, transcoded(on_screen(damaged), tmp_path))
        spared = measured(link, transcoded(sent(), tmp_path))
    assert not shared.having("damaged", "missing") and not spared.having("damaged", "missing")
    assert shared.summary.to_json()["upstream_seconds"] == 2
    assert spared.summary.to_json()["upstream_seconds"] == 0


def test_the_same_bits_are_intact_through_the_api():
    result = rrvq.compare(reference(), reference(), copy=True)
    assert {(row["status"], row["mse"]) for row in result.frames} == {("intact", 0)}


def test_the_command_writes_calibrated_pictures_and_maps(tmp_path):
    received = transcoded(through(sent()[20:60], "scale=112:80,lutyuv=y=val+9"), tmp_path)
    outputs = "--frames=f.jsonl", "--maps=m.npz", "--save-pictures=s.y4m"
    done = run_rrvq("compare", reference(), received, "--copy", *outputs, cwd=tmp_path)
    assert "A copy: 112x80 for 224x160, offset +9" in done.stdout
    rows = [json.loads(line) for line in (tmp_path / "f.jsonl").read_text().splitlines()]
    assert {row["status"] for row in rows} == {"similar"}
    with np.load(tmp_path / "m.npz") as maps:
        assert maps["mse"].mean(axis=(1, 2)) == pytest.approx([row["mse"] for row in rows], 1e-4)
    with av.open(str(tmp_path / "s.y4m")) as saved:
        assert luma_mse(next(saved.decode()).to_ndarray(), sent()[20]) < 40
