"""The channel's own record, as far as the headend has written it."""

from __future__ import annotations

from rrvq_common import wire
from rrvq_common.results.settlement import Record
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.client.link import Link


def fetch_record(link: Link, seconds: range) -> Record | None:
    """Up to the latest day of these seconds. None if the headend cannot say."""
    if not link.recorded:
        return None
    seconds = seconds[-wire.MAX_RECORD_SECONDS :]
    answer = link.ask(pb.Query(record=pb.RecordQuery(start=seconds.start, seconds=len(seconds))))
    if answer is None or not answer.record.HasField("first"):
        return None
    return Record(seconds.start, answer.record.states, answer.record.first)
