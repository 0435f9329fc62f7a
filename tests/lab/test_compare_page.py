"""The page of `rrvq compare --html`, read as a file."""

import base64
import io
import json
import re

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from rrvq_common.errors import RrvqError
from rrvq_lab.commands.compare import compare
from rrvq_lab.compare_page import digesting
from rrvq_lab.compare_page.drawing import elapsed
from rrvq_lab.compare_page.originals import originals
from support.measuring import damaged, pictures
from support.muxing import encoded, transport, units_of


def page_of(folder, *arguments):
    call = [*map(str, arguments), "--html", str(folder / "page.html")]
    CliRunner().invoke(compare, call, catch_exceptions=False)
    return (folder / "page.html").read_text("utf-8")


def headline(page):
    return re.search("<h1>(.*)</h1>", page)[1]


def image(pattern, page):
    data = re.search(pattern + r"data:image/\w+;base64,([\w+/=]+)", page)[1]
    return Image.open(io.BytesIO(base64.b64decode(data)))


def nearest(picture, among):
    luma = np.asarray(picture.convert("L"), float) * 219 / 255 + 16
    return int(np.argmin([np.abs(each[: len(luma)] - luma).mean() for each in among]))


def test_the_worst_frame_is_shown_with_its_own_reference_and_map(stream, tmp_path):
    received = damaged(stream(), tmp_path).rename(tmp_path / "<script>&.ts")
    outputs = {"frames": "f.jsonl", "maps": "m.npz", "save-pictures": "s.y4m"}
    asked = [f"--{option}={tmp_path / name}" for option, name in outputs.items()]
    page = page_of(tmp_path, stream(), received, *asked)
    rows = [json.loads(line) for line in (tmp_path / "f.jsonl").read_text().splitlines()]
    worst = max(rows, key=lambda row: row["mse"])["frame"]
    assert headline(page).startswith(f"{sum(row['status'] != 'intact' for row in rows)} of 60")
    assert re.search(r"Frame (\d+)", page)[1] == str(worst)
    sent, shown = pictures(stream()), pictures(tmp_path / "s.y4m")
    assert nearest(image(r"#frame1 .original[^(]*\(", page), sent) == worst
    assert nearest(image(r"#frame1 .seen[^(]*\(", page), [*sent, shown[worst]]) == len(sent)
    bands = np.asarray(image(r'</div><img src="', page))
    assert np.array_equal(bands >= 3, np.load(tmp_path / "m.npz")["mse"][worst] >= 255**2 / 1000)
    assert "<script" not in page and "&lt;script&gt;&amp;.ts" in page
    assert not re.search(r"""(src=|href=|url\()(?!"?(data:|#))""", page)


def test_only_frames_that_were_compared_are_called_identical(tmp_path):
    for name, codec in (("one.ts", "h264"), ("other.ts", "mpeg2video")):
        (tmp_path / name).write_bytes(encoded(codec, frames=30))
    page = page_of(tmp_path, tmp_path / "one.ts", tmp_path / "one.ts")
    assert headline(page) == "All 30 received frames are identical to the reference"
    assert "The worst frames" not in page
    page = page_of(tmp_path, tmp_path / "one.ts", tmp_path / "other.ts")
    assert headline(page) == "No frame could be compared" and "--copy" in page


def test_a_long_run_is_thinned_out_but_loses_no_frame_from_its_counts(tmp_path, monkeypatch):
    for name, most in {"BINS": 8, "FAULTS": 2, "FRAMES": 2, "SAMPLES": 4}.items():
        monkeypatch.setattr(digesting, f"MOST_{name}", most)
    units = units_of(encoded("h264", frames=100, gop=5, b_frames=0, rate=10))
    (tmp_path / "one.ts").write_bytes(transport("h264", units))
    (tmp_path / "bad.ts").write_bytes(transport("h264", units, lost=(13, 33, 53, 73)))
    page = page_of(tmp_path, tmp_path / "one.ts", tmp_path / "bad.ts")
    assert headline(page) == "8 of 100 frames are damaged or missing"
    assert "The worst 2 of 4" in page and "the worst of 16 frames" in page
    assert (page.count("<article"), page.count('class="tip"')) == (2, 7)


def test_a_bad_path_is_refused_before_the_work_and_a_failed_run_keeps_the_old_page(tmp_path):
    (page := tmp_path / "page.html").write_text("earlier")
    for arguments, cause in (
        (["--html", tmp_path / "page.pdf"], "cannot be written as .pdf"),
        (["--html", tmp_path / "x", "--summary", tmp_path / "x"], "another output"),
        (["--html", tmp_path / "nowhere" / "page.html"], "nowhere"),
        (["--html", page], "no such file"),
    ):
        with pytest.raises((RrvqError, OSError), match=cause):
            CliRunner().invoke(
                compare, ["a.ts", "b.ts", *map(str, arguments)], catch_exceptions=False
            )
    assert list(tmp_path.iterdir()) == [page] and page.read_text() == "earlier"


def test_standard_input_is_not_read_again():
    assert originals("-", {1}) == {}


def test_times_are_written_as_a_player_shows_them():
    assert [elapsed(each) for each in (0, 59.999, 7267.2)] == ["0:00.00", "1:00.00", "2:01:07.20"]
