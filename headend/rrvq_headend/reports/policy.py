"""What a contract says: its targets, maintenance, penalties and alarms. See docs/policy.toml."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pydantic
from pydantic import BeforeValidator, Field, field_validator, model_validator

from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_duration, parse_moment
from rrvq_common.results.alarm import Kind
from rrvq_common.runtime.toml_file import read_toml

# Decimals, so that a figure exactly on its limit meets it: 99.9 has no exact float.
Percent = Annotated[Decimal, Field(ge=0, le=100)]
Percentile = Annotated[Decimal, Field(ge=0, lt=100)]
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
CauseName = Literal["transmission", "freeze", "no_signal", "compression", "source"]
OriginName = Literal["delivery", "upstream"]
WEEKDAYS = get_args(Weekday)
_ANY_CASE = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)


def _as_seconds(value: Any) -> Any:
    try:
        return parse_duration(value, 1) if isinstance(value, str) else value
    except RrvqError as error:
        raise ValueError(str(error)) from None


Seconds = Annotated[int, BeforeValidator(_as_seconds)]
HoldOff = Annotated[Seconds, Field(ge=1, le=3600)]


class _Table(pydantic.BaseModel):
    # A misspelt key must not silently leave a default in the contract.
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                near = get_close_matches(key.lower(), cls.model_fields, 1)
                known = f"did you mean {near[0]}?" if near else f"use {', '.join(cls.model_fields)}"
                raise ValueError(f"unknown key {key!r}: {known}")
            # pydantic would take them for 1 and 0.
            if isinstance(values[key], bool):
                raise ValueError(f"{key} cannot be true or false")
        return values


class Thresholds(_Table):
    """The limits that make a second severe, a period's data enough, and an incident shared."""

    # G.826 calls a second severely errored from 30% of errored blocks on.
    severe_damaged_percent: Annotated[Percent, Field(gt=0)] = Decimal(30)
    severe_frozen_percent: Annotated[Percent, Field(gt=0)] = Decimal(30)
    min_measured_percent: Percent = Decimal(90)
    min_measured_s: int = Field(60, ge=1)
    shared_homes: int = Field(3, ge=2)
    shared_percent: Percent = Decimal(25)

    def are_covered(self, measured_s: int, due_s: int) -> bool:
        """Whether enough was measured to speak for all the seconds that were due."""
        return measured_s >= max(
            Decimal(self.min_measured_s), self.min_measured_percent * due_s / 100
        )


class PsnrTarget(_Table):
    """A PSNR in dB that at most `percentile` percent of the seconds may fall below."""

    percentile: Percentile
    at_least: Decimal = Field(gt=0, le=100)


class ScoreTarget(_Table):
    """A score that at most `percentile` percent of the seconds may fall below."""

    percentile: Percentile
    at_least: Decimal = Field(ge=1, le=5)


class HeightTarget(_Table):
    """A height in pixels that a player's picture must reach for `percent` of the time."""

    at_least: int = Field(ge=1, le=65_535)
    percent: Percent

    @field_validator("at_least", mode="before")
    @classmethod
    def _without_p(cls, value: Any) -> Any:
        return value.strip().lower().removesuffix("p") if isinstance(value, str) else value


class Targets(_Table):
    """What the contract promises. A row that misses any of these is a breach.

    The last two apply only to homes that play HLS or DASH.
    """

    availability_percent: Percent | None = None
    errored_percent: Percent | None = None
    severely_errored_percent: Percent | None = None
    psnr_db: tuple[PsnrTarget, ...] = ()
    score: tuple[ScoreTarget, ...] = ()
    stalled_percent: Percent | None = None
    height: tuple[HeightTarget, ...] = ()

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if all(value in (None, ()) for value in vars(self).values()):
            raise ValueError("set at least one target")
        return self


class Maintenance(_Table):
    """A window of time that counts in no figure.

    With `weekdays` it is weekly, from time of day to time of day. No `channels` means all.
    """

    start: datetime | time
    end: datetime | time
    weekdays: tuple[Annotated[Weekday, _ANY_CASE], ...] = ()
    channels: tuple[str, ...] = ()

    @field_validator("start", "end", mode="plain")
    @classmethod
    def _moment(cls, value: Any) -> datetime | time:
        if isinstance(value, str):
            read = time.fromisoformat if ":" in value[:3] else parse_moment
            with suppress(ValueError, RrvqError):
                value = read(value.strip())
        if type(value) is date:
            value = datetime.combine(value, time())
        if not isinstance(value, datetime | time) or value.microsecond:
            raise ValueError("write a time like 02:00:00, or a date like 2027-01-31T02:00:00")
        return value

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        start, end = self.start, self.end
        if self.weekdays:
            if not all(isinstance(each, time) and not each.tzinfo for each in (start, end)):
                raise ValueError("with weekdays, start and end are local times of day")
            if start == end:
                raise ValueError("end must differ from start")
        elif not (isinstance(start, datetime) and isinstance(end, datetime)):
            raise ValueError("start and end need dates, unless weekdays is set")
        elif bool(start.tzinfo) != bool(end.tzinfo):
            raise ValueError("give an offset for both start and end, or for neither")
        elif end <= start:
            raise ValueError("end must be after start")
        return self


