"""Ancestries of real streams: who has healed, and which digests survive what."""

import subprocess

import numpy as np
import pytest

from rrvq_common.media.picture import Health
from rrvq_common.reference.digest import digest
from support.broadcast import decoded
from support.programs import require_program
from support.structures_of_gops import STRUCTURES, encode, lose_inside, tuned_in


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_picture_is_whole_again_when_it_is_right_again(name, tmp_path):
    sent = encode(name, tmp_path)
    right = {picture.pts: picture for picture in decoded(sent)}
    assert {picture.ancestry.health for picture in right.values()} == {Health.WHOLE}
    for received, fault in (
        (lose_inside(sent, [31]), Health.DAMAGED),
        (tuned_in(sent, 31), Health.UNSEEN),
    ):
        pictures = decoded(received)
        assert {picture.ancestry.health for picture in pictures} <= {Health.WHOLE, fault}
        assert fault is Health.UNSEEN or fault in {picture.ancestry.health for picture in pictures}
        assert all(picture.ancestry.health is Health.WHOLE for picture in pictures[-20:])
        for picture in pictures:
            if picture.ancestry.health is Health.WHOLE:
                assert digest(picture.planes) == digest(right[picture.pts].planes)
                assert picture.ancestry.lineage == right[picture.pts].ancestry.lineage


@pytest.mark.parametrize("name", ["closed", "hevc", "mpeg2"])
@pytest.mark.parametrize(("ending", "options"), [("mp4", ""), ("mkv", ""), ("ts", "-muxrate 2M")])
def test_remultiplexing_changes_no_coded_digest(name, ending, options, tmp_path):
    sent, copy = encode(name, tmp_path), tmp_path / f"copy.{ending}"
    command = [require_program("ffmpeg"), "-v", "error", "-i", sent, "-c", "copy", *options.split()]
    if name == "closed":
        command += ["-bsf:v", "h264_metadata=aud=remove"]
    subprocess.run([*command, copy], check=True)
    ours, theirs = ([picture.ancestry for picture in decoded(each)] for each in (sent, copy))
    assert ours == theirs
    assert len({each.coded_digest for each in ours}) > len(ours) / 2


def test_a_loss_that_no_counter_shows_changes_the_lineage(tmp_path):
    sent = encode("hevc", tmp_path)
    pairs = zip(decoded(sent), decoded(lose_inside(sent, [25], hide=True)), strict=True)
    wrong = [(a, b) for a, b in pairs if not np.array_equal(a.luma, b.luma)]
    assert wrong and all(a.ancestry.lineage != b.ancestry.lineage for a, b in wrong)
