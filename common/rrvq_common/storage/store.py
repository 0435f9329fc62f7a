"""The store of results, alike at the receiver and at the headend."""

from __future__ import annotations

import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from rrvq_common.results import codec
from rrvq_common.results.second import Second
from rrvq_common.results.settlement import reach
from rrvq_common.storage import bulk, details, feeds, schema, trimming, writing
from rrvq_common.storage.database import Database
from rrvq_common.storage.migrate import migrate
from rrvq_common.storage.retention import Retention, expire
from rrvq_common.v1.results_pb2 import SecondResult

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Upload:
    """Some seconds of one feed. A headend sets `to_settle`, since it has the channel's record."""

    receiver: str
    channel: str
    seconds: Sequence[Second]
    to_settle: bool = False


@dataclass(frozen=True)
class Pending:
    """A result that the headend has yet to acknowledge."""

    id: int
    channel: str
    message: SecondResult


@dataclass(frozen=True)
class Latest:
    receiver: str
    channel: str
    second: Second


@dataclass(frozen=True)
class Thumbnail:
    start: int
    jpeg: bytes


def open_store(url: str, *, create: bool = True) -> Store:
    """Open and migrate a database. Without `create`, a SQLite file has to exist already."""
    database = Database(url, create=create)
    try:
        migrate(database, create=create)
    except BaseException:
        database.close()
        raise
    return Store(database)


