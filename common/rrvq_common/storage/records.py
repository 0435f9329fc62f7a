"""The channels' own records in the database, and the settling of seconds against them.

A second's verdict is a function of the result that its home sent and of the record, and neither is
changed by settling. So a second counts once, however often and in whatever order it is settled.

Settling changes the ledger alone, and the detail keeps what the home sent. A row of `records` is a
quarter hour of a channel: 900 bytes, deflated. 0 is not run, 1 still, 2 black, 3 whole, 4 unsure, 5
damaged and 6 absent.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping

import sqlalchemy as sa

from rrvq_common.results.codec import RAW_DEFLATE, decode_second
from rrvq_common.results.settlement import ChannelState, Record, reach, settle
from rrvq_common.storage import bulk, details, feeds, schema, writing
from rrvq_common.storage.database import Database
from rrvq_common.storage.ledger import HOUR_S, QUARTER_S
from rrvq_common.storage.schema import records, unsettled

# A channel whose record has stood still for this long is no longer monitored, and its seconds are
# settled against what there is.
GIVE_UP_S = HOUR_S
# One transaction holds the locks of these seconds' feeds, and uploads wait for it.
_SECONDS_AT_ONCE = 2000
# It steps from name to name along the key, where DISTINCT would read every row.
_EXTENTS = sa.text("""
    WITH RECURSIVE names(name) AS (
        SELECT min(channel) FROM records
        UNION ALL
        SELECT (SELECT min(channel) FROM records WHERE channel > name)
        FROM names WHERE name IS NOT NULL
    )
    SELECT name,
        (SELECT "first" FROM records WHERE channel = name ORDER BY start LIMIT 1),
        (SELECT "last" FROM records WHERE channel = name ORDER BY start DESC LIMIT 1)
    FROM names WHERE name IS NOT NULL
""")
_MAKE = sa.text(
    'INSERT INTO records (channel, start, "first", "last", data) '
    "VALUES (:channel, :start, 0, 0, :empty) ON CONFLICT DO NOTHING"
)


def write(database: Database, states: Mapping[str, Mapping[int, ChannelState]]) -> None:
    """Add seconds to the records, by channel and Unix time. One that is there already stays."""
    quarters: dict[tuple[str, int], dict[int, ChannelState]] = defaultdict(dict)
    for channel, seconds in states.items():
        for second, state in seconds.items():
            # A row of nothing else would have no first or last second.
            if state != ChannelState.NOT_RUN:
                quarters[channel, second - second % QUARTER_S][second % QUARTER_S] = state
    with database.writing() as connection:
        rows = []
        for (channel, start), news in sorted(quarters.items()):
            data = _unpack(_lock(connection, channel, start))
            for offset, state in news.items():
                data[offset] = data[offset] or state
            first = start + QUARTER_S - len(data.lstrip(b"\0"))
            last = start + len(data.rstrip(b"\0")) - 1
            rows.append((channel, start, first, last, zlib.compress(data, wbits=RAW_DEFLATE)))
        bulk.put(connection, records, rows)


def _lock(connection: sa.Connection, channel: str, start: int) -> bytes:
    """Lock a row, and return its data. One that is not there is made, and must be filled."""
    # A row that is yet to be made has no lock, so two headends could each take it for empty.
    connection.execute(_MAKE, {"channel": channel, "start": start, "empty": b""})
    query = sa.select(records.c.data).filter_by(channel=channel, start=start)
    return connection.scalar(query.with_for_update()) or b""


def read(connection: sa.Connection, channel: str, start: int, end: int) -> Record:
    """The channel's record from `start` up to `end`, or as far as it has been written."""
    own = records.c.channel == channel
    first, last = connection.execute(
        sa.select(
            sa.select(records.c.first)
            .where(own)
            .order_by(records.c.start)
            .limit(1)
            .scalar_subquery(),
            _last(own),
        )
    ).one()
    end = max(start, min(end, start if last is None else last + 1))
    low = start - start % QUARTER_S
    states = bytearray(end - low)
    query = sa.select(records.c.start, records.c.data).where(own, records.c.start.between(low, end))
    for at, data in connection.execute(query):
        states[at - low : at - low + QUARTER_S] = _unpack(data)
    return Record(start, bytes(states[start - low : end - low]), first)


def read_recent(
    connection: sa.Connection, channels: Collection[str], start: int, end: int
) -> dict[str, Record]:
    """Many channels' records in one statement. Each is as long as asked for."""
    low, older = start - start % QUARTER_S, records.alias()
    first = sa.select(older.c.first).where(older.c.channel == records.c.channel)
    query = sa.select(
        records.c.channel,
        records.c.start,
        records.c.data,
        first.order_by(older.c.start).limit(1).scalar_subquery(),
    ).where(records.c.channel.in_(channels), records.c.start.between(low, end - 1))
    states = {channel: bytearray(end - low) for channel in channels}
    firsts = {}
    for channel, at, data, earliest in connection.execute(query):
        firsts[channel] = earliest
        states[channel][at - low : at - low + QUARTER_S] = _unpack(data)
    return {
        channel: Record(start, bytes(own[start - low : end - low]), firsts.get(channel))
        for channel, own in states.items()
    }


def extents(connection: sa.Connection) -> dict[str, tuple[int, int]]:
    """The start and the end of each channel's record."""
    return {name: (first, last + 1) for name, first, last in connection.execute(_EXTENTS)}


def settle_due(database: Database, now_s: float) -> int:
    """Settle the waiting seconds that the records now cover, and return their number."""
    total = 0
    while count := _settle_some(database, now_s):
        total += count
    return total


def _settle_some(database: Database, now_s: float) -> int:
    channel, given_up = schema.feeds.c.channel, int(now_s) - GIVE_UP_S
    covered = unsettled.c.due <= _last(records.c.channel == channel)
    query = (
        sa.select(unsettled.c.feed_id, unsettled.c.start, channel)
        .join_from(unsettled, schema.feeds)
        .where(covered | (unsettled.c.due < given_up))
        .order_by(unsettled.c.feed_id, unsettled.c.start)
        .limit(_SECONDS_AT_ONCE)
    )
    with database.reading() as connection:
        channels = {(feed, start): name for feed, start, name in connection.execute(query)}
    if not channels:
        return 0
    spans = [(feed, start, start + 1) for feed, start in channels]
    with database.writing() as connection:
        feeds.lock(connection, {feed for feed, _ in channels})
        stored = details.select_messages(connection, spans)
        known: dict[tuple[str, int], Record] = {}
        results, waiting = {}, []
        for key in channels.keys() & stored.keys():
            second = decode_second(stored[key])
            needed = reach(second)
            hour = channels[key], needed.start - needed.start % HOUR_S
            if hour not in known:
                known[hour] = read(connection, *hour, hour[1] + HOUR_S + QUARTER_S)
            record = known[hour]
            if (record.states and needed[-1] < record.end) or needed[-1] < given_up:
                results[key] = writing.Result.of(settle(second, record))
            else:
                # The result that counts is another one than that which was queued.
                waiting.append((*key, needed[-1]))
        writing.regrade(connection, results)
        bulk.delete(connection, unsettled, spans)
        bulk.put(connection, unsettled, waiting)
    return len(spans)


def _last(own: sa.ColumnElement[bool]) -> sa.ScalarSelect:
    latest = sa.select(records.c.last).where(own).order_by(records.c.start.desc())
    return latest.limit(1).scalar_subquery()


def _unpack(data: bytes) -> bytearray:
    return bytearray(zlib.decompress(data, RAW_DEFLATE) if data else QUARTER_S)
