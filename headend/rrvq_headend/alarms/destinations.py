"""Where alarms go, a webhook or an Alertmanager, and the form that each one gets.

Of a URL, only the host and the port are ever shown or logged. The rest may be a secret.
"""

from __future__ import annotations

import hashlib
import logging
import ssl
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cache, cached_property
from http import HTTPStatus
from typing import Any, ClassVar

import httpx

from rrvq_common import wire
from rrvq_common.errors import RrvqError
from rrvq_common.results.alarm import Alarm
from rrvq_common.results.labels import as_text
from rrvq_common.sources.web_client import FAILURES
from rrvq_common.storage.alarms import CLEARED, RAISED

TIMEOUT_S = 10
# Alertmanager keeps an alert that is not renewed for this long, so a headend's restart ends none.
ALERT_LASTS_S = 3600
_NAMED_RECEIVERS = 100
_ALERTS_PATH = "/api/v2/alerts"
# These object to the message, and would to any repetition of it.
_REFUSALS = (400, 413, 422)

# At lower levels it logs each URL, with its password.
logging.getLogger("httpx").setLevel(logging.WARNING)

# An alarm, and whether it was raised or has cleared.
News = tuple[Alarm, str]


class Undelivered(RrvqError):
    """A message that did not arrive. It was `refused` if sending it again is no use."""

    def __init__(self, reason: str, *, refused: bool = False) -> None:
        super().__init__(reason)
        self.refused = refused


class Destination:
    """A URL that takes JSON. It gets `batch` notices a call, and open alarms each `renew_s`."""

    kind: ClassVar[str]
    batch: ClassVar[int] = 1
    renew_s: ClassVar[float | None] = None

    def __init__(self, text: str) -> None:
        try:
            url = httpx.URL(text.strip())
            usable = url.scheme in ("http", "https") and url.host and (url.port or 0) < 65_536
        except FAILURES:
            usable = False
        if not usable or any(map(str.isspace, text.strip())):
            # Without the text: in a broken URL there is no telling which part is the secret.
            raise RrvqError(f"--{self.kind} needs a URL like https://HOST/PATH, without spaces")
        self._url = url
        self.name = f"the {self.kind} at {url.netloc.decode()}"

    @cached_property
    def digest(self) -> str:
        """Its name in the database. It is slow to compute, so that no password can be guessed."""
        text = f"{self.kind} {self._url}".encode()
        return hashlib.pbkdf2_hmac("sha256", text, b"rrvq destination", 100_000).hex()

    def send(self, news: Sequence[News], now_s: float) -> None:
        raise NotImplementedError

    def _post(self, body: object) -> None:
        try:
            # Redirects are not followed, as they would turn the POST into a GET.
            with (
                httpx.Client(
                    verify=_system_roots(),
                    timeout=TIMEOUT_S,
                    trust_env=not wire.is_loopback(f"[{self._url.host}]:0"),
                ) as client,
                client.stream("POST", self._url, json=body) as answer,
            ):
                status = answer.status_code
        except (*FAILURES, ImportError) as error:
            raise Undelivered(f"{self.name} {_describe(error)}") from None
        if not HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
            raise Undelivered(f"{self.name} answered {status}", refused=status in _REFUSALS)


class Webhook(Destination):
    """Gets one object when an alarm is raised, and one when it clears."""

    kind = "webhook"

    def send(self, news: Sequence[News], now_s: float) -> None:
        for alarm, state in news:
            self._post(as_object(alarm, state))


class Alertmanager(Destination):
    """Gets the present state of alarms. It forgets them when it restarts, so they are renewed."""

    kind = "alertmanager"
    batch = 200
    renew_s = 60

    def __init__(self, text: str) -> None:
        super().__init__(text)
        path, mark, query = self._url.raw_path.decode().partition("?")
        path = path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH
        self._url = self._url.copy_with(raw_path=(path + mark + query).encode())

    def send(self, news: Sequence[News], now_s: float) -> None:
        alarms = {alarm.id: alarm for alarm, _ in news}
        self._post([_as_alert(alarm, now_s) for alarm in alarms.values()])


def parse_destinations(webhooks: Iterable[str], alertmanagers: Iterable[str]) -> list[Destination]:
    """Each once. An empty URL, as from a script's unset variable, means none."""
    given = [*map(Webhook, filter(None, webhooks)), *map(Alertmanager, filter(None, alertmanagers))]
    return list({each.digest: each for each in given}.values())


def as_object(alarm: Alarm, state: str | None = None) -> dict[str, Any]:
    """An alarm as a webhook gets it, by default in its present state."""
    state = state or (RAISED if alarm.cleared is None else CLEARED)
    return {
        "id": alarm.id,
        "state": state,
        "kind": alarm.kind,
        "severity": alarm.severity,
        "origin": alarm.origin,
        "summary": alarm.summary,
        "channel": alarm.channel,
        "channels": alarm.channels,
        "receivers": alarm.receivers,
        "labels": alarm.labels,
        "started": as_time(alarm.started),
        "raised": as_time(alarm.raised),
        "cleared": as_time(alarm.cleared if state == CLEARED else None),
        "acknowledged": as_time(alarm.acknowledged),
        "acknowledged_by": alarm.acknowledged_by,
    }


def as_time(unix_s: float | None) -> str | None:
    return None if unix_s is None else f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _as_alert(alarm: Alarm, now_s: float) -> dict[str, Any]:
    """Its labels are its identity there, so they hold only what never changes."""
    names = alarm.receivers
    more = [f"and {len(names) - _NAMED_RECEIVERS} more"] if len(names) > _NAMED_RECEIVERS else []
    annotations = {
        "summary": alarm.summary,
        "receivers": ", ".join(names[:_NAMED_RECEIVERS] + more),
        "acknowledged_by": alarm.acknowledged_by,
    }
    labels = {
        "alertname": "Rrvq" + alarm.kind.title().replace("_", ""),
        "alarm": str(alarm.id),
        "severity": alarm.severity,
        "origin": alarm.origin,
        "channel": alarm.channel,
        "shared": as_text(alarm.labels),
    }
    return {
        "labels": {key: value for key, value in labels.items() if value},
        "annotations": {key: value for key, value in annotations.items() if value},
        "startsAt": as_time(min(alarm.started, alarm.raised)),
        "endsAt": as_time(now_s + ALERT_LASTS_S if alarm.cleared is None else alarm.cleared),
    }


@cache
def _system_roots() -> ssl.SSLContext:
    return ssl.create_default_context()


def _describe(error: Exception) -> str:
    if isinstance(error, httpx.TimeoutException):
        return "did not answer in time"
    if isinstance(error, httpx.ConnectError):
        return f"cannot be reached: {error}"
    # Other messages may quote the request or the answer.
    return f"gave no answer ({type(error).__name__})"
