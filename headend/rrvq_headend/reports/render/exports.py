"""The report as JSON and as CSV. These keys are public: see docs/reference/reports.md."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, time
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from rrvq_headend.reports.local_time import local
from rrvq_headend.reports.reckoning.figures import Figures
from rrvq_headend.reports.reckoning.groups import Group
from rrvq_headend.reports.reckoning.incidents import Incident
from rrvq_headend.reports.reckoning.report import Report, Row
from rrvq_headend.reports.reckoning.verdicts import WORDS, Check

# Without this mark, Excel reads a file in the machine's own code page.
BOM = "\ufeff"
_FIGURES = (
    *("measured_s", "no_reference_s", "unmeasured_s", "maintenance_s"),
    *("errored_s", "severely_errored_s", "unavailable_s", "excused_s"),
    *("availability", "errored_ratio", "severely_errored_ratio"),
    *("damaged_frames", "missing_frames"),
    *("mean_mse", "worst_mse", "mean_psnr_db", "worst_psnr_db", "mean_score"),
)
_COUNTS = ("incidents", "shared_incidents", "set_aside_results")
_SECONDS_APART = ("upstream_s", "unestimated_s", "before_start_s")
_PLAYBACK = ("played_s", "stalled_s", "stalled_ratio", "heights")
# A new column goes last, since a spreadsheet's formulas know the others by their places.
_COLUMNS = (
    *("receiver", "channel", "start", "end", "met", "verdict", "missed_targets"),
    *("credit", "currency", *_FIGURES, *_COUNTS, *_SECONDS_APART, "upstream_incidents", "basis"),
    *(*_PLAYBACK, "between_turns_s"),
)
_VERDICTS = {word: "rows_" + word.replace(" ", "_") for word in WORDS}
_GROUP_COLUMNS = (
    *("homes", "rows", *_VERDICTS.values(), "credit", "currency"),
    *(*_FIGURES, *_SECONDS_APART, *_PLAYBACK, "between_turns_s"),
)
# Before a label's key in a column's name, which could otherwise be a figure's.
_LABEL = "label_"
# A spreadsheet may run a cell that begins with one of these, or with its full-width form.
_FORMULA_SIGNS = "=+-@\uff1d\uff0b\uff0d\uff20"


def as_json(report: Report) -> str:
    return json.dumps(as_object(report), indent=2, allow_nan=False)


def as_object(report: Report) -> dict[str, Any]:
    """What `as_json` writes, as dictionaries and lists."""
    zone = report.policy.zone
    return plain(
        {
            "policy": vars(report.policy),
            "credit": _money(report.credit),
            "rows": [_row(row, report) for row in report.rows],
            "incidents": [incident_values(incident, zone) for incident in report.incidents],
            "groups": [_group(group, report) for group in report.groups],
            "out_of_contract": report.out_of_contract,
        }
    )


def as_csv(report: Report) -> str:
    """The rows, and after their fixed columns one for each label."""
    keys = sorted({key for row in report.rows for key in row.labels})
    lines = []
    for row in report.rows:
        missed = (check for check in row.verdict.checks if check.met is False)
        lines.append(_row(row, report) | {"missed_targets": " ".join(map(target_name, missed))})
    return _csv([*_COLUMNS, *(_LABEL + key for key in keys)], lines)


def groups_as_csv(report: Report, keys: Sequence[str]) -> str:
    columns = [*(_LABEL + key for key in keys), *_GROUP_COLUMNS]
    return _csv(columns, (_group(group, report) for group in report.groups))


def csv_text(lines: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(cell, line) for line in lines)
    return text.getvalue()


def _csv(columns: Sequence[str], objects: Iterable[dict[str, Any]]) -> str:
    lines: list[Iterable[Any]] = [columns]
    for values in map(plain, objects):
        values["heights"] = " ".join(f"{h}p={time_s}" for h, time_s in values["heights"].items())
        values |= {_LABEL + key: value for key, value in values["labels"].items()}
        lines.append([values.get(name) for name in columns])
    return csv_text(lines)


def target_name(check: Check) -> str:
    if check.height is not None:
        return f"{check.name}_{check.height}"
    return check.name if check.percentile is None else f"{check.name}_p{check.percentile}"


def plain(value: Any) -> Any:
    """Dataclasses and policy tables as JSON's types. Infinity, which JSON lacks, becomes null."""
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, str):
        return str(value)
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    return plain(vars(value)) if hasattr(value, "__dict__") else value


def _row(row: Row, report: Report) -> dict[str, Any]:
    policy = report.policy
    return {
        "receiver": row.receiver,
        "channel": row.channel,
        "start": local(row.start, policy.zone),
        "end": local(row.end, policy.zone),
        "met": row.verdict.met,
        "verdict": row.verdict.word,
        "basis": row.verdict.basis,
        "credit": _money(row.verdict.credit),
        "currency": policy.penalty and policy.penalty.currency,
        **_figures(row.figures),
        **{name: getattr(row, name) for name in (*_COUNTS, "upstream_incidents")},
        "targets": row.verdict.checks,
        "labels": row.labels,
    }


def _group(group: Group, report: Report) -> dict[str, Any]:
    return {
        "labels": {key: value or None for key, value in group.labels.items()},
        "homes": group.homes,
        "rows": group.rows,
        **{_VERDICTS[word]: count for word, count in group.verdicts.items()},
        "credit": _money(group.credit),
        "currency": report.policy.penalty and report.policy.penalty.currency,
        **_figures(group.figures),
    }


def _figures(figures: Figures) -> dict[str, Any]:
    names = (*_FIGURES, *_SECONDS_APART, *_PLAYBACK, "between_turns_s", "causes")
    return {name: getattr(figures, name) for name in names}


def incident_values(incident: Incident, zone: ZoneInfo) -> dict[str, Any]:
    values = {**vars(incident), "duration_s": incident.duration_s}
    values |= {name: local(values[name], zone) for name in ("start", "end", "worst_start")}
    worst = values.pop("worst")
    return {**values, "worst_metrics": worst and worst.metrics}


def _money(amount: Decimal | None) -> str | None:
    # Text, since a JSON number is read as a float, which cannot hold every amount.
    return None if amount is None else str(amount)


def cell(value: Any) -> Any:
    """A value for CSV, which no spreadsheet takes for a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    # Many spreadsheets split at semicolons, so a cell can begin after one too.
    return ";".join("'" * _is_risky(part) + part for part in value.split(";"))


def uncell(text: str) -> str:
    """The text that `cell` was given."""
    return ";".join(it.removeprefix("'") if _is_risky(it) else it for it in text.split(";"))


def _is_risky(text: str) -> bool:
    # Also after an apostrophe of its own, or `uncell` could not tell that from ours.
    return text.lstrip(" '\"\u00a0\u3000").startswith(tuple(_FORMULA_SIGNS))