class Store:
    """Safe to share between threads. Several processes may open the same database."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._last_clash: tuple[str, str] | None = None

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    def save(
        self, receiver: str, channel: str, seconds: Sequence[Second], *, for_upload: bool = False
    ) -> None:
        """Commit all of `seconds` or none, and with `for_upload` put them in the outbox too."""
        self.save_many([Upload(receiver, channel, seconds)], for_upload=for_upload)

    def save_many(self, uploads: Sequence[Upload], *, for_upload: bool = False) -> None:
        """Commit all or none, of up to 10,000 feeds. One bad value refuses them all.

        Of different results for one second the one with the highest `clashes.rank` counts, and the
        others are set aside.
        """
        results: dict[feeds.Names, list[writing.Result]] = defaultdict(list)
        for upload in uploads:
            codec.check_name("receiver", upload.receiver)
            codec.check_name("channel", upload.channel)
            if upload.seconds:
                results[upload.receiver, upload.channel] += map(writing.Result.of, upload.seconds)
        if not results:
            return
        with self.database.writing() as connection:
            ids = feeds.find_or_make(connection, results)
            clashed = writing.merge(connection, {ids[names]: results[names] for names in results})
            waiting = {
                (ids[upload.receiver, upload.channel], second.start): reach(second)[-1]
                for upload in uploads
                for second in upload.seconds
                if upload.to_settle and second.unsettled
            }
            bulk.put(connection, schema.unsettled, [(*key, due) for key, due in waiting.items()])
            if for_upload:
                entries = [
                    {
                        "feed_id": ids[names],
                        "start": result.start,
                        "whole": True,
                        "message": result.message.SerializeToString(),
                    }
                    for names in results
                    for result in results[names]
                ]
                connection.execute(schema.outbox.insert(), entries)
        for names, feed_id in ids.items():
            if feed_id in clashed:
                self._warn_of_clash(*names)

    def load(
        self, receiver: str, channel: str, start: int | None = None, end: int | None = None
    ) -> list[Second]:
        """The seconds that count, in order, from `start` up to but without `end` (Unix time).

        Those whose detail has expired are left out.
        """
        start = codec.START_RANGE[0] if start is None else int(start)
        end = codec.START_RANGE[1] + 1 if end is None else int(end)
        with self.database.reading() as connection:
            feed_id = feeds.find(connection, receiver, channel)
            spans = [] if feed_id is None else [(feed_id, start, end)]
            found = details.select_messages(connection, spans)
        return [codec.decode_second(found[key]) for key in sorted(found) if start <= key[1] < end]

    def load_set_aside(self, receiver: str, channel: str) -> list[Second]:
        """The results that lost to another one for the same second."""
        table = schema.set_aside
        query = sa.select(table.c.message).order_by(table.c.start, table.c.fingerprint)
        with self.database.reading() as connection:
            feed_id = feeds.find(connection, receiver, channel)
            return list(map(_decode, connection.scalars(query.where(table.c.feed_id == feed_id))))

    def latest(self) -> list[Latest]:
        """Each feed's latest second, by receiver and channel. It reads one row for each."""
        query = sa.select(schema.feeds).where(schema.feeds.c.latest.is_not(None))
        with self.database.reading() as connection:
            found = connection.execute(query).all()
        found = sorted(found, key=lambda row: (row.receiver, row.channel))
        return [Latest(row.receiver, row.channel, _decode(row.latest)) for row in found]

    def has_started(self, receiver: str, channel: str) -> bool:
        """Whether this feed has ever had a packet."""
        query = sa.select(schema.feeds.c.first_packet).filter_by(receiver=receiver, channel=channel)
        with self.database.reading() as connection:
            found = connection.execute(query).first()
        return found is not None and found.first_packet != feeds.NEVER

    def pending(self, receiver: str, limit: int, after_id: int = 0) -> list[Pending]:
        """The receiver's oldest entries in the outbox, of any channel."""
        outbox, feed = schema.outbox, schema.feeds.c
        query = (
            sa.select(outbox.c.id, feed.channel, outbox.c.message)
            .join_from(outbox, schema.feeds)
            .where(feed.receiver == receiver, outbox.c.id > after_id)
            .order_by(outbox.c.id)
            .limit(limit)
        )
        with self.database.reading() as connection:
            found = connection.execute(query).all()
        return [Pending(row.id, row.channel, SecondResult.FromString(row.message)) for row in found]

    def acknowledge(self, entries: Sequence[Pending]) -> None:
        ids = [entry.id for entry in entries]
        with self.database.writing() as connection:
            connection.execute(schema.outbox.delete().where(schema.outbox.c.id.in_(ids)))

    def save_thumbnail(self, channel: str, start: int, jpeg: bytes) -> None:
        codec.check_name("channel", channel)
        with self.database.writing() as connection:
            bulk.put(connection, schema.thumbnails, [(channel, int(start), jpeg)])

    def nearest_thumbnail(self, channel: str, start: int, within_s: int = 60) -> Thumbnail | None:
        """Of two that are as near, the earlier."""
        column = schema.thumbnails.c
        query = (
            sa.select(column.start, column.jpeg)
            .where(column.channel == channel)
            .where(column.start.between(start - within_s, start + within_s))
            .order_by(sa.func.abs(column.start - start), column.start)
            .limit(1)
        )
        with self.database.reading() as connection:
            found = connection.execute(query).first()
        return None if found is None else Thumbnail(*found)

    def expire(self, retention: Retention, now_s: float | None = None) -> int:
        """Delete what is older than `retention` allows, and return the number of rows."""
        return expire(self.database, retention, time.time() if now_s is None else now_s)

    def trim(self, max_bytes: int) -> trimming.Trimmed:
        """Hold a SQLite file to a size, by the rule in docs/reference/storage.md.

        Cheap if it is within.
        """
        return trimming.trim(self.database, max_bytes)

    def _warn_of_clash(self, receiver: str, channel: str) -> None:
        # Overlapping runs clash in every batch, and one line says it all.
        if self._last_clash != (receiver, channel):
            self._last_clash = (receiver, channel)
            log.warning(
                "%s already has other results for some of these seconds of %s: the better "
                "measured or else the more damaged one counts, and the other is set aside",
                receiver,
                channel,
            )


def _decode(data: bytes) -> Second:
    return codec.decode_second(SecondResult.FromString(data))
