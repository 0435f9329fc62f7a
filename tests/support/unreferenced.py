"""Measures a file without a headend."""

from rrvq_common.sources.opening import open_video
from rrvq_receiver.client.link import Link
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure as measure_alone


def alone(path):
    frames = []
    with open_video(str(path), motion=True) as video:
        measure_alone(video, Link(None, ""), 0, OutputPaths(), lambda _, new: frames.extend(new))
    return frames
