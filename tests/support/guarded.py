"""A headend in this process that asks for tokens, and raw calls to it."""

import queue
import time
from contextlib import contextmanager

import grpc

from rrvq_common import wire
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.codec import encode_second
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.reference_pb2_grpc import ReferenceStub
from rrvq_common.v1.results_pb2 import UploadRequest
from rrvq_common.v1.results_pb2_grpc import ResultsStub
from rrvq_headend.server import serve
from support.streams import small_stream

SCHEME = Scheme.for_channel("one", "default")
DESCRIBE = pb.Query(describe=pb.DescribeQuery())


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def headend(store, **options):
    """Yields the address. It serves the channel "one"."""
    with serve({"one": (str(small_stream()), SCHEME)}, "127.0.0.1:0", store, **options) as port:
        yield f"127.0.0.1:{port}"


def upload(connection, receiver, seconds, channel="one"):
    """The ended or running call."""
    request = UploadRequest(receiver=receiver, seconds=map(encode_second, seconds))
    metadata = wire.channel_metadata(channel)
    return ResultsStub(connection).Upload.future(request, metadata=metadata, timeout=60)


class Consultation:
    def __init__(self, connection):
        self.queries = queue.SimpleQueue()
        self.answers = ReferenceStub(connection).Consult(
            iter(self.queries.get, None), metadata=wire.channel_metadata("one"), timeout=120
        )
        self.answers.add_done_callback(lambda _: self.queries.put(None))

    def ask(self, query=DESCRIBE):
        self.queries.put(query)
        return next(self.answers)

    def refusal(self, query=DESCRIBE):
        """The status with which this query ends the call, or None if it is answered."""
        try:
            self.ask(query)
        except grpc.RpcError as error:
            return error.code()
        return None
