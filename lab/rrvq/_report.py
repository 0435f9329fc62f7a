"""`report` and its results: the JSON report's objects, with a typed field for each key.

docs/reference/reports.md defines the keys.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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
class _Heading:
    """The first fields of a `Row`."""

    receiver: str
    channel: str
    start: datetime
    end: datetime
    met: bool | None
    verdict: Literal["met", "breached", "not enough data", "never started"]
    basis: Literal["measured", "certain"] | None
    credit: Decimal | None
    currency: str | None


@dataclass(frozen=True, kw_only=True)
class _Figures:
    """What a `Row` and a `Group` both have.

    A figure is None if nothing was measured for it, and a PSNR also if it is infinite.
    """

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
    between_turns_s: int = 0


@dataclass(frozen=True, kw_only=True)
class Group(_Figures):
    """The rows whose homes have the same `labels`, pooled, and how many had each verdict."""

    labels: dict[str, str | None]
    homes: int
    rows: int
    rows_breached: int
    rows_not_enough_data: int
    rows_met: int
    rows_never_started: int
    credit: Decimal | None
    currency: str | None
    played_s: int = 0
    stalled_s: float = 0.0
    stalled_ratio: float | None = None
    heights: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Row(_Figures, _Heading):
    """The figures and the verdict of one receiver on one channel."""

    incidents: int
    shared_incidents: int
    upstream_incidents: int
    set_aside_results: int
    targets: list[Target]
    played_s: int = 0
    stalled_s: float = 0.0
    stalled_ratio: float | None = None
    heights: dict[str, float] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)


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
    labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Report:
    """An SLA report. `policy` is the policy as it was applied, with its defaults filled in."""

    policy: dict[str, Any]
    credit: Decimal | None
    rows: list[Row]
    incidents: list[Incident]
    groups: list[Group] = field(default_factory=list)
    out_of_contract: list[str] = field(default_factory=list)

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
    labels: Mapping[str, str | Iterable[str] | None] | None = None,
    group_by: str | Iterable[str] = (),
) -> Report:
    """Reckon the SLA report that `rrvq report` prints. Raises RrvqError for an unusable input.

    `db` is a database's URL or path, and `policy` a TOML file. `start` and `end` are `--from` and
    `--to`: a date, a datetime or text, in the policy's time zone unless it has an offset. In their
    place, `period` names one, such as "2027-03" or "last-month". `labels` gives the value, or the
    values, that a home must have for each key, and None stands for none.
    """
    from pydantic import TypeAdapter

    from rrvq_common.results.labels import parse_filter
    from rrvq_common.storage.store import open_store
    from rrvq_headend.reports.local_time import parse_period
    from rrvq_headend.reports.policy import load_policy
    from rrvq_headend.reports.reckoning.groups import parse_keys
    from rrvq_headend.reports.reckoning.report import Selection, build_report, check_names
    from rrvq_headend.reports.render.exports import as_object

    if incidents < 0:
        raise RrvqError(f"incidents must be 0 or more, not {incidents}")
    terms = load_policy(None if policy is None else fspath(policy))
    # The text of a date or a datetime is ISO 8601, so all three obey the command's rules.
    start, end, period = (None if at is None else str(at) for at in (start, end, period))
    wanted = parse_filter(
        f"{key}={it}" for key, some in (labels or {}).items() for it in _each(some)
    )
    selection = Selection(*parse_period(start, end, period, terms.zone), channel, receiver, wanted)
    keys = parse_keys([group_by] if isinstance(group_by, str) else group_by)
    with open_store(fspath(db), create=False) as store:
        found = build_report(store, terms, selection, max_incidents=incidents, group_by=keys)
        check_names(found, store, keys)
    return TypeAdapter(Report).validate_python(as_object(found))


def _each(values: str | Iterable[str] | None) -> list[str]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        return ["" if values is None else values]
    # Without any, the filter would vanish, and the report be of all homes.
    if not (listed := ["" if each is None else each for each in values]):
        raise RrvqError("a label needs at least one value")
    return listed
