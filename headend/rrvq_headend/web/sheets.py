"""A page's table as a CSV file, with all of its rows, in which no cell is a formula."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from zoneinfo import ZoneInfo

from fastapi import Response

from rrvq_common.results.alarm import Alarm
from rrvq_common.results.second import Cause
from rrvq_common.storage.ledger import CAUSES
from rrvq_headend.reports.reckoning.channels import ChannelGlance
from rrvq_headend.reports.reckoning.fleet import Glance, State
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.timeline import Bucket
from rrvq_headend.reports.render import exports
from rrvq_headend.web import objects
from rrvq_headend.web.listing import Tally
from rrvq_headend.web.objects import Values
from rrvq_headend.web.site import Fleet

# Each takes a reading of its worst second, and a large fleet has millions.
MAX_INCIDENTS = 10_000
_FEEDS = ("feeds", *(f"feeds_{state}" for state in State))
_ALARM = (
    *("id", "state", "severity", "kind", "origin", "summary", "channel", "homes"),
    *(*objects.ALARM_TIMES, "acknowledged_by"),
)
_INCIDENT = (
    *("start", "end", "duration_s", "channel", "homes", "homes_measuring", "shared", "cause"),
    *("origin", "bad_s", "severe_s", "rtp_lost", "ts_continuity_errors"),
    *("worst_receiver", "worst_start", "worst_mse"),
)
_BUCKET = (
    *(each.name for each in fields(Bucket) if each.name not in ("causes", "playback")),
    *("stalled_s", *(f"cause_{cause}_s" for cause in CAUSES if cause is not Cause.NONE)),
)


def attachment(name: str) -> dict[str, str]:
    """The header that saves a file. No text of a user's may be in `name`."""
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def saved(name: str, text: str) -> Response:
    return Response(exports.BOM + text, media_type="text/csv", headers=attachment(f"{name}.csv"))


def sheet(name: str, columns: Sequence[str], rows: Iterable[Values]) -> Response:
    """After `columns` comes one for each key of the rows' `labels`."""
    rows = list(rows)
    keys = sorted({key for row in rows for key in row.get("labels", ())})
    lines = (
        [exports.plain(row[each]) for each in columns] + [row["labels"].get(key) for key in keys]
        for row in rows
    )
    heads = [*columns, *(f"label_{key}" for key in keys)]
    return saved(name, exports.csv_text([heads, *lines]))


def homes(glances: Iterable[Glance], fleet: Fleet, zone: ZoneInfo) -> Response:
    columns = ("receiver", "channel", "end", *objects.GLANCE, "in_contract")
    return sheet("homes", columns, (objects.of_home(each, fleet, zone) for each in glances))


def groups(key: str, tallies: Iterable[Tally]) -> Response:
    rows = (_with_states(objects.of_tally(it)) | {"key": key, "value": it.name} for it in tallies)
    return sheet("groups", ("key", "value", *_FEEDS), rows)


def channels(listed: Iterable[tuple[ChannelGlance, Tally]], zone: ZoneInfo) -> Response:
    rows = (_with_states(objects.of_channel(*each, zone)) for each in listed)
    return sheet("channels", ("channel", "state", "end", *objects.RECORDED, *_FEEDS), rows)


def alarms(listed: Iterable[Alarm], zone: ZoneInfo) -> Response:
    # Thousands of names would not fit in a cell.
    rows = (objects.of_alarm(it, zone) | {"homes": len(it.receivers)} for it in listed)
    return sheet("alarms", _ALARM, rows)


def incidents(listed: Iterable[Incident], zone: ZoneInfo) -> Response:
    rows = (exports.incident_values(it, zone) | {"homes": len(it.receivers)} for it in listed)
    return sheet("incidents", _INCIDENT, rows)


def timeline(buckets: Iterable[Bucket], zone: ZoneInfo) -> Response:
    rows = (objects.of_bucket(it, zone) | _spread("cause_{}_s", it.causes) for it in buckets)
    return sheet("timeline", _BUCKET, rows)


def _with_states(values: Values) -> Values:
    return values | _spread("feeds_{}", values["states"])


def _spread(name: str, counts: Mapping) -> Values:
    return {name.format(key): count for key, count in counts.items()}