class Tier(_Table):
    """A credit, in percent of the fee, and the conditions on which it is owed.

    It applies if any of its conditions holds; without any, on every breach.
    """

    credit_percent: Percent
    availability_below_percent: Percent | None = None
    errored_above_percent: Percent | None = None
    severely_errored_above_percent: Percent | None = None


class Penalty(_Table):
    """The fee, and the tiers of credit on it, of which the highest that applies is owed."""

    fee: Decimal = Field(ge=0, lt=10**15, decimal_places=6)
    currency: str
    tiers: tuple[Tier, ...] = Field(min_length=1)

    @field_validator("currency")
    @classmethod
    def _code(cls, code: str) -> str:
        if not re.fullmatch("[A-Za-z]{3}", code.strip()):
            raise ValueError(f"write three letters like EUR, not {code!r}")
        return code.strip().upper()


class Mute(_Table):
    """Kinds of alarm that are never raised on some channels. An empty list means all."""

    kinds: tuple[Annotated[Kind, _ANY_CASE], ...] = ()
    channels: tuple[str, ...] = ()


class Alarms(_Table):
    """How long a fault must last to raise an alarm, and what makes it clear."""

    down_s: HoldOff = 5
    black_s: HoldOff = 8
    frozen_s: HoldOff = 8
    no_signal_s: HoldOff = 5
    # Receivers call every 5 s.
    quiet_s: Seconds = Field(12, ge=10, le=86_400)
    damaged_s: HoldOff = 10
    damaged_window_s: HoldOff = 60
    first_signal_s: HoldOff = 60
    clear_s: HoldOff = 5
    many_homes: int = Field(10, ge=2)
    burn_rate: Decimal = Field(Decimal(6), gt=0, le=10_000)
    burn_window_s: Seconds = Field(3600, ge=720, le=86_400)
    mute: tuple[Mute, ...] = ()

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.damaged_s > self.damaged_window_s:
            raise ValueError(f"damaged_s is more than damaged_window_s, {self.damaged_window_s}")
        return self

    @property
    def short_burn_window_s(self) -> int:
        return self.burn_window_s // 12

    @property
    def look_back_s(self) -> int:
        """How many of the latest seconds decide, with a minute for those that are late."""
        holds_s = self.down_s, self.black_s, self.frozen_s, self.no_signal_s, self.first_signal_s
        return max(*holds_s, self.damaged_window_s) + self.clear_s + 60

    def mutes(self, kind: Kind, channel: str) -> bool:
        return any(
            kind in (each.kinds or (kind,)) and channel in (each.channels or (channel,))
            for each in self.mute
        )


class Policy(_Table):
    """A contract's terms: which seconds count, their targets, and what a breach costs."""

    time_zone: str = "UTC"
    causes: tuple[Annotated[CauseName, _ANY_CASE], ...] = Field(get_args(CauseName), min_length=1)
    origins: tuple[Annotated[OriginName, _ANY_CASE], ...] = Field(("delivery",), min_length=1)
    thresholds: Thresholds = Field(default_factory=lambda: Thresholds.model_validate({}))
    targets: Targets = Field(
        default_factory=lambda: Targets(
            availability_percent=Decimal("99.9"),
            errored_percent=Decimal(1),
            severely_errored_percent=Decimal("0.1"),
        )
    )
    maintenance: tuple[Maintenance, ...] = ()
    penalty: Penalty | None = None
    alarms: Alarms = Field(default_factory=lambda: Alarms.model_validate({}))

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"there is no zone {name!r}: write one like Europe/Berlin") from None
        return name

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.time_zone)


def load_policy(path: Path | str | None) -> Policy:
    """The policy in a TOML file, or the default one if `path` is None."""
    values = {} if path is None else read_toml(path)
    if path is not None and not values:
        raise RrvqError(f"the policy {path} is empty")
    try:
        return Policy.model_validate(values)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
    reason = first["msg"].removeprefix("Value error, ").replace("valid tuple", "list")
    if first["type"] == "model_type":
        reason = "Input should be a table"
    raise RrvqError(": ".join(filter(None, (str(path), key[1:], reason))))
