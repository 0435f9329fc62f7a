import numpy as np

from rrvq_lab.benchmarks.tracker import marks_and_truth
from support.structures import FRAMES, coded, unit_rows, without


def test_pictures_are_paired_across_a_missing_frame_and_a_lost_time_stamp(tmp_path):
    data = coded("sliced")
    # Both are B-pictures: the whole of frame 4, and the start of frame 8.
    rows = [*unit_rows(data, 5), unit_rows(data, 9)[0]]
    (tmp_path / "sent.ts").write_bytes(data)
    (tmp_path / "received.ts").write_bytes(without(data, rows))
    marks, mse = marks_and_truth(tmp_path / "sent.ts", tmp_path / "received.ts")
    assert len(marks) == FRAMES - 1
    assert np.flatnonzero(mse.any(axis=(1, 2))).tolist() == [7]
    assert np.flatnonzero(marks.max(axis=(1, 2)) >= 0.5).tolist() == [7]
