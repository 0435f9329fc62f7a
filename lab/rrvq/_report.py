"""`report` and its results: the JSON report's objects, with a typed field for each key.

docs/reference/reports.md defines the keys.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from os import PathLike, fspath
from typing import Any, Literal

from rrvq_common.errors import RrvqError


@dataclass(frozen=True, kw_only=True)
class Target:
    """One of the policy's targets as a row met or missed it, in the policy's units."""

    name: str
    percentile: float | None
    at_least: bool
    limit: float
    value: float | None
    met: bool | None
    height: int | None = None


@dataclass(frozen=True, kw_only=True)
class Row:
    """The figures and the verdict of one receiver on one channel.

    A figure is None if nothing was measured for it, and a PSNR also if it is infinite.
    """

    receiver: str
    channel: str
    start: datetime
    end: datetime
    met: bool | None
    verdict: Literal["met", "breached", "not enough data", "never started"]
    basis: Literal["measured", "certain"] | None
    credit: Decimal | None
    currency: str | None
    measured_s: int
    no_reference_s: int
    unmeasured_s: int
    maintenance_s: int
    errored_s: int
    severely_errored_s: int
    unavailable_s: int
    excused_s: int
    upstream_s: int
    unestimated_s: int
    before_start_s: int
    availability: float | None
    errored_ratio: float | None
    severely_errored_ratio: float | None
    damaged_frames: int
    missing_frames: int
    mean_mse: float | None
    worst_mse: float | None
    mean_psnr_db: float | None
    worst_psnr_db: float | None
    mean_score: float | None
    causes: dict[str, int]
    incidents: int
    shared_incidents: int
    upstream_incidents: int
    set_aside_results: int
    targets: list[Target]
    played_s: int = 0
    stalled_s: float = 0.0
    stalled_ratio: float | None = None
    heights: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Incident:
    """A run of bad seconds in one home, or in several at once."""

    channel: str
    receivers: list[str]
    origin: Literal["delivery", "upstream"]
    shared: bool
    homes_measuring: int
    start: datetime
    end: datetime
    duration_s: int
    bad_s: int
    severe_s: int
    rtp_lost: int
    ts_continuity_errors: int
    cause: str
    worst_receiver: str
    worst_start: datetime
    worst_mse: float | None
    worst_settled: bool
    worst_metrics: dict[str, float] | None


@dataclass(frozen=True, kw_only=True)
class Report:
    """An SLA report. `policy` is the policy as it was applied, with its defaults filled in."""

    policy: dict[str, Any]
    credit: Decimal | None
    rows: list[Row]
    incidents: list[Incident]

    @property
    def breached(self) -> bool:
        """Whether any row missed a target, which is what `--fail-on-breach` asks."""
        return any(row.met is False for row in self.rows)


def report(
    db: str | PathLike[str] = "sqlite:///rrvq-headend.db",
    *,
    policy: str | PathLike[str] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    period: str | date | None = None,
    channel: str | None = None,
    receiver: str | None = None,
    incidents: int = 10,
) -> Report:
    """Reckon the SLA report that `rrvq report` prints. Raises RrvqError for an unusable input.

    `db` is a database's URL or path, and `policy` a TOML file. `start` and `end` are `--from` and
    `--to`: a date, a datetime or text, in the policy's time zone unless it has an offset. In their
    place, `period` names one, such as "2027-03" or "last-month".
    """
    from pydantic import TypeAdapter

    from rrvq_common.storage.store import open_store
    from rrvq_headend.reports.local_time import parse_period
    from rrvq_headend.reports.policy import load_policy
    from rrvq_headend.reports.reckoning.report import Selection, build_report, check_names
    from rrvq_headend.reports.render.exports import as_object

    if incidents < 0:
        raise RrvqError(f"incidents must be 0 or more, not {incidents}")
    terms = load_policy(None if policy is None else fspath(policy))
    # The text of a date or a datetime is ISO 8601, so all three obey the command's rules.
    start, end, period = (None if at is None else str(at) for at in (start, end, period))
    selection = Selection(*parse_period(start, end, period, terms.zone), channel, receiver)
    with open_store(fspath(db), create=False) as store:
        found = build_report(store, terms, selection, max_incidents=incidents)
        check_names(found, store)
    return TypeAdapter(Report).validate_python(as_object(found))
