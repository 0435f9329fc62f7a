"""Homes, channels, alarms and evidence as the API's objects, which are also the rows of a CSV.

These keys are public: see docs/guides/web.md.
"""

from __future__ import annotations

from typing import Any
from zoneinfo import ZoneInfo

from rrvq_common.results.alarm import Alarm
from rrvq_common.results.settlement import ChannelState
from rrvq_common.storage.evidence import Item
from rrvq_headend.alarms.destinations import as_object
from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.channels import ChannelGlance
from rrvq_headend.reports.reckoning.fleet import Glance, State
from rrvq_headend.reports.reckoning.timeline import Bucket
from rrvq_headend.web.listing import Tally
from rrvq_headend.web.rendering import evidence_address
from rrvq_headend.web.site import Fleet

Values = dict[str, Any]

GLANCE = ("state", "last_state", "cause", "score", "measured_s", "errored_s", "upstream_s")
ALARM_TIMES = ("started", "raised", "acknowledged", "cleared")
RECORDED = {
    "down_s": ChannelState.ABSENT,
    "damaged_s": ChannelState.DAMAGED,
    "black_s": ChannelState.BLACK,
    "still_s": ChannelState.STILL,
    "unsure_s": ChannelState.UNSURE,
    "whole_s": ChannelState.WHOLE,
    "not_recorded_s": ChannelState.NOT_RUN,
}


def of_home(glance: Glance, fleet: Fleet, zone: ZoneInfo) -> Values:
    feed = glance.feed
    return {
        "receiver": feed.receiver,
        "channel": feed.channel,
        "end": local(feed.end, zone),
        **{name: getattr(glance, name) for name in GLANCE},
        "in_contract": feed.receiver not in fleet.unwatched,
        "labels": fleet.labels_of(feed),
    }


def of_tally(tally: Tally) -> Values:
    return {"feeds": tally.total, "states": {each: tally.states[each] for each in State}}


def of_channel(channel: ChannelGlance, homes: Tally, zone: ZoneInfo) -> Values:
    return {
        "channel": channel.name,
        "state": channel.condition,
        "end": channel.end and local(channel.end, zone),
        **{name: channel.seconds(state) for name, state in RECORDED.items()},
        **of_tally(homes),
    }


def of_alarm(alarm: Alarm, zone: ZoneInfo) -> Values:
    """As a webhook gets it, with its times in the policy's zone like all others here."""
    times = {name: getattr(alarm, name) for name in ALARM_TIMES}
    return as_object(alarm) | {name: at and local(at, zone) for name, at in times.items()}


def of_bucket(bucket: Bucket, zone: ZoneInfo) -> Values:
    values = vars(bucket) | {"start": local(bucket.start, zone), "end": local(bucket.end, zone)}
    del values["playback"]
    playback = bucket.playback
    return values | {"stalled_s": playback.stalled_ms / 1000, "heights": playback.heights_s}


def of_evidence(item: Item, zone: ZoneInfo) -> Values:
    times = {"start": local(item.start, zone), "end": local(item.end, zone)}
    return vars(item) | times | {"url": evidence_address(item, zone)}
