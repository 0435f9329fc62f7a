"""A receiver whose headend sends nonsense measures on without it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest

from rrvq_common.results.second import Status
from rrvq_common.sources.opening import open_video
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.reference_pb2_grpc import ReferenceServicer, add_ReferenceServicer_to_server
from rrvq_receiver.client import answers, link
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure
from support.broadcast import tiny_stream
from support.guarded import SCHEME

pytestmark = pytest.mark.usefixtures("brisk")

ENDED, READING = pb.PROGRESS_ENDED, pb.PROGRESS_READING
FRAMES = 15


def announcing(**changes):
    fields = {"progress": ENDED, "width": 176, "height": 144, "duration": 3000}
    return {"announce": pb.Answer(announce=fields | {"digests": [1], "motion": b"\0"} | changes)}


class Mock(ReferenceServicer):
    def __init__(self, wrong):
        describe, locate = SCHEME.to_message(), {"frame": 0, "end": 9, "progress": ENDED}
        self._answers = {
            "describe": pb.Answer(describe=describe),
            "locate": pb.Answer(locate=locate),
        }
        self._answers |= wrong

    def Consult(self, request_iterator, context):
        return (self._answers[query.WhichOneof("kind")] for query in request_iterator)


@pytest.mark.parametrize(
    ("wrong", "complaint"),
    [
        ({"describe": pb.Answer()}, "not asked"),
        ({"describe": pb.Answer(describe={"profile": pb.PROFILE_PAPER, "block": 1})}, "16 or 32"),
        ({"locate": pb.Answer(ladder={})}, "not asked"),
        ({"locate": pb.Answer(locate={"frame": 2**64 - 1, "progress": ENDED})}, "cannot have"),
        ({"locate": pb.Answer(locate={"progress": READING})}, "stopped reading"),
        ({"locate": pb.Answer(locate={"sample": bytes(2 << 20)})}, "larger than max"),
        (announcing(digests=[], progress=READING), "stopped reading"),
        (announcing(duration=0), "last 0 s"),
        (announcing(width=60_000, height=60_000), "60000x60000"),
        (announcing(height=0), "176x0"),
        (announcing(motion=b""), "unequal"),
        (announcing(digests=[1] * 999, motion=bytes(999)), "other frames"),
    ],
)
def test_every_frame_is_still_accounted_for(wrong, complaint, caplog, monkeypatch):
    monkeypatch.setattr(link, "STALL_TIMEOUT_S", 0.05)
    server, frames = grpc.server(ThreadPoolExecutor(2)), []
    add_ReferenceServicer_to_server(Mock(wrong), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with (
            open_video(str(tiny_stream(frames=FRAMES)), motion=True) as video,
            link.connect(f"127.0.0.1:{port}") as connection,
            closing(link.Link(connection, "one")) as line,
        ):
            measure(video, line, 0, OutputPaths(), lambda _, new: frames.extend(new))
    finally:
        server.stop(None).wait()
    assert [frame.status for frame in frames] == [Status.UNMEASURED] * FRAMES
    assert complaint in caplog.text


@pytest.mark.parametrize(
    ("data", "gone", "right"),
    [(b"abcde", [], True), (b"abc", [0], True), (b"abcd", [], False), (b"abcde", [2], False)],
)
def test_syndrome_bytes_must_fit_their_ranges(data, gone, right):
    query = pb.Query(ladder={"lengths": [2, 3]})
    assert (answers.fault(query, pb.Answer(ladder={"data": data, "gone": gone})) is None) == right
