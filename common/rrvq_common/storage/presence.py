"""The running headends, and what they last heard of live receivers, in the database."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import sqlalchemy as sa

from rrvq_common.results.alarm import Feed, Kind
from rrvq_common.results.presence import CALL_EVERY_S, HeadendRun, Heard, HomeState, Uploaded
from rrvq_common.storage import bulk
from rrvq_common.storage.database import Database
from rrvq_common.storage.schema import alarm_feeds, alarms, feeds, headends, live_feeds, live_homes

# A headend that has been gone for this long is not restarting.
FORGET_AFTER_S = 300
# The first call after a silence may be an old one that was stuck on the line, with more to come.
_PUT_HOME = sa.text(
    "INSERT INTO live_homes VALUES (:receiver, :heard, :headend, :state) ON CONFLICT (receiver) "
    "DO UPDATE SET heard = excluded.heard, headend = excluded.headend, state = CASE "
    f"WHEN excluded.heard > live_homes.heard + {2 * CALL_EVERY_S} "
    f"AND '{HomeState.ENDED}' NOT IN (live_homes.state, excluded.state) "
    f"THEN '{HomeState.BEHIND}' ELSE excluded.state END "
    "WHERE excluded.heard >= live_homes.heard OR excluded.headend = live_homes.headend"
)
_PUT_FEED = (
    "INSERT INTO live_feeds VALUES (:receiver, :channel, :last, :troubled) "
    "ON CONFLICT (receiver, channel) DO UPDATE SET last = {0}(live_feeds.last, excluded.last), "
    "troubled = {0}(live_feeds.troubled, excluded.troubled)"
)
_STATE = ("reading", "stopped", "destinations")
_JOINED = live_feeds.join(live_homes, live_feeds.c.receiver == live_homes.c.receiver)
_RUNNING = live_homes.c.state != str(HomeState.ENDED)


class LiveFeed(NamedTuple):
    """A feed of a home that has not taken leave. `first_packet` is as in `feeds`."""

    id: int
    first_packet: int | None
    uploaded: Uploaded
    heard: Heard


def write(
    database: Database,
    run: HeadendRun,
    homes: Mapping[str, Heard],
    uploads: Mapping[Feed, Uploaded],
) -> None:
    """Say that a headend still runs, together with all that it has heard up to then."""
    state = json.dumps({key: getattr(run, key) for key in _STATE})
    # Always in one order, so that two headends cannot deadlock.
    home_rows = [
        {"receiver": name, "heard": it.at_s, "headend": it.headend, "state": str(it.state)}
        for name, it in sorted(homes.items())
    ]
    feed_rows = [
        {"receiver": receiver, "channel": channel, "last": it.last, "troubled": it.troubled}
        for (receiver, channel), it in sorted(uploads.items())
    ]
    with database.writing() as connection:
        if home_rows:
            connection.execute(_PUT_HOME, home_rows)
        if feed_rows:
            greatest = "max" if database.is_sqlite else "greatest"
            connection.execute(sa.text(_PUT_FEED.format(greatest)), feed_rows)
        bulk.put(connection, headends, [(run.id, run.since_s, run.seen_s, state)])


def read_headends(connection: sa.Connection) -> list[HeadendRun]:
    """The headends that run or ran lately, and first the one that has listened longest."""
    found = []
    for key, since_s, seen_s, text in connection.execute(sa.select(headends)):
        state = json.loads(text)
        found.append(HeadendRun(key, since_s, seen_s, *(state[part] for part in _STATE)))
    return sorted(found, key=lambda run: (run.since_s, run.id))


def forget_headend(database: Database, run: HeadendRun) -> None:
    with database.writing() as connection:
        connection.execute(headends.delete().filter_by(id=run.id, seen=run.seen_s))


def read_suspects(
    connection: sa.Connection, heard_before_s: float, troubled_since: int
) -> dict[Feed, LiveFeed]:
    """The feeds that are late, have had a bad second lately, or are under a home's alarm."""
    of_homes = [str(kind) for kind in Kind if not kind.is_upstream]
    under_alarm = (
        sa.select(alarm_feeds.c.receiver, alarm_feeds.c.channel)
        .join_from(alarms, alarm_feeds)
        .where(alarms.c.cleared.is_(None), alarms.c.kind.in_(of_homes))
        .where(alarm_feeds.c.recovered.is_(None))
    )
    same = (feeds.c.receiver == live_feeds.c.receiver) & (feeds.c.channel == live_feeds.c.channel)
    query = (
        sa.select(live_feeds, feeds.c.id, feeds.c.first_packet, *list(live_homes.c)[1:])
        .select_from(_JOINED.join(feeds, same))
        .where(
            _RUNNING,
            (live_homes.c.heard < heard_before_s)
            | (live_feeds.c.troubled >= troubled_since)
            | sa.tuple_(live_feeds.c.receiver, live_feeds.c.channel).in_(under_alarm),
        )
    )
    return {
        (receiver, channel): LiveFeed(
            key, packet, Uploaded(last, troubled), Heard(heard, headend, HomeState(state))
        )
        for receiver, channel, last, troubled, key, packet, heard, headend, state in (
            connection.execute(query)
        )
    }


def read_audience(connection: sa.Connection, since: int) -> dict[str, set[str]]:
    """For each channel, the homes that have watched it live since a time and not taken leave."""
    query = sa.select(live_feeds.c.channel, live_feeds.c.receiver).select_from(_JOINED)
    found = defaultdict(set)
    for channel, receiver in connection.execute(query.where(_RUNNING, live_feeds.c.last >= since)):
        found[channel].add(receiver)
    return dict(found)
