"""Whole results to and from the rows of `details` and `maps`.

`details` has a row for each minute of a feed, or for each upload until the minute is complete. Its
`data` is a byte n, then entries: the second within its minute (1 byte), a length (2), and a
`SecondResult` message without `start` and map. With n = 0 they follow plainly. Otherwise n entries
are padded with zeros to one width, and deflated column by column.

`maps` has a row for each errored second: its worst frame's `BlockMap` message.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import sqlalchemy as sa

from rrvq_common.results.codec import RAW_DEFLATE
from rrvq_common.storage import bulk, schema
from rrvq_common.storage.ledger import MINUTE_S
from rrvq_common.v1.results_pb2 import SecondResult

# A second's offset in its minute, and the length of its message.
_HEAD = struct.Struct("<BH")
_PLAIN = 0


def entry(message: SecondResult) -> bytes:
    """A result as `details` holds it: without its start and its map."""
    bare = SecondResult()
    bare.CopyFrom(message)
    bare.ClearField("start")
    bare.ClearField("worst_map")
    data = bare.SerializeToString()
    return _HEAD.pack(message.start % MINUTE_S, len(data)) + data


def pack(entries: Sequence[bytes]) -> bytes:
    """The entries of one minute as a row's data.

    Less than a whole minute is soon packed again, so it is not compressed.
    """
    if len(entries) < MINUTE_S:
        return bytes([_PLAIN]) + b"".join(entries)
    width = max(map(len, entries))
    grid = np.frombuffer(b"".join(each.ljust(width, b"\0") for each in entries), np.uint8)
    # Column by column, since a metric is more like itself a second later than like the next one.
    columns = grid.reshape(-1, width).T.tobytes()
    return bytes([len(entries)]) + zlib.compress(columns, wbits=RAW_DEFLATE)


def unpack(data: bytes) -> Iterator[bytes]:
    count, body, width = data[0], data[1:], 0
    if count != _PLAIN:
        columns = np.frombuffer(zlib.decompress(body, RAW_DEFLATE), np.uint8).reshape(-1, count)
        body, width = columns.T.tobytes(), len(columns)
    offset = 0
    while offset < len(body):
        size = _HEAD.size + _HEAD.unpack_from(body, offset)[1]
        yield body[offset : offset + size]
        offset += width or size


def select_entries(
    connection: sa.Connection, spans: Collection[bulk.Span]
) -> dict[tuple[int, int], bytes]:
    """The stored entries by feed and second. The spans begin and end on whole minutes."""
    return {
        (row.feed_id, row.start - row.start % MINUTE_S + each[0]): each
        for row in bulk.select(connection, schema.details, spans)
        for each in unpack(row.data)
    }


def select_messages(
    connection: sa.Connection, spans: Collection[bulk.Span]
) -> dict[tuple[int, int], SecondResult]:
    """Results with their maps, by feed and second, for each whole minute that a span touches."""
    spans = {(feed, low - low % MINUTE_S, high + -high % MINUTE_S) for feed, low, high in spans}
    messages = {}
    for key, each in select_entries(connection, spans).items():
        messages[key] = SecondResult.FromString(each[_HEAD.size :])
        messages[key].start = key[1]
    for row in bulk.select(connection, schema.maps, spans):
        if (message := messages.get((row.feed_id, row.start))) is not None:
            message.worst_map.ParseFromString(row.data)
    return messages
