"""A run's outputs on a disk that fills up."""

import json
import resource
import tempfile
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from rrvq_common.reference.scheme import Scheme
from rrvq_headend.channels import archive
from rrvq_lab.comparison import CHANNEL, run_both_ends
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.record_file import RecordFile
from support.measuring import pictures
from support.own_disk import filled, on_own_disks
from support.processes import run_rrvq
from support.streams import small_stream


@on_own_disks
def test_outputs_hold_whole_records_when_there_is_room_again(tmp_path, disk, _):
    source = str(small_stream(frames=150))
    paths = OutputPaths(*(disk / name for name in ("f", "m.npz", "p.y4m", "s", "seconds")))
    tempfile.tempdir = str(disk)
    # The headend keeps its frames elsewhere, or it would race the home for the last of the room.
    elsewhere = SimpleNamespace(TemporaryFile=partial(tempfile.TemporaryFile, dir=tmp_path))
    with patch.object(archive, "tempfile", elsewhere), ExitStack() as full:

        def fill_for_a_while(second, _):
            if second.start == 0:
                full.enter_context(filled(disk))
            elif second.start == 3:
                full.close()

        scheme = Scheme.for_channel(CHANNEL, "default")
        run_both_ends(source, source, scheme, paths, fill_for_a_while)
    frames = [json.loads(line)["frame"] for line in paths.frames.read_text().splitlines()]
    assert frames == [*range(len(frames) - 30), *range(120, 150)] != list(range(150))
    assert json.loads(paths.seconds.read_text().splitlines()[-1])["start"] == 4
    assert json.loads(paths.summary.read_text())["frames"] == 150
    mse = np.load(paths.maps)["mse"]
    assert len(mse) == 150 and not mse[:30].any() and not mse[120:].any()
    assert np.isnan(mse[119]).all()
    shown, sent = pictures(paths.save_pictures), pictures(source)
    assert len(shown) < 150 and np.array_equal(shown[-1], sent[-1])


@pytest.mark.parametrize("option", ["--frames", "--maps", "--save-pictures", "--summary"])
def test_a_receiver_warns_and_measures_on(stream, tmp_path, option):
    given = ["--db=a.db", "--seconds=seconds", option, "/dev/full"]
    done = run_rrvq("receiver", stream("h264"), *given, cwd=tmp_path)
    assert done.stderr.count("cannot write /dev/full") == 1
    assert "Traceback" not in done.stderr
    assert len((tmp_path / "seconds").read_text().splitlines()) > 1


def test_half_a_record_is_taken_back(tmp_path):
    file = RecordFile.create(tmp_path / "lines")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The limit holds for the test runner's own files too, so the file starts far out.
    file.add(bytes(1 << 22))
    resource.setrlimit(resource.RLIMIT_FSIZE, ((1 << 22) + 6, limits[1]))
    try:
        written = [file.add(b"one\n"), file.add(b"two\n")]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    file.add(b"three\n")
    file.close()
    assert written == [True, False]
    assert (tmp_path / "lines").read_bytes()[1 << 22 :] == b"one\nthree\n"
